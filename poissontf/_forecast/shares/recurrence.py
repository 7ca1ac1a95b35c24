"""Experts that expect a combination of labels to come again."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints
from poissontf._forecast.shares.experts import TINY, Series, Target, evenly
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import HALF_LIFE_16, Kernels
from poissontf._forecast.terms import Factor, Term

_UNPROVEN = 0.004  # The prior weight of all but the plain counts.
_MEASURES = (lambda counts: np.minimum(counts, 1.0), np.sqrt, np.asarray)
_FIRST, _AFTER_A_PAUSE, _AGAIN = range(3)


class Recurrence:
    """A combination's own past, under each kernel.

    The past is measured in three ways: whether there were events, the root of their count, and the
    count. Each is split by whether the combination had come up never, earlier, or in the bin just
    before. Bursts stand apart, so that they count only in a log whose bursts go on.
    """

    def __init__(self, history: History, kernels: Kernels) -> None:
        self._history = history
        rows, bins, counts = history.rows, history.bins, history.counts
        shape = len(history.combinations), history.n_bins
        measures = _MEASURES if counts.max() > 1 else _MEASURES[:1]
        kinds = _kinds_of_past(history)
        by_kind = []
        for kind in np.unique(kinds):
            is_kind = kinds == kind
            series = Series(rows[is_kind], bins[is_kind], counts[is_kind], shape)
            by_kind.append([series.measured(measure) for measure in measures])
        divisors = np.sum([[series.totals for series in each] for each in by_kind], axis=0)
        bursts = Series(rows[history.burst_cells], bins[history.burst_cells], history.bursts, shape)
        self._series = [*(series for each in by_kind for series in each), bursts]
        self._divisors = np.vstack([*[divisors] * len(by_kind), divisors[-1] + bursts.totals])
        by_measure = [_UNPROVEN] * (len(measures) - 1) + [1.0]
        prior = np.append(np.tile(by_measure, len(by_kind)), _UNPROVEN)
        self.prior = np.outer(prior, evenly(kernels.size)).ravel()

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        rows = self._history.combinations.find(cells)
        divisors = (self._divisors @ target.kernels).ravel() + TINY
        sums = np.hstack([series.sums(target.kernels, rows) for series in self._series])
        totals = np.concatenate([series.totals @ target.kernels for series in self._series])
        return sums / divisors, totals / divisors

    def term(self, target: Target, weights: Floats) -> Term:
        divisors = self._divisors @ target.kernels + TINY
        by_bin = (weights.reshape(divisors.shape) / divisors) @ target.kernels.T
        sums = np.zeros(len(self._history.combinations))
        for series, kernel in zip(self._series, by_bin, strict=True):
            sums += series.sums(kernel)
        return _table(self._history, sums)


class UsualPartners:
    """A label is as busy as it has lately been, and with the partners that it has long had."""

    def __init__(self, history: History, kernels: Kernels) -> None:
        self._history = history
        self._chosen = kernels.chosen
        rows, bins, n_bins = history.rows, history.bins, history.n_bins
        ones = np.ones(rows.size)
        self._presence = Series(rows, bins, ones, (len(history.combinations), n_bins))
        self._by_axis = [
            (
                Series(labels[rows], bins, history.counts, (size, n_bins)),
                Series(labels[rows], bins, ones, (size, n_bins)),
            )
            for labels, size in zip(history.combinations.coords.T, history.shape, strict=True)
        ]
        self.prior = evenly(len(history.shape) * self._chosen.size)

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        slow, kernels = target.kernels[:, [HALF_LIFE_16]], target.kernels[:, self._chosen]
        presence = self._presence.sums(slow, self._history.combinations.find(cells))
        shares = [
            counts.shares(kernels, labels) * (presence / (partners.sums(slow, labels) + TINY))
            for (counts, partners), labels in zip(self._by_axis, cells.T, strict=True)
        ]
        masses = [counts.masses(kernels) for counts, _ in self._by_axis]
        return np.hstack(shares), np.concatenate(masses)

    def term(self, target: Target, weights: Floats) -> Term:
        slow, kernels = target.kernels[:, HALF_LIFE_16], target.kernels[:, self._chosen]
        coords = self._history.combinations.coords
        scales = np.zeros(len(coords))
        by_axis = zip(self._by_axis, coords.T, weights.reshape(coords.shape[1], -1), strict=True)
        for (counts, partners), labels, own_weights in by_axis:
            scales += (counts.mixed(kernels, own_weights) / (partners.sums(slow) + TINY))[labels]
        return _table(self._history, self._presence.sums(slow) * scales)


def _kinds_of_past(history: History) -> NDArray[np.int8]:
    """What came before each cell in its combination. Bins without any events are passed over."""
    ranks = np.cumsum(np.bincount(history.bins) > 0, dtype=np.int32)[history.bins]
    kinds = np.full(ranks.size, _AFTER_A_PAUSE, np.int8)
    kinds[1:][np.diff(ranks) == 1] = _AGAIN
    kinds[history.is_first] = _FIRST
    kinds[ranks == 1] = _AGAIN  # Nothing is known of the time before.
    return kinds


def _table(history: History, values: Floats) -> Term:
    axes = tuple(range(len(history.shape)))
    return Term(np.ones(1), (Factor(axes, values[:, None], history.combinations),))
