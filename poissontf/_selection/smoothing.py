"""Choosing how much to smooth a mode, by how well models predict what they have not seen.

With `rank="auto"`, it is chosen at rank 10, and again at the rank that this leads to.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poissontf._data import Counts, check_rank_fits
from poissontf._kernels import OutOfTimeError, Pool, Singles
from poissontf._progress import LOG, stages
from poissontf._selection.folds import FOLDS
from poissontf._selection.splits import split_of
from poissontf._warnings import ConvergenceWarning
from sparse_io import warn

_NARROWEST = 0.5
_WIDTHS_PAST_THE_BEST = 2
_ENOUGH_HELD_OUT = 80_000  # Nonzeros. Larger tensors have fewer of their folds fitted.


def with_widths_chosen(
    counts: Counts,
    rank: int,
    *,
    seed: int,
    threads: int | None,
    progress: bool | None,
    max_time: float | None = None,
) -> Counts:
    """Choose each width that is "auto", one mode after the other, for models of a rank."""
    if not counts.penalties.to_choose:
        return counts
    if not counts.penalties.fixed:
        rank = min(rank, counts.nnz)
    check_rank_fits(counts.tensor.shape, counts.nnz, 2 * rank, None)
    with stages(progress) as show_stage, Pool(threads) as pool:
        pool.deadline = max_time or math.inf
        trials = _WidthTrials(counts, rank, seed, pool, show_stage)
        for mode in sorted(counts.penalties.to_choose):
            counts = trials.best_for(counts, mode)
    if trials.is_out_of_time:
        warn(
            "Time ran out for choosing how much to smooth. Raise max_time, or give smooth.",
            ConvergenceWarning,
        )
    LOG.info("chose %s", counts.recorded().get("smooth", "no smoothing"))
    return counts


class _Trial(NamedTuple):
    """The held-out deviance and means of one width. Folds that are not fitted have means of 1."""

    deviance: float
    means: Singles


class _WidthTrials:
    """Fits the same folds with one width after another."""

    def __init__(
        self, counts: Counts, rank: int, seed: int, pool: Pool, show_stage: Callable[[str], None]
    ) -> None:
        self._split = split_of(counts, seed)
        self._n_folds = min(FOLDS, math.ceil(FOLDS * _ENOUGH_HELD_OUT / counts.nnz))
        self._rank, self._pool, self._show_stage = rank, pool, show_stage
        self.is_out_of_time = False

    def best_for(self, counts: Counts, mode: int) -> Counts:
        """Double the width, from none, until that has stopped paying. Then try between those."""
        trials: dict[float, _Trial] = {}

        def try_width(width: float) -> None:
            self._show_stage(f"smoothing {counts.tensor.mode_names[mode]} by {width:g}")
            trials[width] = self._trial(counts.with_width(mode, width))

        try:
            width = 0.0
            while width <= counts.tensor.shape[mode] and not _are_past_the_best(trials):
                try_width(width)
                width = 2 * width or _NARROWEST
            if best := _best(trials):
                try_width(0.75 * best)
                try_width(1.5 * best)
        except OutOfTimeError:
            self.is_out_of_time = True
        return counts.with_width(mode, self._widest_near_the_best(trials) if trials else 0.0)

    def _widest_near_the_best(self, trials: dict[float, _Trial]) -> float:
        """The smoothest model whose deviance is within one standard error of the lowest."""
        best = trials[_best(trials)]
        return max(
            width
            for width, trial in trials.items()
            if trial.deviance - best.deviance <= self._split.error(trial.means, best.means)
        )

    def _trial(self, counts: Counts) -> _Trial:
        split, deviance = self._split, 0.0
        split.cells = split.cells._replace(penalties=counts.column_penalties())
        means = np.ones(split.values.size, np.float32)
        for fold in range(self._n_folds):
            (held_out,) = split.fit_fold(fold, [self._rank], self._pool)
            deviance += split.deviance(held_out.means, held_out.mass, fold)
            means[split.folds == fold] = held_out.means
        return _Trial(deviance, means)


def _best(trials: dict[float, _Trial]) -> float:
    return min(trials, key=lambda width: trials[width].deviance)


def _are_past_the_best(trials: dict[float, _Trial]) -> bool:
    return sum(width > _best(trials) for width in trials) >= _WIDTHS_PAST_THE_BEST
