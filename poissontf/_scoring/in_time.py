"""New events against the forecasts for their time bins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import Memory
from poissontf._events import NewEvents, cycle_within_bins
from poissontf._forecast import WHOLE, Outlook, Predictor, read_bin_sizes, unobserved_in_bins
from poissontf._scoring.table import Comparison, Judgement, compare, judge_by_dispersion
from poissontf._state import ModelState
from sparse_io import InvalidDataError

_TINY = 1e-250


class TimedEvents:
    """New events in time bins, and what is expected of those.

    Two kinds of bin are only partly there: one with closed days, and a last one that is still
    *open*, as the log ends inside it. They expect their share by time. But events are not spread
    evenly over a bin, so only what is too much for the whole of it counts as an excess.

    Attributes
    ----------
    outlook
        The expected counts.
    coords, values
        The events outside the unobserved cells.
    """

    def __init__(self, state: ModelState, new: NewEvents, exposure: Any, closed: Any) -> None:
        own = Predictor.of(state)
        scales, open_shares = read_bin_sizes(state, own.timeline, new.starts, exposure, closed)
        sizes = scales * _covered_shares(own, new)
        self.outlook = Outlook(
            _with_own_events(own, new), new.labels_by_mode(state), new.starts, sizes
        )
        is_observed = ~self.outlook.unobserved.covers(new.coords)
        self.coords = new.coords[is_observed]
        self.values = new.values[is_observed]

        self._most = self.outlook.totals
        self._is_closed = open_shares < 1
        self._is_open = np.zeros(new.starts.size, np.bool_)
        expected = self._most * open_shares
        self._least = expected.copy()
        if self.values.size and "end" not in new.source.bounds:
            total = self.values[self.coords[:, new.time] == new.starts.size - 1].sum()
            share = _share_of_last_bin(own, new)
            if own.timeline.is_nearer_to_share(total, expected[-1], share):
                self._is_open[-1] = True
                expected[-1] *= share
                self._least[-1] = min(expected[-1], total)
        self.outlook = self.outlook.with_totals(expected)

    def compare(self, by: Sequence[int], with_empty: bool) -> Comparison:
        """List the rows. Those of single bins go part by part, so that each is forecast once."""
        outlook, coords, values = self.outlook, self.coords, self.values
        if outlook.time not in by or len(by) == 1:
            return compare(outlook, coords, values, by, with_empty)
        found = []
        for is_inside in outlook.parts():
            part = outlook.with_totals(outlook.totals * is_inside)
            cells = is_inside[coords[:, outlook.time]]
            found.append(compare(part, coords[cells], values[cells], by, with_empty))
        return Comparison(*map(np.concatenate, zip(*found, strict=True)))

    def judge(
        self, comparison: Comparison, by: Sequence[int], dispersion: float | None
    ) -> Judgement:
        """Find each row's tail: under the learnt spread or, if one is given, the dispersion."""
        outlook = self.outlook
        rows, observed, expected = comparison
        is_over = observed > expected
        means = expected.copy()
        if self._is_open.any() or self._is_closed.any():
            means[is_over] = self._means(self._most, comparison, by)[is_over]
            means[~is_over] = self._means(self._least, comparison, by)[~is_over]
        is_beyond = np.where(is_over, observed > means, observed < means)
        if dispersion is None:
            log_p, deviations = outlook.surprises(observed, means, rows, by, is_over)
            # A heavy tail hardly tells a huge error from a large one, but a ranking should.
            score = np.maximum(-log_p, deviations * is_beyond)
            judgement = Judgement(log_p, score, outlook.dispersion(by))
        else:
            means = np.where(is_beyond, means, observed)
            judgement = judge_by_dispersion(observed, np.maximum(means, _TINY), dispersion)

        is_plain_excess = is_over & is_beyond
        if outlook.time not in by:
            return judgement._replace(is_open_bin=self._is_open.any() & ~is_plain_excess)
        bins = rows[:, list(by).index(outlook.time)]
        return judgement._replace(
            is_closed=self._is_closed[bins] & is_over & ~is_plain_excess,
            is_open_bin=self._is_open[bins] & ~is_plain_excess,
        )

    def _means(self, totals: Floats, comparison: Comparison, by: Sequence[int]) -> Floats:
        """What the rows would expect if their bins had these totals. Most bins do have them."""
        outlook, (rows, _, expected) = self.outlook, comparison
        is_other = totals != outlook.totals
        cases = np.arange(len(rows))
        if outlook.time in by:
            cases = np.flatnonzero(is_other[rows[:, list(by).index(outlook.time)]])
        new, old = (outlook.with_totals(each * is_other) for each in (totals, outlook.totals))
        means = expected.copy()
        means[cases] += new.at(rows[cases], by) - old.at(rows[cases], by)
        return np.maximum(means, _TINY)


def _covered_shares(predictor: Predictor, new: NewEvents) -> Floats:
    """The share of each bin to score. Of the model's own events, it is what the model recorded."""
    axis, timeline, schema = predictor.axis, predictor.timeline, predictor.state.training.schema
    held = timeline.starts
    rows = pd.Index(held).get_indexer(pd.Index(new.starts))
    recorded = timeline.sizes / np.maximum(timeline.scales, _TINY)
    shares = np.where(rows >= 0, recorded[rows], 1.0)
    comes_late = (shares == 0) & (axis.coverage(new.starts, new.schema) > 0)
    shares[comes_late] = 1.0
    old_span, new_span = axis.event_span(schema), axis.event_span(new.schema)
    if old_span and new_span and new_span[1] > old_span[1] and held[-1] in new.starts:
        last = int(rows.argmax())  # The model saw only the beginning of this bin.
        if new_span[0] > old_span[1]:
            _check_bin_can_be_divided(predictor)
            seen_until = min(axis.events_end(schema), new_span[0])
            shares[last] = 1 - (seen_until - held[-1]) / (axis.end(held) - held[-1])
        elif timeline.recorded[-1] < WHOLE:
            shares[last] = 1.0
    return np.minimum(shares, new.coverage)


def _check_bin_can_be_divided(predictor: Predictor) -> None:
    cycle = cycle_within_bins(predictor.state, predictor.axis)
    if cycle:
        raise InvalidDataError(
            f"The events begin inside the model's last bin of {str(predictor.axis.spec)!r}, which "
            f"cannot be divided, as the model also has {cycle!r}. Begin with a whole bin."
        )


def _share_of_last_bin(predictor: Predictor, new: NewEvents) -> float:
    """The share of their last bin that the events reach through, of that which is to be scored."""
    axis, timeline = predictor.axis, predictor.timeline
    ends = axis.events_end(new.schema), axis.events_end(predictor.state.training.schema)
    if axis.event_span(new.schema) is None or ends[0] <= ends[1]:
        return 1.0
    return timeline.reach(new.starts, new.schema)


def _with_own_events(predictor: Predictor, new: NewEvents) -> Predictor:
    """Let the events stand in for the memory of the bins that the model holds but has forgotten."""
    state, timeline, memory = predictor.state, predictor.timeline, predictor.memory
    n_forgotten = timeline.starts.size if memory is None else memory.first
    rows = pd.Index(timeline.starts[:n_forgotten]).get_indexer(pd.Index(new.starts))
    span, old_span = (
        predictor.axis.event_span(each) for each in (new.schema, state.training.schema)
    )
    if not (rows >= 0).any() or (span and old_span and span[0] > old_span[1]):
        return predictor
    bins = new.coords[:, new.time]
    totals = np.bincount(bins, new.values, rows.size)
    # They may be other events than the model's, such as those of one sender.
    are_own = (rows >= 0) & ~(totals < timeline.totals[rows] / 2) & (timeline.sizes[rows] > 0)
    labels = new.label_coords(new.coords)
    is_kept = are_own[bins] & (labels < [state.shape[mode] for mode in state.label_axes]).all(
        axis=1
    )
    is_kept &= ~unobserved_in_bins(state, new.labels_by_mode(state), new.starts, new.modes).covers(
        new.coords
    )
    coords: Ints = np.c_[labels, rows[bins]][is_kept]
    values = new.values[is_kept]
    if memory is not None:
        coords, values = np.vstack([coords, memory.coords]), np.append(values, memory.values)
    return Predictor(state, predictor.axis, Memory(coords.astype(np.int32), values, n_forgotten))
