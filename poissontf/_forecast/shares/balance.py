"""The mixture's shares, with the totals of busy labels drawn towards those of one past bin.

The likeliest mixture hedges against change. Where a label's total repeats itself, as on a
timetable, a plain copy of it is far nearer the mark on most days, and hardly less likely.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._data import CellSet
from poissontf._forecast.expectation import Expectation
from poissontf._forecast.shares.experts import TINY, Target
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import HeldOut
from poissontf._forecast.shares.mixture import BOTH_SIDES, Mixture
from poissontf._forecast.terms import Term
from poissontf._forecast.timeline import NEARLY_WHOLE

_BUSY = 5.0  # The events that an axis's labels must have in a bin, on average.
_TRIALS = 12
_LEAST_TRIALS = 5
_WEIGHTS = (0.5, 0.8, 0.95)
_MOST_LOSS = 0.002  # Of log-likelihood, for each event.
_LEAST_GAIN = 0.05  # Of the error.
_SWEEPS = 2


class _Copy(NamedTuple):
    """Give a `weight` to the labels' shares in the bin that one kernel favours most."""

    axis: int
    kernel: int
    weight: float


class BalancedShares:
    """The shares of a bin's events. They sum to 1 outside the cells that are `never_observed`."""

    def __init__(self, history: History) -> None:
        self.mixture = Mixture(history)
        shape = [size + 1 for size in history.shape]
        self.never_observed = CellSet(shape, history.always_unobserved.blocks)
        self._history = history
        self._is_whole = history.has_cells & (history.timeline.recorded >= NEARLY_WHOLE)
        self._copies: dict[int, list[_Copy]] = {BOTH_SIDES: []}

    def terms(
        self, start: int, held_out: HeldOut, lead: int, is_incremental: bool = False
    ) -> list[Term]:
        """Forecast a bin from those that are not held out. See `Target` for `is_incremental`."""
        if lead not in self._copies:
            self._copies[lead] = self._choose_copies(lead)
        target = self.mixture.target(start, held_out, is_incremental)
        terms = self.mixture.terms(target, lead)
        for axis, phases in self._history.implied_labels(np.array([start])).items():
            is_possible = np.arange(self.never_observed.shape[axis]) == phases[0]
            terms = [term.scaled(axis, is_possible.astype(np.float64)) for term in terms]
        copies = self._copies[lead]
        wanted = [self._blend(self._by_label(terms, each.axis), target, each) for each in copies]
        for copy, shares in list(zip(copies, wanted, strict=True)) * min(len(copies), _SWEEPS):
            scales = np.append(shares / (self._by_label(terms, copy.axis) + TINY), 1.0)
            terms = [term.scaled(copy.axis, scales) for term in terms]
        total = Expectation(terms, self.never_observed).total() or 1.0
        return [term._replace(weights=term.weights / total) for term in terms]

    def _by_label(self, terms: list[Term], axis: int) -> Floats:
        labels = np.arange(self._history.shape[axis])[:, None]
        return Expectation(terms, self.never_observed).at(labels, [axis])

    def _counts_in(self, position: int, axis: int, with_bursts: bool) -> Floats:
        history = self._history
        cells = history.cells_in(position, position + 1)
        counts = history.whole_counts(cells) if with_bursts else history.counts[cells]
        sums = np.bincount(history.coords(cells)[:, axis], counts, history.shape[axis])
        return sums.astype(np.float64)

    def _blend(self, shares: Floats, target: Target, copy: _Copy) -> Floats:
        weights = target.kernels[:, copy.kernel] * self._is_whole
        if not weights.any():
            return shares
        counts = self._counts_in(int(weights.argmax()), copy.axis, with_bursts=False)
        copied = counts * float(shares.sum() / counts.sum())
        return (1 - copy.weight) * shares + copy.weight * copied

    def _choose_copies(self, lead: int) -> list[_Copy]:
        """For each busy axis, the copy with the least absolute error, if it is likely enough."""
        history, mixture = self._history, self.mixture
        positions = mixture.trial_bins(self._is_whole, lead, _TRIALS)
        if positions.size < _LEAST_TRIALS:
            return []
        usual_total = np.median(history.totals[positions])
        implied = history.implied_labels(history.timeline.starts[:1])
        busy = [axis for axis, size in enumerate(history.shape) if usual_total >= _BUSY * size]
        axes = [axis for axis in busy if axis not in implied]
        choices = list(product(mixture.kernels.nearest.tolist(), _WEIGHTS))
        errors, likelihoods = np.zeros((2, len(axes), 1 + len(choices)))
        for number, position in enumerate(positions[::-1].tolist() if axes else ()):
            start, held_out = history.timeline.starts[position], mixture.held_out(position, lead)
            target = mixture.target(start, held_out, is_incremental=number > 0)
            terms = mixture.terms(target, lead)
            for row, axis in enumerate(axes):
                own = self._by_label(terms, axis)
                blends = [self._blend(own, target, _Copy(axis, *choice)) for choice in choices]
                shares = np.array([own, *blends]) / own.sum()
                counts = self._counts_in(position, axis, with_bursts=True)
                errors[row] += np.sqrt(np.abs(shares * counts.sum() - counts).sum(axis=1))
                likelihoods[row] += np.log(shares + TINY) @ counts / counts.sum() / positions.size
        errors[:, 0] *= 1 - _LEAST_GAIN
        errors[likelihoods < likelihoods[:, :1] - _MOST_LOSS] = np.inf
        best = errors.argmin(axis=1).tolist()
        return [_Copy(axis, *choices[k - 1]) for axis, k in zip(axes, best, strict=True) if k]
