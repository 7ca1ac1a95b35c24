"""Expectations for events that a model has already seen, as if it had not.

A factor times the weights is each component's events by label. So the events of some time bins can
be taken out of a model again: they are attributed to the components, and subtracted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import TimeAxis, phase_totals
from poissontf._events import NewEvents
from poissontf._forecast.distribution import find_outliers, trimmed_dispersion
from poissontf._forecast.expectation import Expectation
from poissontf._forecast.forecast import Forecast
from poissontf._kernels import Mask, Pool, as_shares, attribute, unexposed
from poissontf._state import ModelState

_FOLDS = 5
_TINY = 1e-12
_ENOUGH_CELLS = 30  # To estimate a dispersion from.
_EMPTIED = 1e-3  # The share of its events below which a component has lost them all.
_ENOUGH_PERIODS = 0.25


class Outlook(NamedTuple):
    """What is expected of new events, and the ratio of variance to mean about that."""

    forecast: Forecast
    expectation: Expectation
    dispersion: float


def expect_out_of_sample(state: ModelState, new: NewEvents) -> Outlook:
    """Find what is expected of each bin without its own events.

    The bins that the model holds are divided into folds, and each is judged by the model without
    that fold. An outlier would still distort the other folds, so a second pass takes it out of all.
    """
    forecast = Forecast(state, new, out_of_sample=True)
    seen = None
    if new.time_axis is not None and forecast.values.size:
        seen = _SeenEvents(state, new, new.time_axis, forecast)
    if seen is None or not seen.values.size:
        return Outlook(forecast, forecast.expectation(), float(state.training.dispersion))
    expectation = seen.expectation(excess=np.zeros(seen.values.size))
    means, dispersion = seen.means_and_dispersion(expectation)
    is_outlier = find_outliers(seen.values, means, dispersion)
    if is_outlier.any():
        expectation = seen.expectation(excess=np.where(is_outlier, seen.values - means, 0.0))
        _, dispersion = seen.means_and_dispersion(expectation)
    return Outlook(forecast, expectation, dispersion)


def observed_shares(
    factors: Sequence[Floats], mode: int, mask: Mask, pool: Pool, penalties: Floats | float = 0.0
) -> Floats | float:
    """The share of each component that is observed, for each label of a mode.

    With `penalties`, unobserved mass counts by them too.
    """
    if not mask.blocks:
        return 1.0
    shares = mask.observed_shares_by_row(factors, mode, pool)
    return np.maximum(shares + penalties * (1 - shares), 1e-6)


class _SeenEvents:
    """The events that lie in bins which the model holds, and have labels that it knows."""

    def __init__(
        self, state: ModelState, new: NewEvents, axis: TimeAxis, forecast: Forecast
    ) -> None:
        self._state = state
        self._new = new
        self._axis = axis
        self._forecast = forecast
        self._time = new.modes.index(axis.modes[0])
        is_held = self._held_bins()
        self._folds = np.where(is_held, (np.cumsum(is_held) - 1) % _FOLDS, -1)

        bins = forecast.coords[:, self._time]
        coords = np.zeros((len(bins), len(state.labels)), np.int64)
        coords[:, new.modes] = forecast.coords
        rows = axis.phases(new.starts) or (np.searchsorted(state.held_bins, new.starts),)
        coords[:, axis.modes] = np.column_stack(rows)[bins]
        is_seen = is_held[bins] & (coords < state.shape).all(axis=1)
        self._on_modes = coords[is_seen]
        self._on_axes = forecast.coords[is_seen]
        self._bins = bins[is_seen]
        self.values = forecast.values[is_seen]

    def expectation(self, excess: Floats) -> Expectation:
        """Join the folds' models: each gives components that are 0 in the other folds' bins."""
        by_fold = []
        for fold in np.unique(self._folds):
            is_inside = self._folds == fold
            forecast = self._forecast
            if fold >= 0:
                forecast = Forecast(self._without(is_inside, excess), self._new, out_of_sample=True)
            factors = list(forecast.factors)
            factors[self._time] = factors[self._time] * is_inside[:, None]
            by_fold.append(factors)
        joined = [np.hstack(columns) for columns in zip(*by_fold, strict=True)]
        return Expectation(np.ones(joined[0].shape[1]), joined, self._forecast.unobserved)

    def means_and_dispersion(self, expectation: Expectation) -> tuple[Floats, float]:
        """The dispersion is estimated anew, as an outlier inflates that of the fit.

        A small part of the model's events may be odd as a whole, so it can only lower it.
        """
        training = self._state.training
        means = expectation.at_cells(self._on_axes)
        if self.values.size < _ENOUGH_CELLS:
            return means, float(training.dispersion)
        total = expectation.at(np.flatnonzero(self._folds >= 0)[:, None], [self._time]).sum()
        dispersion = trimmed_dispersion(self.values, means, float(total - means.sum()))
        if 2 * self.values.sum() < training.total:
            dispersion = min(dispersion, float(training.dispersion))
        return means, dispersion

    def _held_bins(self) -> Flags:
        """Which of the new bins the model has recorded."""
        axis, held, starts = self._axis, self._state.held_bins, self._new.starts
        schema = self._state.training.schema
        old_span, new_span = axis.event_span(schema), axis.event_span(self._new.schema)
        if old_span and new_span and new_span[0] > old_span[1]:
            return np.zeros(starts.size, np.bool_)  # At most, the events go on in its last bin.
        return np.isin(starts, held[axis.coverage(held, schema) > 0])

    def _without(self, is_inside: Flags, excess: Floats) -> ModelState:
        """The model without the events of some bins, and without the `excess` of the others."""
        state = self._state
        removed = np.where(is_inside[self._bins], self.values, excess)
        if self._axis.cycles:
            weights, factors, totals = self._without_periods(removed, self._new.starts[is_inside])
        else:
            weights, factors, totals = self._without_bins(removed, excess)
        weights, factors = unexposed(weights, factors, state.training.exposure)
        training = replace(state.training, marginals=tuple(totals))
        return replace(state, weights=weights, factors=tuple(factors), training=training)

    def _without_bins(
        self, removed: Floats, excess: Floats
    ) -> tuple[Floats, list[Floats], list[Floats]]:
        """A bin's own loadings are never used for it, so the loadings lose only the excess."""
        weights, means = self._state.means()
        (time,) = self._axis.modes
        memory, fitted_totals = self._state.memory, self._state.training.marginals[time]
        bins = self._on_modes[:, time]
        loadings = means[time] * weights
        # The events may be others than the model saw, and no bin can give up more than it had.
        given_totals = np.bincount(bins, self.values, len(loadings))
        share = np.minimum(fitted_totals / np.maximum(given_totals, _TINY), 1.0)[bins]
        taken = self._attributed(removed * share * memory[bins])
        factors, totals = self._subtracted(memory @ loadings, means, taken)
        loadings -= self._attributed(excess * share)[time]
        loadings = np.maximum(loadings, _TINY * weights / len(loadings))
        factors[time] = as_shares(loadings)
        totals[time] = fitted_totals
        return loadings.sum(axis=0), factors, totals

    def _without_periods(
        self, removed: Floats, periods: Ints
    ) -> tuple[Floats, list[Floats], list[Floats]]:
        """Each phase keeps the rate of its other periods; one that has no other keeps its own."""
        state, axis = self._state, self._axis
        weights, means = state.means()
        coverage = axis.coverage(state.held_bins, state.training.schema)
        gone = axis.count_phases(state.held_bins, coverage * np.isin(state.held_bins, periods))
        share = 1.0
        if state.training.memory is not None:  # Forgetting may have left less than is taken out.
            share = min(1.0, 0.5 * state.memory.sum() / gone.sum())
        taken = self._attributed(removed * share)
        factors, totals = self._subtracted(weights, means, taken)
        counts = zip(axis.modes, phase_totals(state.memory), phase_totals(gone), strict=True)
        for mode, before, lost in counts:
            fitted = means[mode] * weights
            left = (before - share * lost)[:, None]
            events = np.maximum(fitted - taken[mode], _TINY * weights)
            rescaled = events * before[:, None] / left.clip(_ENOUGH_PERIODS)
            factors[mode] = np.where(left > _ENOUGH_PERIODS, rescaled, fitted)
        weights = np.mean([factors[mode].sum(axis=0) for mode in axis.modes], axis=0)
        return weights, [as_shares(factor) for factor in factors], totals

    def _attributed(self, values: Floats) -> list[Floats]:
        """Counts in the seen cells by label and component, scaled up for the unobserved cells."""
        state = self._state
        weights, means = state.means()
        mask = state.training.unobserved.cells(state.labels).mask()
        positive = [factor + _TINY / len(factor) for factor in means]
        positive[0] = positive[0] * weights
        with Pool(1) as pool:
            by_mode = attribute(positive, self._on_modes, values, pool)
            return [
                events / observed_shares(means, mode, mask, pool)
                for mode, events in enumerate(by_mode)
            ]

    def _subtracted(
        self, weights: Floats, means: list[Floats], taken: list[Floats]
    ) -> tuple[list[Floats], list[Floats]]:
        """The factors and the labels' totals without some events.

        A component that loses all its events becomes the labels' totals, which favour no cell.
        """
        training = self._state.training
        factors, totals = [], []
        for factor, events, marginal in zip(means, taken, training.marginals, strict=True):
            totals.append(np.maximum(marginal - events.sum(axis=1), 0.0))
            prior = as_shares(totals[-1][:, None]) * (_EMPTIED * weights + _TINY * training.unit)
            left = np.maximum(factor * weights - events, 0.0)
            factors.append(as_shares(left + prior * (left.sum(axis=0) <= _EMPTIED * weights)))
        return factors, totals
