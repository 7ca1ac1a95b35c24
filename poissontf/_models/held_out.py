"""Expectations for events that a model has already seen, as if it had not.

A factor times the weights is each component's events by label. So the events of some time bins can
be taken out of a model again: they are shared out among the components, and subtracted.
"""

from __future__ import annotations

import dataclasses
from typing import cast

import numpy as np
from numpy.typing import NDArray

from poissontf._analysis.crossfit import outliers, trimmed_dispersion
from poissontf._analysis.expectation import Expectation
from poissontf._analysis.folds import FOLDS
from poissontf._analysis.updating import observed_shares
from poissontf._arrays import Floats, Ints
from poissontf._kernels import Pool, as_shares, attribute, exposed, unexposed
from poissontf._models.arrivals import Arrivals
from poissontf._models.clock import Clock
from poissontf._models.expecting import Outlook
from poissontf._models.storage import Parts
from poissontf._models.timing import margins
from poissontf._models.unobserved import gaps_of

_TINY = 1e-12
_ENOUGH_CELLS = 30


def out_of_sample(parts: Parts, arrivals: Arrivals) -> tuple[Outlook, Expectation, float]:
    """The events, what is expected of each bin without its own events, and their dispersion.

    The held bins are divided into folds, and each is judged by the model without that fold. An
    outlier would still distort the other folds, so a second pass takes it out of them all.
    """
    outlook, clock = Outlook(parts, arrivals, out_of_sample=True), arrivals.clock
    seen = _SeenEvents(parts, arrivals, clock, outlook) if clock and outlook.values.size else None
    if seen is None or not seen.values.size:
        return outlook, outlook.expectation(), float(parts.training.dispersion)
    expectation = seen.expectation(np.zeros(seen.values.size))
    means, dispersion = seen.measure(expectation)
    is_outlier = outliers(seen.values, means, dispersion)
    if is_outlier.any():
        expectation = seen.expectation(np.where(is_outlier, seen.values - means, 0.0))
        dispersion = seen.measure(expectation)[1]
    return outlook, expectation, dispersion


class _SeenEvents:
    """The events in bins that the model holds: `cells` on the axes, and `_coords` in the modes."""

    def __init__(self, parts: Parts, arrivals: Arrivals, clock: Clock, outlook: Outlook) -> None:
        self._parts, self._arrivals, self._clock, self._outlook = parts, arrivals, clock, outlook
        training, starts = parts.training, arrivals.starts
        held = clock.held(parts.labels, training.schema)
        is_held = np.isin(starts, held)
        is_held[is_held] = clock.coverage(held, training.schema)[np.isin(held, starts)] > 0
        span, later = clock.span(training.schema), clock.span(arrivals.schema)
        if span is not None and later is not None and later[0] > span[1]:
            is_held[:] = False  # They only go on in the model's last bin.

        times = outlook.coords[:, arrivals.time]
        coords = np.zeros((len(times), len(parts.labels)), np.int64)
        coords[:, arrivals.modes] = outlook.coords
        rows = clock.phases(starts) or (np.searchsorted(held, starts),)
        coords[:, clock.modes] = np.column_stack(rows)[times]
        is_seen = is_held[times] & (coords < [len(index) for index in parts.labels]).all(axis=1)
        self._coords, self.cells = coords[is_seen], outlook.coords[is_seen]
        self.values, self._times = outlook.values[is_seen], times[is_seen]
        self._folds = np.where(is_held, (np.cumsum(is_held) - 1) % FOLDS, -1)

    def expectation(self, excess: Floats) -> Expectation:
        """Each fold's model gives components of its own, which are 0 in the other folds' bins."""
        by_fold = []
        for fold in np.unique(self._folds):
            outlook, is_inside = self._outlook, self._folds == fold
            if fold >= 0:
                parts = self._without(is_inside, excess)
                outlook = Outlook(parts, self._arrivals, out_of_sample=True)
            by_fold.append(
                [
                    factor * is_inside[:, None] if axis == self._arrivals.time else factor
                    for axis, factor in enumerate(outlook.factors)
                ]
            )
        factors = [np.hstack(columns) for columns in zip(*by_fold, strict=True)]
        return Expectation(np.ones(factors[0].shape[1]), factors, self._outlook.gaps)

    def measure(self, expectation: Expectation) -> tuple[Floats, float]:
        """The cells' means, and their dispersion: an outlier inflates that of the fit.

        A small part of the model's events may be odd as a whole, so it can only lower it.
        """
        training, time = self._parts.training, cast("int", self._arrivals.time)
        means = expectation.at(self.cells, list(range(self.cells.shape[1])))
        if self.values.size < _ENOUGH_CELLS:
            return means, float(training.dispersion)
        total = expectation.at(np.flatnonzero(self._folds >= 0)[:, None], [time]).sum()
        dispersion = trimmed_dispersion(self.values, means, float(total - means.sum()))
        if 2 * self.values.sum() < training.total:
            dispersion = min(dispersion, float(training.dispersion))
        return means, dispersion

    def _without(self, is_inside: NDArray[np.bool_], excess: Floats) -> Parts:
        """The model without the events of some bins, and without the `excess` of the others."""
        parts, clock, training = self._parts, self._clock, self._parts.training
        weights, means = exposed(parts.weights, parts.factors, training.exposure)
        memory = clock.memory(parts.labels, training)
        removed = np.where(is_inside[self._times], self.values, excess)
        if clock.cycles:
            weights, factors, marginals = self._without_periods(
                weights, means, removed, memory, self._arrivals.starts[is_inside]
            )
        else:
            weights, factors, marginals = self._without_bins(
                weights, means, removed, excess, memory
            )
        weights, factors = unexposed(weights, factors, training.exposure)
        training = dataclasses.replace(training, marginals=tuple(marginals))
        return Parts(weights, tuple(factors), parts.labels, parts.info, training)

    def _without_bins(
        self, weights: Floats, means: list[Floats], removed: Floats, excess: Floats, memory: Floats
    ) -> tuple[Floats, list[Floats], list[Floats]]:
        """A bin's own loading is never used for it, so the loadings lose only the excess."""
        (time,), marginals = self._clock.modes, self._parts.training.marginals
        bins, loadings = self._coords[:, time], means[time] * weights
        # The events may be others than the model saw, and no bin can give up more than it had.
        given = np.bincount(bins, self.values, len(loadings))
        share = np.minimum(marginals[time] / np.maximum(given, _TINY), 1.0)[bins]
        taken = self._shared_out(weights, means, removed * share * memory[bins])
        factors, totals = self._less(memory @ loadings, means, taken)
        loadings -= self._shared_out(weights, means, excess * share)[time]
        loadings = np.maximum(loadings, _TINY * weights / len(loadings))
        factors[time], totals[time] = as_shares(loadings), marginals[time]
        return loadings.sum(axis=0), factors, totals

    def _without_periods(
        self, weights: Floats, means: list[Floats], removed: Floats, tally: Floats, periods: Ints
    ) -> tuple[Floats, list[Floats], list[Floats]]:
        """Each phase keeps the rate of its other periods.

        One that has no other cannot be judged by them, and keeps its own.
        """
        clock, training = self._clock, self._parts.training
        held = clock.held(self._parts.labels, training.schema)
        coverage = clock.coverage(held, training.schema)
        gone = clock.tally(held, coverage * np.isin(held, periods))
        # Forgetting has left less of the past than its periods' number.
        share = 1.0 if training.memory is None else min(1.0, 0.5 * tally.sum() / gone.sum())
        taken = self._shared_out(weights, means, removed * share)
        factors, totals = self._less(weights, means, taken)
        for mode, before, lost in zip(clock.modes, margins(tally), margins(gone), strict=True):
            own = means[mode] * weights
            left = (before - share * lost)[:, None]
            events = np.maximum(own - taken[mode], _TINY * weights)
            factors[mode] = np.where(left > 0.25, events * before[:, None] / left.clip(0.25), own)
        new_weights = np.mean([factors[mode].sum(axis=0) for mode in clock.modes], axis=0)
        return new_weights, [as_shares(factor) for factor in factors], totals

    def _shared_out(self, weights: Floats, means: list[Floats], values: Floats) -> list[Floats]:
        """These counts by label and component, with their counterpart in unobserved cells."""
        mask = gaps_of(self._parts.training.unobserved, self._parts.labels).mask()
        positive = [factor + _TINY / len(factor) for factor in means]
        with Pool(1) as pool:
            taken = attribute([positive[0] * weights, *positive[1:]], self._coords, values, pool)
            shares = [observed_shares(means, mode, mask, 0.0, pool) for mode in range(len(means))]
        return [events / share for events, share in zip(taken, shares, strict=True)]

    def _less(
        self, weights: Floats, means: list[Floats], taken: list[Floats]
    ) -> tuple[list[Floats], list[Floats]]:
        """The factors and the labels' totals without some events.

        A component that loses all its events becomes the labels' totals, which favour no cell.
        """
        factors, totals = [], []
        training = self._parts.training
        for factor, events, marginal in zip(means, taken, training.marginals, strict=True):
            totals.append(np.maximum(marginal - events.sum(axis=1), 0.0))
            prior = as_shares(totals[-1][:, None]) * (1e-3 * weights + _TINY * training.unit)
            left = np.maximum(factor * weights - events, 0.0)
            factors.append(as_shares(left + prior * (left.sum(axis=0) <= 1e-3 * weights)))
        return factors, totals
