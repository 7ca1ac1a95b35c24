"""`select_rank`: how many components the data supports."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from poissontf.analysis.rank import MOST_RANK, Trials
from poissontf.checks import check_flag, check_integer, check_threads
from poissontf.kernels.pool import OutOfTimeError, Pool
from poissontf.memory import check_rank_fits
from poissontf.observing import Observed, observe
from poissontf.progress import stages

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        from poissontf.plots.figures import rank_figure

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
    **options: Any,
) -> RankChoice:
    """Choose a rank by how well models predict cells, empty ones too, that they have not seen.

    Parameters
    ----------
    X, unobserved, exposure, seed, threads, progress
        As in `fit`.
    ranks
        The ranks to try. By default upwards from 1, until the held-out fit stops improving.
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
    data = observe(X, options, unobserved, exposure)
    return _summary(_try(data, sorted(ranks or ()), seed, threads, progress))


def automatic_rank(
    data: Observed, seed: int, threads: int | None, progress: bool | None, max_time: float | None
) -> int:
    """The choice among the ranks that could be tried in the time."""
    trials = _try(data, [], seed, threads, progress, max_time)
    return trials.choice() if trials.by_rank else trials.first_top


def _try(
    data: Observed,
    ranks: list[int],
    seed: int,
    threads: int | None,
    progress: bool | None,
    max_time: float | None = None,
) -> Trials:
    X = data.tensor
    check_rank_fits(X.shape, X.nnz, 2 * max(ranks, default=8), None)
    with stages(progress) as tell, Pool(threads) as pool:
        trials, pool.deadline = Trials(data.counts, seed, pool, tell), max_time or np.inf
        try:
            trials.add(ranks) if ranks else trials.climb()
        except OutOfTimeError:
            message = f"Time ran out for choosing the rank, with {len(trials.by_rank)} ranks tried."
            warnings.warn(message, stacklevel=4)
    if not ranks and trials.by_rank and trials.choice() == MOST_RANK:
        message = f"The held-out fit still improved at rank {MOST_RANK}, the highest that is tried."
        warnings.warn(message, stacklevel=4)
    return trials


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
