"""Trying ranks with each fold on a worker. The client sees only the resulting tables."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from poissontf._data import CellSet
from poissontf._kernels import OutOfTimeError, Pool
from poissontf._selection.folds import FOLDS, ObservedCells
from poissontf._selection.splits import CellSplit, HeldOut
from poissontf._selection.trials import RankTables, Trials

if TYPE_CHECKING:
    from poissontf._backends.dask import Cells, DistributedTensor


class ClusterRunner:
    """A `TrialRunner` whose `Trials` live on the workers, as futures."""

    def __init__(
        self,
        tensor: DistributedTensor,
        unobserved: CellSet,
        seed: int,
        threads: int | None,
        deadline: float,
    ) -> None:
        self._cluster = tensor.cluster
        self._deadline = deadline
        self._untried = self._cluster.submit(_new_trials, tensor.gathered(), unobserved, seed)
        self._trials = self._untried
        self._places, self._n_turns = self._cluster.places(FOLDS, threads)

    def next_ranks(self, given: Sequence[int]) -> list[int]:
        """See `Trials.next_ranks`."""
        ranks: list[int] = self._call(Trials.next_ranks, given)
        return ranks

    def try_ranks(self, ranks: list[int], show_stage: Callable[[str], None]) -> bool:
        """Fit the folds side by side. Return False if the time ran out."""
        cluster = self._cluster
        show_stage(f"ranks {ranks[-1]} to {ranks[0]}: {FOLDS} folds")
        seconds = (self._deadline - monotonic()) / self._n_turns
        folds = [
            cluster.submit(_fold, self._untried, fold, ranks, threads, seconds, on=worker)
            for fold, (worker, threads) in enumerate(self._places)
        ]
        if not all(cluster.results([cluster.submit(bool, fits) for fits in folds])):
            return False
        self._trials = cluster.submit(_with_folds_added, self._trials, ranks, folds)
        return True

    def tables(self) -> RankTables:
        """See `Trials.tables`."""
        tables: RankTables = self._call(Trials.tables)
        return tables

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return self._cluster.results([self._cluster.submit(method, self._trials, *arguments)])[0]


def _new_trials(cells: Cells, unobserved: CellSet, seed: int) -> Trials:
    observed = ObservedCells(cells.coords.astype(np.int64), cells.values, unobserved)
    return Trials(CellSplit(observed, seed))


def _fold(
    trials: Trials, fold: int, ranks: list[int], threads: int, seconds: float
) -> list[HeldOut]:
    """Fit one fold. The list is empty if the time runs out."""
    with Pool(threads) as pool:
        pool.deadline = seconds
        try:
            return list(trials.fit_fold(fold, ranks, pool))
        except OutOfTimeError:
            return []


def _with_folds_added(trials: Trials, ranks: list[int], folds: Sequence[list[HeldOut]]) -> Trials:
    """Add to a copy, as a Dask task may not change its arguments."""
    extended = copy.copy(trials)
    extended.by_rank = trials.by_rank.copy()
    extended.add(ranks, folds)
    return extended
