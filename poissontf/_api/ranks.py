"""`select_rank`: how many components the data supports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from poissontf._analysis.folds import FOLDS
from poissontf._analysis.rank import MOST_RANK, HeldOut, Trials
from poissontf._calls.memory import check_rank_fits
from poissontf._calls.observing import Observed
from poissontf._calls.opening import opened
from poissontf._calls.options import ConvergenceWarning
from poissontf._calls.progress import LOG, stages
from poissontf._calls.spare_components import useful_rank
from poissontf._checks import check_flag, check_integer, check_threads
from poissontf._kernels import OutOfTimeError, Pool
from sparse_io import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from poissontf._calls.on_cluster import OnCluster

STABLE = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class RankChoice:
    """What `select_rank` found.

    Attributes
    ----------
    rank
        The smallest rank whose held-out deviance is within a standard error of the lowest.
    table
        A row per rank: `rank`, its held-out `deviance`, the standard `error` of that less the
        lowest, its components' least `stability`, and how many are `unstable`.
    components
        A row per component of each rank: `rank`, `component`, its `share` of the events, its
        `stability` across starts from 0 to 1, and whether it is `stable`.
    """

    rank: int
    table: pd.DataFrame
    components: pd.DataFrame

    def plot(self) -> Figure:
        """Draw the deviance and the stabilities by rank. Needs the `plot` extra."""
        from poissontf._plots.figures import rank_figure

        return rank_figure(self.rank, self.table, self.components, STABLE)

    def __repr__(self) -> str:
        return f"<RankChoice rank={self.rank}>\n{self.table.to_string(index=False)}"


def select_rank(
    X: Any,
    ranks: Iterable[int] | None = None,
    *,
    unobserved: Any = None,
    exposure: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    **options: Any,
) -> RankChoice:
    """Choose a rank by how well models predict cells, empty ones too, that they have not seen.

    Parameters
    ----------
    X, unobserved, exposure, seed, threads, progress
        As in `fit`.
    ranks
        The ranks to try. By default upwards from 1, until the held-out fit stops improving.
    client
        As in `fit`. The folds are fitted side by side, each on a worker that holds all nonzeros.
    **options
        For a table of events: `modes`, and the options of `from_events`.
    """
    if ranks is not None:
        if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
            raise ValueError(
                f"ranks must list the ranks to try, as range(1, 13) does; not {ranks!r}."
            )
        ranks = {check_integer("Each of ranks", rank, 1) for rank in ranks}
    seed, threads = check_integer("seed", seed, 0), check_threads(threads)
    progress = check_flag("progress", progress)
    with opened(X, client, options, unobserved, exposure) as data:
        return cast("RankChoice", _try(data, sorted(ranks or ()), seed, threads, progress)[1])


def automatic_rank(
    data: Observed | OnCluster,
    seed: int,
    threads: int | None,
    progress: bool | None,
    max_time: float | None,
) -> int:
    """The choice among the ranks that could be tried in the time."""
    return _try(data, [], seed, threads, progress, max_time)[0]


def _try(
    data: Observed | OnCluster,
    ranks: list[int],
    seed: int,
    threads: int | None,
    progress: bool | None,
    max_time: float | None = None,
) -> tuple[int, RankChoice | None]:
    X, top, deadline = data.tensor, 2 * max(ranks, default=8), max_time or np.inf
    if ranks and useful_rank(ranks[-1], X.nnz) < ranks[-1] and isinstance(data, Observed):
        raise ValueError(
            f"ranks must not go up to {ranks[-1]:,}: at rank {X.nnz:,} each nonzero cell has a "
            "component to itself. Give lower ranks."
        )
    with stages(progress) as tell:
        if isinstance(data, Observed) or not data.can_choose_rank(top):
            check_rank_fits(X.shape, X.nnz, top, None)
            local = data if isinstance(data, Observed) else data.observed
            rank, choice, is_late = _outcome(*_here(local, ranks, seed, threads, deadline, tell))
        else:
            rank, choice, is_late = data.try_ranks(ranks, seed, threads, deadline, tell, _outcome)
    if is_late:
        basis = "a guess" if choice is None else f"the best of the {len(choice.table)} tried"
        warn(
            f"Time ran out for choosing the rank, so {rank} is {basis}. Raise max_time, or give a "
            "rank.",
            ConvergenceWarning,
        )
    elif rank == max(ranks, default=MOST_RANK) and len(ranks) != 1:
        warn(
            f"The held-out fit still improved at rank {rank}, the highest that was tried. A higher "
            "one may be better.",
            ConvergenceWarning,
        )
    LOG.info("chose rank %d", rank)
    return rank, choice


def _here(
    data: Observed,
    ranks: list[int],
    seed: int,
    threads: int | None,
    deadline: float,
    tell: Callable[[str], None],
) -> tuple[Trials, bool]:
    def fold(number: int, step: list[int]) -> Iterator[HeldOut]:
        tell(f"ranks {step[-1]} to {step[0]}: fold {number + 1} of {FOLDS}")
        return trials.fold(number, step, pool)

    with Pool(threads) as pool:
        trials, pool.deadline = Trials(data.counts, seed), deadline
        try:
            while step := trials.next_ranks(ranks):
                trials.add(step, (fold(number, step) for number in range(FOLDS)))
        except OutOfTimeError:
            return trials, True
    return trials, False


def _outcome(trials: Trials, is_late: bool) -> tuple[int, RankChoice | None, bool]:
    choice = _summary(trials) if trials.by_rank else None
    return choice.rank if choice else trials.first_top, choice, is_late


def _summary(trials: Trials) -> RankChoice:
    rank, tried = trials.choice(), sorted(trials.by_rank.items())
    table = pd.DataFrame(
        [
            (each, t.deviance, trials.error(each), t.stability.min(), (t.stability < STABLE).sum())
            for each, t in tried
        ],
        columns=["rank", "deviance", "error", "stability", "unstable"],
    )
    components = pd.DataFrame(
        [(each, k, t.shares[k], t.stability[k]) for each, t in tried for k in range(each)],
        columns=["rank", "component", "share", "stability"],
    )
    return RankChoice(rank, table, components.assign(stable=components.stability >= STABLE))
