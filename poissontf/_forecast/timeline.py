"""A model's time bins: how much of each was recorded, and how many events it should hold."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import Memory, TimeAxis, usual_exposure
from poissontf._forecast.cycles import calendar_cycles, nearest_bins, row_means, without_outliers
from poissontf._state import ModelState
from sparse_io import DAY, WEEK, EventSchema, grain_width, zones

NEARLY_WHOLE = 0.8
"""A bin of which less was recorded says little about a whole one."""

LEAST_SHARE = 0.01
_NEARLY_ALL = 0.95
_NEIGHBOURS = 6
_NOTICEABLE = 5.0  # Events.
_CLEARLY_LESS = 0.6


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
        is_whole = shares * spanned >= NEARLY_WHOLE
        for edge in {0, self.starts.size - 1}:
            if shares[edge] == 1 and self._is_edge_partial(edge, spanned[edge], is_whole):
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

    def open_share(
        self, starts: Ints, schema: EventSchema | None, total: float, usual: float
    ) -> float:
        """The share of its last bin that a later log covers: 1, unless it stops early in it.

        `total` is that bin's events, and `usual` what a whole one holds. A log need not reach
        further than the model's own did, and a thin one may just have no event near the end.
        """
        if self.axis.event_span(schema) is None:
            return 1.0
        reach = self.axis.events_end(schema) - int(starts[-1])
        share = reach / (self.axis.end(starts) - int(starts[-1]))
        own_reach = self.axis.events_end(self._training.schema) - int(self.starts[-1])
        if self._record is None or self.recorded[-1] < 1 or own_reach <= 0:
            return share if self.is_nearer_to_share(total, usual, share) else 1.0
        share = max(share, reach / own_reach)
        is_open = share < _NEARLY_ALL and total < usual and usual * (1 - share) >= _NOTICEABLE
        return share if is_open else 1.0

    @staticmethod
    def is_nearer_to_share(total: float, usual: float, share: float) -> bool:
        """Whether a bin's total is nearer to a `share` of its usual one than to all of it.

        That tells a log that ends early from one that is always quiet at the end of its bins.
        """
        return bool(share < _NEARLY_ALL and total < usual * (1 + share) / 2)

    def usual_rate(self, start: int, is_whole: Flags | None = None) -> float:
        """Roughly a bin's events at the scale 1, by the nearest whole ones of its phase; or NaN."""
        is_whole = self.recorded >= NEARLY_WHOLE if is_whole is None else is_whole
        is_usable = is_whole & (self.scales > 0) & (self.starts != start)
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
        return self._true_lengths(starts) if self._do_lengths_count else np.ones(starts.size)

    @cached_property
    def _do_lengths_count(self) -> bool:
        """They do not in a log of monthly rows, whose totals are clearly smoother without them."""
        if grain_width(self.axis.grain) is not None or np.isnan(self.totals).any():
            return True
        usual = np.flatnonzero(self.totals > np.median(self.totals) / 2)
        totals = np.log(self.totals[usual])
        rates = totals - np.log(self._true_lengths(self.starts[usual]))
        if usual.size < 3 or np.ptp(rates - totals) == 0:
            return True
        return bool(np.std(np.diff(totals)) >= _CLEARLY_LESS * np.std(np.diff(rates)))

    def _true_lengths(self, starts: Ints) -> Floats:
        edges = np.array([starts, self.axis.ends(starts)])
        has_only_dates = self._record is None or self._record.step >= DAY
        if has_only_dates and self.axis.bin_length >= DAY:  # Dates know no change of clocks.
            edges = zones.to_wall(edges.ravel(), self.axis.zone).reshape(2, -1)
        return np.asarray((edges[1] - edges[0]) / self.axis.bin_length)

    def _is_edge_partial(self, edge: int, spanned: float, is_whole: Flags) -> bool:
        """Whether the log covers only part of its first or last bin."""
        if spanned >= _NEARLY_ALL:
            return False
        usual = self.usual_rate(self.starts[edge], is_whole) * self.scales[edge]
        if not np.isnan(usual + self.totals[edge]):
            return self.is_nearer_to_share(self.totals[edge], usual, spanned)
        first, last = self.axis.event_span(self._training.schema) or (0, 0)
        if first - self.starts[0] == last - self.starts[-1]:  # The log has one time in each bin.
            return False
        if self.starts.size > 1 or self.axis.bin_length > WEEK:
            return True
        # One day or week may hold just its working hours. Those touch neither of its ends.
        margin = (1 - _NEARLY_ALL) * self.axis.bin_length
        return min(first - int(self.starts[0]), self.axis.end(self.starts) - last) < margin


def spanned_shares(axis: TimeAxis, starts: Ints, schema: EventSchema | None) -> Floats:
    """The share of each bin that lies between a log's first and last event."""
    span = axis.event_span(schema)
    if span is None:
        return np.ones(starts.size)
    edges = np.append(starts, axis.end(starts))
    return np.asarray(np.diff(np.clip(edges, span[0], axis.events_end(schema))) / np.diff(edges))
