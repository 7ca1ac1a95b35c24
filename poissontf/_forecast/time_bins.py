"""A time bin's loadings, forecast from other bins of the same phase, such as other Mondays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import CellSet, TimeAxis, usual_exposure
from poissontf._kernels import Exposure, Pool
from poissontf._state import ModelState
from sparse_io import DAY, MONTHS_PER_GRAIN, WEEK, EventSchema, grain_width, timebins, zones

WHOLE = 0.8
"""A first or last bin is partial if it has less than this of its time and of its usual events."""

LEAST_SHARE = 0.01  # Of a bin: a smaller share is too little to scale its events up by.
SATURDAY = 5
_NEIGHBOURS = 9
_OUTLIER_DEVIATIONS = 4.0
_MAD_TO_DEVIATION = 1.4826
_NOT_OBSERVED = 1e-9
_ENOUGH_OBSERVED = 0.2  # Bins' worth of evidence. The usual loading makes up what is lacking.
_TIME_SMOOTHING = 0.2  # Of the labels' smoothing: more would lift the quiet hours too far.


class BinHistory:
    """The time bins of a tensor or a model, as evidence for the loadings of any bin.

    Attributes
    ----------
    recorded
        The share of each bin in which events were recorded.
    sizes
        How many of a usual bin's events each should hold: that share, or its relative exposure.
    """

    def __init__(
        self,
        axis: TimeAxis,
        starts: Ints,
        totals: Floats,
        schema: EventSchema | None,
        exposure: Exposure = (),
    ) -> None:
        self.axis = axis
        self.starts = starts
        self.recorded = _recorded_shares(axis, starts, totals, schema)
        amounts = exposure[axis.modes[0]] if exposure else None
        if amounts is None:
            self.sizes = self.recorded
            self._divisors = np.maximum(self.recorded, LEAST_SHARE)
        else:
            self.sizes = self._divisors = amounts / usual_exposure(amounts)

    @classmethod
    def of_model(cls, state: ModelState, axis: TimeAxis) -> Self:
        """The history of a model with a mode of time bins."""
        training = state.training
        totals = training.marginals[axis.modes[0]]
        return cls(axis, state.held_bins, totals, training.schema, training.exposure)

    def forecast(
        self, fitted: Floats, observed: ObservedBins, targets: Ints, smoothing: Floats
    ) -> Floats:
        """The loadings of whole bins that start at `targets`, each from bins other than itself."""
        usable = self._usable(observed)
        neighbours = _neighbours(self.axis, self.starts[usable], targets)
        rates = fitted[usable] / self._divisors[usable][:, None]
        return _robust_mean(rates, observed.shares[usable], neighbours, smoothing)

    def smoothed(self, fitted: Floats, observed: ObservedBins, smoothing: Floats) -> Floats:
        """The bins' own loadings, moved a little towards the usual ones."""
        usable = self._usable(observed)
        return _shrunk(fitted, _usual_loadings(fitted[usable], observed.shares[usable]), smoothing)

    def _usable(self, observed: ObservedBins) -> Flags:
        """The bins to forecast from: the whole ones, if there are any."""
        is_whole = observed.any & (self.recorded >= WHOLE)
        return is_whole if is_whole.any() else observed.any


class ObservedBins(NamedTuple):
    """Which bins have `any` observed cell, and the observed share of each component in each bin."""

    any: Flags
    shares: Floats


def observed_bins(unobserved: CellSet, factors: Sequence[Floats], mode: int) -> ObservedBins:
    """Find how much of each bin of a mode lies outside the unobserved cells."""
    is_observed = ~unobserved.slices[mode]
    if not any(mode in term.modes for term in unobserved.terms):
        return ObservedBins(is_observed, np.ones(factors[mode].shape) * is_observed[:, None])
    uniform = [~is_out[:, None] / (~is_out).sum() for is_out in unobserved.slices]
    with Pool(1) as pool:
        share_of_cells = unobserved.mask().observed_shares_by_row(uniform, mode, pool)[:, 0]
        shares = unobserved.mask().observed_shares_by_row(factors, mode, pool)
    is_observed &= share_of_cells > _NOT_OBSERVED
    return ObservedBins(is_observed, np.clip(shares, 0.0, 1.0) * is_observed[:, None])


def _recorded_shares(
    axis: TimeAxis, starts: Ints, totals: Floats, schema: EventSchema | None
) -> Floats:
    """The share of each bin outside the unrecorded times, and within the log's first and last."""
    shares = axis.coverage(starts, schema)
    span = axis.event_span(schema)
    if span is None or starts.size < 2:
        return shares
    outer = np.array([0, starts.size - 1])
    widths = axis.ends(starts[outer]) - starts[outer]
    if widths.min() > 2 * DAY and np.array_equal(span, starts[outer]):
        return shares  # The log names each week or month by its first day.
    spanned = [starts[0] + widths[0] - span[0], axis.events_end(schema) - starts[-1]] / widths
    is_partial = (spanned < WHOLE) & (shares[outer] == 1)
    is_whole = shares >= WHOLE
    is_whole[outer[is_partial]] = False
    if is_partial.any() and is_whole.any():
        # A log may just be quiet at the start or the end of its bins.
        neighbours = _neighbours(axis, starts[is_whole], starts[outer])
        past = totals[is_whole][:, None]
        usual = _robust_mean(past, np.ones(past.shape), neighbours, np.zeros(1))[:, 0]
        is_partial &= totals[outer] < WHOLE * usual
    shares[outer[is_partial]] = np.maximum(spanned[is_partial], LEAST_SHARE)
    return shares


def _neighbours(axis: TimeAxis, past: Ints, targets: Ints) -> Ints:
    """For each target, the nearest other bins of its phase: positions in `past`, or -1.

    Both hold the starts of bins. Where a phase has come up too rarely, a broader one is used.
    """
    found = np.full((targets.size, _NEIGHBOURS), -1)
    is_pending = np.ones(targets.size, np.bool_)
    times = np.concatenate([past, targets])
    ranks = np.unique(times, return_inverse=True)[1]
    for phases, n_needed in _phase_groupings(axis, times):
        # Keys sort the bins by phase and then by time, so neighbours lie side by side.
        offsets = np.unique(phases, return_inverse=True)[1] * times.size
        keys = offsets + ranks
        order = np.argsort(keys[: past.size], kind="stable")
        past_keys = keys[order]
        phase_start = np.searchsorted(past_keys, offsets[past.size :])
        phase_end = np.searchsorted(past_keys, offsets[past.size :] + times.size)
        centred = np.searchsorted(past_keys, keys[past.size :]) - _NEIGHBOURS // 2
        first = np.maximum(np.minimum(centred, phase_end - _NEIGHBOURS), phase_start)
        window = first[:, None] + np.arange(_NEIGHBOURS)
        chosen = order[np.minimum(window, past.size - 1)]
        is_usable = (window < phase_end[:, None]) & (past[chosen] != targets[:, None])
        is_found = is_pending & (is_usable.sum(axis=1) >= n_needed)
        found[is_found] = np.where(is_usable, chosen, -1)[is_found]
        is_pending &= ~is_found
    return found


def _phase_groupings(axis: TimeAxis, times: Ints) -> list[tuple[Ints, int]]:
    """Ways to group bins, from the narrowest, each with the number of neighbours that it needs."""
    all_alike = np.zeros_like(times), 1
    width = grain_width(axis.grain)
    if width is None:
        months = timebins.cycle_positions(times, "month_of_year", axis.zone)
        return [(months, 2), all_alike] if MONTHS_PER_GRAIN[axis.grain] < 12 else [all_alike]
    if width > DAY or DAY % width:
        return [all_alike]
    local = zones.to_wall(times, axis.zone)
    is_weekend = timebins.cycle_positions(times, "day_of_week", axis.zone) >= SATURDAY
    return [
        (local % WEEK, 2 if width < DAY else 1),
        (local % DAY + DAY * is_weekend, 1),
        (local % DAY, 1),
        all_alike,
    ]


def _robust_mean(loadings: Floats, observed: Floats, neighbours: Ints, smoothing: Floats) -> Floats:
    """Average each target's neighbours, but for those whose total is far from their median.

    So one blizzard does not lower the expectation of the weeks around it. A loading counts by the
    share of it that was `observed`.
    """
    usual = _usual_loadings(loadings, observed)
    has_neighbours = (neighbours >= 0).any(axis=1)
    neighbours = neighbours[has_neighbours]
    weights = observed / np.maximum(observed.max(axis=0), _NOT_OBSERVED)
    completed = loadings + (1 - weights) * (usual - loadings)
    totals = np.where(neighbours >= 0, completed.sum(axis=1)[neighbours], np.nan)
    median = _row_medians(totals)
    distances = np.abs(totals - median)
    deviation = np.maximum(_MAD_TO_DEVIATION * _row_medians(distances), np.sqrt(median + 1))
    is_typical = distances <= _OUTLIER_DEVIATIONS * deviation
    sums, evidence = np.zeros((2, len(neighbours), usual.size))
    for rows, is_kept in zip(neighbours.T, is_typical.T, strict=True):
        counted = weights[rows] * is_kept[:, None]
        sums += counted * loadings[rows]
        evidence += counted
    lacking = np.maximum(_ENOUGH_OBSERVED - evidence, 0.0)
    means = np.tile(usual, (has_neighbours.size, 1))
    means[has_neighbours] = (sums + lacking * usual) / (evidence + lacking)
    return _shrunk(means, usual, smoothing)


def _usual_loadings(loadings: Floats, observed: Floats) -> Floats:
    return np.asarray(np.average(loadings, axis=0, weights=observed + _NOT_OBSERVED))


def _shrunk(loadings: Floats, usual: Floats, smoothing: Floats) -> Floats:
    """Move towards the usual loadings, so that no component is ruled out in any bin."""
    return loadings + _TIME_SMOOTHING * smoothing * (usual - loadings)


def _row_medians(rows: Floats) -> Floats:
    """The median of each row's numbers, as a column. NumPy's own is slow on short rows with NaN."""
    ordered = np.sort(rows, axis=1)
    count = (~np.isnan(rows)).sum(axis=1, keepdims=True)
    low = np.take_along_axis(ordered, (count - 1) // 2, 1)
    high = np.take_along_axis(ordered, count // 2, 1)
    return (low + high) / 2
