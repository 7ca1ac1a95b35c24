"""New events against the forecasts for their time bins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._data import Memory
from poissontf._events import NewEvents, cycle_within_bins
from poissontf._forecast import (
    NEARLY_WHOLE,
    BinForecasts,
    Predictor,
    cells_in_held_bins,
    read_bin_sizes,
)
from poissontf._scoring.table import Comparison, Judgement, compare, judge_by_dispersion
from poissontf._state import ModelState
from sparse_io import InvalidDataError

_TINY = 1e-250
_CLEAR_LOG_P = math.log(0.01)


class TimedEvents:
    """New events in time bins, and what is expected of those.

    Two kinds of bin are only partly there: one with closed days, and a last one that is still
    *open*, as the log ends inside it. They expect their share by time. But events are not spread
    evenly over a bin, so only what is too much for the whole of it counts as an excess.

    Attributes
    ----------
    forecasts
        The expected counts.
    coords, values
        The events outside the unobserved cells.
    """

    def __init__(self, state: ModelState, new: NewEvents, exposure: Any, closed: Any) -> None:
        own = Predictor.of(state)
        scales, working_shares = read_bin_sizes(state, own.timeline, new.starts, exposure, closed)
        sizes = scales * _covered_shares(own, new)
        predictor = _with_own_events(own, new)
        whole = BinForecasts(predictor, new.labels_by_mode(state), new.starts, sizes)
        is_observed = ~whole.unobserved.covers(new.coords)
        self.coords = new.coords[is_observed]
        self.values = new.values[is_observed]
        self._observed = np.bincount(self.coords[:, new.time], self.values, new.starts.size)

        self._whole = whole.totals
        self._is_closed = working_shares < 1
        self._is_open = np.zeros(new.starts.size, np.bool_)
        expected = np.maximum(whole.totals * working_shares, whole.totals.clip(max=own.least_total))
        if self.values.size and "end" not in new.source.bounds and _goes_further(own, new):
            share = own.timeline.open_share(
                new.starts, new.schema, self._observed[-1], expected[-1]
            )
            self._is_open[-1] = share < 1
            expected[-1] *= share
        self.forecasts = whole.with_totals(expected)

    def compare(self, by: Sequence[int], with_empty: bool) -> Comparison:
        """List the rows. Those of single bins go part by part, so that each is forecast once."""
        forecasts, coords, values = self.forecasts, self.coords, self.values
        if forecasts.time not in by or len(by) == 1:
            return compare(forecasts, coords, values, by, with_empty)
        found = []
        for is_inside in forecasts.parts():
            part = forecasts.with_totals(forecasts.totals * is_inside)
            cells = is_inside[coords[:, forecasts.time]]
            found.append(compare(part, coords[cells], values[cells], by, with_empty))
        return Comparison(*map(np.concatenate, zip(*found, strict=True)))

    def judge(
        self, comparison: Comparison, by: Sequence[int], dispersion: float | None
    ) -> Judgement:
        """Find each row's tail: under the learnt spread or, if one is given, the dispersion."""
        forecasts = self.forecasts
        rows, observed, expected = comparison
        is_over = observed > expected
        means = expected.copy()
        if self._is_open.any() or self._is_closed.any():
            least, most = self._extreme_totals(by)
            means[is_over] = self._means(most, comparison, by)[is_over]
            means[~is_over] = self._means(least, comparison, by)[~is_over]
        is_beyond = np.where(is_over, observed > means, observed < means)
        if dispersion is None:
            log_p, deviations = forecasts.surprises(observed, means, rows, by, is_over)
            # A heavy tail hardly tells a huge error from a large one, but a ranking should.
            score = np.maximum(-log_p, deviations * is_beyond)
            judgement = Judgement(log_p, score, forecasts.dispersion(by))
        else:
            means = np.where(is_beyond, means, observed)
            judgement = judge_by_dispersion(observed, np.maximum(means, _TINY), dispersion)

        is_excused = ~(is_over & is_beyond & (judgement.log_p < _CLEAR_LOG_P))
        if forecasts.time not in by:  # Over several bins, the open one may be a small part.
            is_excused = ~(is_beyond & (judgement.log_p < _CLEAR_LOG_P))
            return judgement._replace(is_open_bin=self._is_open.any() & is_excused)
        bins = rows[:, list(by).index(forecasts.time)]
        return judgement._replace(
            is_closed=self._is_closed[bins] & is_over & is_excused,
            is_open_bin=self._is_open[bins] & is_excused,
        )

    def _extreme_totals(self, by: Sequence[int]) -> tuple[Floats, Floats]:
        """The lowest and the highest total that is ordinary for each bin.

        In a sum over bins, a partial one is taken to hold no more than it did.
        """
        expected = self.forecasts.totals
        least = np.where(self._is_open, np.minimum(expected, self._observed), expected)
        if self.forecasts.time in by:
            return least, self._whole
        return least, np.clip(self._observed, expected, self._whole)

    def _means(self, totals: Floats, comparison: Comparison, by: Sequence[int]) -> Floats:
        """What the rows would expect if their bins had these totals. Most bins do have them."""
        forecasts, (rows, _, expected) = self.forecasts, comparison
        is_other = totals != forecasts.totals
        cases = np.arange(len(rows))
        if forecasts.time in by:
            cases = np.flatnonzero(is_other[rows[:, list(by).index(forecasts.time)]])
        new, old = (forecasts.with_totals(each * is_other) for each in (totals, forecasts.totals))
        means = expected.copy()
        means[cases] += new.at(rows[cases], by) - old.at(rows[cases], by)
        return np.maximum(means, _TINY)


def _covered_shares(predictor: Predictor, new: NewEvents) -> Floats:
    """The share of each bin to score. Of the model's own events, it is what the model recorded."""
    axis, timeline, schema = predictor.axis, predictor.timeline, predictor.state.training.schema
    held = timeline.starts
    rows = pd.Index(held).get_indexer(pd.Index(new.starts))
    recorded = np.divide(
        timeline.sizes, timeline.scales, np.ones(held.size), where=timeline.scales > 0
    )
    shares = np.where(rows >= 0, recorded[rows], 1.0)
    # A bin that went unrecorded stays so, unless it has events now or lies between start and end.
    has_events = np.bincount(new.coords[:, new.time], minlength=rows.size) > 0
    shares[(shares == 0) & (has_events | (len(new.source.bounds) == 2))] = 1.0
    old_span, new_span = axis.event_span(schema), axis.event_span(new.schema)
    if old_span and new_span and new_span[1] > old_span[1] and held[-1] in new.starts:
        last = int(rows.argmax())  # The model saw only the beginning of this bin.
        if new_span[0] > old_span[1]:
            _check_bin_can_be_divided(predictor)
            seen_until = min(axis.events_end(schema), new_span[0])
            shares[last] = 1 - (seen_until - held[-1]) / (axis.end(held) - held[-1])
        elif timeline.recorded[-1] < NEARLY_WHOLE:
            shares[last] = 1.0
    return np.minimum(shares, new.coverage)


def _check_bin_can_be_divided(predictor: Predictor) -> None:
    cycle = cycle_within_bins(predictor.state, predictor.axis)
    if cycle:
        raise InvalidDataError(
            f"The events begin inside the model's last bin of {str(predictor.axis.spec)!r}, which "
            f"cannot be divided, as the model also has {cycle!r}. Begin with a whole bin."
        )


def _goes_further(predictor: Predictor, new: NewEvents) -> bool:
    """Whether the events end later than the model's own."""
    axis = predictor.axis
    return axis.events_end(new.schema) > axis.events_end(predictor.state.training.schema)


def _with_own_events(predictor: Predictor, new: NewEvents) -> Predictor:
    """Let the events stand in for the memory of the bins that the model holds but has forgotten."""
    state, timeline, memory = predictor.state, predictor.timeline, predictor.memory
    n_forgotten = timeline.starts.size if memory is None else memory.first
    axis, schema = predictor.axis, state.training.schema
    span, old_span = axis.event_span(new.schema), axis.event_span(schema)
    are_later = span is not None and old_span is not None and span[0] > old_span[1]
    if are_later or not np.isin(new.starts, timeline.starts[:n_forgotten]).any():
        return predictor
    coords, values = cells_in_held_bins(state, new)
    totals = np.bincount(coords[:, -1], values, timeline.starts.size)
    # They may be other events than the model's, such as those of one sender.
    are_own = (2 * totals >= np.nan_to_num(timeline.totals)) & (timeline.sizes > 0)
    is_kept = are_own[coords[:, -1]] & (coords[:, -1] < n_forgotten)
    coords, values = coords[is_kept], values[is_kept]
    if memory is not None:
        coords, values = np.vstack([coords, memory.coords]), np.append(values, memory.values)
    return Predictor(state, axis, Memory(coords.astype(np.int32), values, n_forgotten))
