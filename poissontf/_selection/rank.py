"""Choosing a rank by how well models predict cells that they have not seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Protocol, cast

from poissontf._data import Counts, check_rank_fits, useful_rank
from poissontf._kernels import OutOfTimeError, Pool
from poissontf._progress import LOG, stages
from poissontf._selection.folds import FOLDS
from poissontf._selection.on_cluster import ClusterRunner
from poissontf._selection.splits import HeldOut, split_of
from poissontf._selection.trials import HIGHEST_RANK, RankTables, Trials
from poissontf._warnings import ConvergenceWarning
from sparse_io import warn

if TYPE_CHECKING:
    from poissontf._backends.dask import ClusterCounts


class TrialRunner(Protocol):
    """Keeps the `Trials` and fits their folds, on this machine or on a cluster."""

    def next_ranks(self, given: Sequence[int]) -> list[int]:
        """See `Trials.next_ranks`."""

    def try_ranks(self, ranks: list[int], show_stage: Callable[[str], None]) -> bool:
        """Fit all folds at these ranks. Return False if the time ran out."""

    def tables(self) -> RankTables:
        """See `Trials.tables`."""


def choose_rank(
    counts: Counts,
    ranks: Sequence[int] = (),
    *,
    seed: int,
    threads: int | None,
    progress: bool | None,
    max_time: float | None = None,
) -> RankTables:
    """Choose among some sorted `ranks`; without any, try higher ones until they stop paying."""
    if ranks and useful_rank(ranks[-1], counts.nnz) < ranks[-1]:
        raise ValueError(
            f"ranks must not go up to {ranks[-1]:,}: at rank {counts.nnz:,} each nonzero cell has "
            "a component to itself. Give lower ranks."
        )
    widest = 2 * max(ranks, default=8)  # A fold's first fit has more components than are asked for.
    seconds = max_time or math.inf
    with stages(progress) as show_stage:
        if counts.workers_can_choose_rank(widest, FOLDS):
            distributed = cast("ClusterCounts", counts).distributed
            deadline = monotonic() + seconds

            def on_cluster() -> tuple[RankTables, bool]:
                runner = ClusterRunner(
                    distributed, counts.unobserved_cells, seed, threads, deadline
                )
                return _search(runner, ranks, show_stage)

            tables, is_finished = distributed.cluster.with_retries(on_cluster)
        else:
            check_rank_fits(counts.tensor.shape, counts.nnz, widest, None)
            with Pool(threads) as pool:
                runner = _LocalRunner(Trials(split_of(counts, seed)), pool)
                pool.deadline = seconds
                tables, is_finished = _search(runner, ranks, show_stage)
    _warn_if_short(tables, ranks, is_finished)
    LOG.info("chose rank %d", tables.rank)
    return tables


def _search(
    runner: TrialRunner, given: Sequence[int], show_stage: Callable[[str], None]
) -> tuple[RankTables, bool]:
    """Try candidate ranks until none is left. Also return whether there was time for that."""
    while ranks := runner.next_ranks(given):
        if not runner.try_ranks(ranks, show_stage):
            return runner.tables(), False
    return runner.tables(), True


class _LocalRunner:
    """Fits one fold after the other, until the pool's deadline."""

    def __init__(self, trials: Trials, pool: Pool) -> None:
        self._trials = trials
        self._pool = pool

    def next_ranks(self, given: Sequence[int]) -> list[int]:
        return self._trials.next_ranks(given)

    def try_ranks(self, ranks: list[int], show_stage: Callable[[str], None]) -> bool:
        def fits(fold: int) -> Iterator[HeldOut]:
            show_stage(f"ranks {ranks[-1]} to {ranks[0]}: fold {fold + 1} of {FOLDS}")
            return self._trials.fit_fold(fold, ranks, self._pool)

        try:
            self._trials.add(ranks, map(fits, range(FOLDS)))
        except OutOfTimeError:
            return False
        return True

    def tables(self) -> RankTables:
        return self._trials.tables()


def _warn_if_short(tables: RankTables, given: Sequence[int], is_finished: bool) -> None:
    rank, n_tried = tables.rank, len(tables.table)
    if not is_finished:
        basis = f"the best of the {n_tried} tried" if n_tried else "a guess"
        warn(
            f"Time ran out for choosing the rank, so {rank} is {basis}. Raise max_time, or give a "
            "rank.",
            ConvergenceWarning,
        )
    elif rank == max(given, default=HIGHEST_RANK) and len(given) != 1:
        warn(
            f"The held-out fit still improved at rank {rank}, the highest that was tried. A higher "
            "one may be better.",
            ConvergenceWarning,
        )
