"""The trials of `select_rank` with each fold on a worker. The client sees only their summary."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from poissontf._analysis.folds import FOLDS, Counts
from poissontf._analysis.gaps import Gaps
from poissontf._analysis.rank import HeldOut, Trials
from poissontf._backends.dask import Cells, DistributedTensor
from poissontf._kernels import OutOfTimeError, Pool

T = TypeVar("T")


def try_ranks(
    spread: DistributedTensor,
    gaps: Gaps,
    ranks: list[int],
    seed: int,
    threads: int | None,
    seconds: float,
    tell: Callable[[str], None],
    outcome: Callable[[Trials, bool], T],
) -> T:
    """What `outcome` makes of the trials, and of whether time ran out."""
    cluster, deadline = spread.cluster, time.monotonic() + seconds

    def run() -> T:
        trials = blank = cluster.submit(_begun, spread.whole(), gaps, seed)
        (places, waves), is_late = cluster.places(FOLDS, threads), False
        while not is_late and (
            step := cluster.results([cluster.submit(Trials.next_ranks, trials, ranks)])[0]
        ):
            tell(f"ranks {step[-1]} to {step[0]}: {FOLDS} folds")
            left = (deadline - time.monotonic()) / waves
            folds = [
                cluster.submit(_fold, blank, k, step, own, left, on=worker)
                for k, (worker, own) in enumerate(places)
            ]
            if not (
                is_late := not all(cluster.results([cluster.submit(bool, own) for own in folds]))
            ):
                trials = cluster.submit(_added, trials, step, folds)
        found: T = cluster.results([cluster.submit(outcome, trials, is_late)])[0]
        return found

    return cluster.with_retries(run)


def _begun(cells: Cells, gaps: Gaps, seed: int) -> Trials:
    return Trials(Counts(cells.coords.astype(np.int64), cells.values, gaps), seed)


def _fold(
    trials: Trials, fold: int, ranks: list[int], threads: int, seconds: float
) -> list[HeldOut]:
    """Empty if time runs out."""
    with Pool(threads) as pool:
        pool.deadline = seconds
        try:
            return list(trials.fold(fold, ranks, pool))
        except OutOfTimeError:
            return []


def _added(trials: Trials, ranks: list[int], folds: Sequence[list[HeldOut]]) -> Trials:
    grown = copy.copy(trials)
    grown.by_rank = trials.by_rank.copy()
    grown.add(ranks, folds)
    return grown
