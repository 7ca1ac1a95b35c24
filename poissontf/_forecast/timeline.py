"""A model's time bins: how much of each was recorded, and how many events it should hold."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import Memory, TimeAxis, usual_exposure
from poissontf._forecast.cycles import calendar_cycles, nearest_bins, row_means, without_outliers
from poissontf._state import ModelState
from sparse_io import DAY, EventSchema, zones

WHOLE = 0.8
"""A bin of which less was recorded says little about a whole one."""

LEAST_SHARE = 0.01
_NEARLY_ALL = 0.95
_NEIGHBOURS = 6


class Timeline:
    """The bins that a model holds. Under cycles, a bin is one period of the finest.

    Attributes
    ----------
    starts
        Each bin's start.
    totals
        Its events. Under cycles only the memory knows them, and the others are NaN.
    """

    def __init__(self, state: ModelState, axis: TimeAxis, memory: Memory | None) -> None:
        training = state.training
        self.axis = axis
        self.starts = state.held_bins
        self._training = training
        self._record = axis.record(training.schema)
        self._exposure = None
        if axis.cycles:
            self.totals = np.full(self.starts.size, np.nan)
            if memory is not None:
                sums = np.bincount(memory.bins, memory.values, self.starts.size)
                is_known = (sums > 0) | (np.arange(sums.size) >= memory.first)
                self.totals[is_known] = sums[is_known]
        else:
            self.totals = training.marginals[axis.modes[0]]
            self._exposure = training.exposure[axis.modes[0]] if training.exposure else None

    @cached_property
    def recorded(self) -> Floats:
        """The share of each bin in which events were recorded."""
        if self._training.recorded is not None:
            return self._training.recorded
        shares = self.axis.coverage(self.starts, self._training.schema)
        spanned = spanned_shares(self.axis, self.starts, self._training.schema)
        if self.starts.size > 1:
            for edge in 0, self.starts.size - 1:
                if shares[edge] == 1 and self._is_edge_partial(
                    edge, spanned[edge], shares * spanned
                ):
                    shares[edge] = max(spanned[edge], LEAST_SHARE)
        return shares

    @cached_property
    def scales(self) -> Floats:
        """How many usual bins' events each would hold in full, by its length or its exposure."""
        if self._training.scales is not None:
            return self._training.scales
        return self.scales_of(self.starts, self._exposure)

    @cached_property
    def sizes(self) -> Floats:
        """The same for the recorded part of each. An exposure has allowed for that already."""
        return self.scales * (self.recorded if self._exposure is None else self.recorded > 0)

    @cached_property
    def bin_weights(self) -> Floats:
        """`Training.bin_weights`, also for a model that was never updated."""
        if self._training.bin_weights is not None:
            return self._training.bin_weights
        if self.axis.cycles:
            return self.axis.count_phases(self.starts, self.sizes)
        return np.ones(self.starts.size)

    def scales_of(self, starts: Ints, exposure: Floats | None = None) -> Floats:
        """`scales` of any bins. Their exposure is in the fit's unit, or else 1 for a usual bin."""
        if exposure is None:
            return self._lengths(starts)
        if self._exposure is None:
            return self._lengths(starts) * exposure
        return exposure / self.usual_exposure

    @cached_property
    def usual_exposure(self) -> float:
        """The exposure of a bin of the usual length."""
        if self._exposure is None:
            return 1.0
        return usual_exposure(self._exposure / self._lengths(self.starts))

    def reach(self, starts: Ints, schema: EventSchema | None) -> float:
        """How far a later log reaches through its last bin. As far as the model's did is all."""
        own = _reach(self.axis, self.starts, self._training.schema)
        reach = _reach(self.axis, starts, schema)
        return 1.0 if self.recorded[-1] == 1 and reach >= _NEARLY_ALL * own else reach

    @staticmethod
    def is_nearer_to_share(total: float, usual: float, share: float) -> bool:
        """Whether a bin's total is nearer to a `share` of its usual one than to all of it.

        That tells a log that ends early from one that is always quiet at the end of its bins.
        """
        return bool(share < _NEARLY_ALL and total < usual * (1 + share) / 2)

    def usual_rate(self, start: int, recorded: Floats | None = None) -> float:
        """Roughly a bin's events at the scale 1, by the nearest whole ones of its phase; or NaN."""
        recorded = self.recorded if recorded is None else recorded
        is_usable = (recorded >= WHOLE) & (self.scales > 0) & (self.starts != start)
        others = np.flatnonzero(is_usable & ~np.isnan(self.totals))
        if not others.size:
            return np.nan
        starts, wanted = self.starts[others], np.array([start])
        rates = self.totals[others] / self.scales[others]
        position = np.searchsorted(starts, wanted)
        for cycle in reversed(calendar_cycles(self.axis, self.starts)):
            phases, phase = cycle.phases(self.axis, starts), cycle.phases(self.axis, wanted)
            nearest = nearest_bins(phases, phase, position, position, _NEIGHBOURS)
            if cycle.is_common and (nearest.positions >= 0).any():
                break
        return float(row_means(without_outliers(nearest.values(rates)))[0])

    def _lengths(self, starts: Ints) -> Floats:
        """The lengths of bins, relative to a usual one: months differ, and so do some days."""
        if _names_bins_by_start(self.axis, self._training.schema):
            return np.ones(starts.size)
        edges = np.array([starts, self.axis.ends(starts)])
        has_only_dates = self._record is None or self._record.step >= DAY
        if has_only_dates and self.axis.bin_length >= DAY:  # Dates know no change of clocks.
            edges = zones.to_wall(edges.ravel(), self.axis.zone).reshape(2, -1)
        return np.asarray((edges[1] - edges[0]) / self.axis.bin_length)

    def _is_edge_partial(self, edge: int, spanned: float, shares: Floats) -> bool:
        """Whether the log covers only part of its first or last bin."""
        if spanned >= _NEARLY_ALL:
            return False
        usual = self.usual_rate(self.starts[edge], shares) * self.scales[edge]
        if not np.isnan(usual + self.totals[edge]):
            return self.is_nearer_to_share(self.totals[edge], usual, spanned)
        # Without totals to go by, only a log with one time of day is taken to be whole.
        first, last = self.axis.event_span(self._training.schema) or (0, 0)
        return bool(first - self.starts[0] != last - self.starts[-1])


def spanned_shares(axis: TimeAxis, starts: Ints, schema: EventSchema | None) -> Floats:
    """The share of each bin that lies between a log's first and last event."""
    span = axis.event_span(schema)
    if span is None or _names_bins_by_start(axis, schema):
        return np.ones(starts.size)
    edges = np.append(starts, axis.end(starts))
    return np.asarray(np.diff(np.clip(edges, span[0], axis.events_end(schema))) / np.diff(edges))


def _reach(axis: TimeAxis, starts: Ints, schema: EventSchema | None) -> float:
    if axis.event_span(schema) is None or _names_bins_by_start(axis, schema):
        return 1.0
    share = (axis.events_end(schema) - starts[-1]) / (axis.end(starts) - starts[-1])
    return float(np.clip(share, 0.0, 1.0))


def _names_bins_by_start(axis: TimeAxis, schema: EventSchema | None) -> bool:
    """Whether the log has a row for each week or month, dated by its first day."""
    span = axis.event_span(schema)
    if span is None or axis.bin_length <= 2 * DAY:
        return False
    return all(axis.bins(time, time)[0] == time for time in span)
