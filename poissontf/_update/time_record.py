"""What an updated model knows of its time bins: which were recorded, their sizes and cells."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import Memory, TimeAxis
from poissontf._events import NewEvents
from poissontf._forecast import (
    LEAST_SHARE,
    NEARLY_WHOLE,
    BinSizes,
    Predictor,
    Timeline,
    spanned_shares,
)
from poissontf._state import ModelState, Training
from poissontf._update.layout import Layout
from poissontf._wrong_dates import DateCheck
from sparse_io import EventSchema, plural, warn


def with_time_recorded(
    state: ModelState, new: NewEvents, layout: Layout, sizes: BinSizes, cells: tuple[Ints, Floats]
) -> Training:
    """Carry the model's record of time on to the bins of new `cells`, which lie on their axes."""
    training, timeline = state.training, Predictor.of(state).timeline
    axis, n_held = timeline.axis, timeline.starts.size
    coords, values = cells
    memory = training.memory or Memory.empty(coords.shape[1], n_held)
    totals = np.bincount(coords[:, new.time], values, new.starts.size).astype(np.float64)

    is_added = layout.is_added[layout.bins]
    scales = np.append(timeline.scales, timeline.scales_of(layout.starts[n_held:]))
    scales[layout.bins[is_added]] = (sizes.scales * sizes.working_shares)[is_added]
    recorded = np.append(timeline.recorded, np.zeros(layout.starts.size - n_held))
    skipped = np.arange(n_held, layout.bins[0])
    if skipped.size and values.size and "start" not in new.source.bounds:
        recorded[skipped] = _are_taken_as_empty(state, new, axis, layout.starts[skipped])
    recorded[layout.bins[is_added]] = _recorded_shares(timeline, new, totals, scales[layout.bins])[
        is_added
    ]
    for each in np.flatnonzero(~is_added & (recorded[layout.bins] < 1)).tolist():
        recorded[layout.bins[each]] = _with_late_events(timeline, new, each, totals[each])
    return replace(
        training,
        schema=_schema_up_to(new, axis, training.schema),
        memory=memory.with_cells(layout.coords_in_memory(coords), values),
        recorded=recorded,
        scales=scales,
    )


def _are_taken_as_empty(state: ModelState, new: NewEvents, axis: TimeAxis, starts: Ints) -> Flags:
    """Bins that the events skip are most likely a missed run, unless they are quiet ones."""
    is_empty = DateCheck(state, new, axis).are_usually_empty(starts)
    if not is_empty.all():
        warn(
            f"The events skip {plural(starts.size, 'bin')} after the model's last, which count as "
            "unrecorded. If that time really was silent, give "
            f'start="{axis.timestamp(starts[0]).isoformat()}".'
        )
    return is_empty


def _recorded_shares(timeline: Timeline, new: NewEvents, totals: Floats, scales: Floats) -> Floats:
    """The share of each of the events' bins that they cover. The last may still be open."""
    shares = np.minimum(new.coverage, timeline.axis.coverage(new.starts, new.schema))
    if totals.any() and "end" not in new.source.bounds:
        usual = timeline.usual_rate(new.starts[-1]) * scales[-1]
        reach = timeline.open_share(new.starts, new.schema, totals[-1], usual)
        if reach < 1:
            shares[-1] = max(shares[-1] + reach - 1, LEAST_SHARE)
    return shares


def _with_late_events(timeline: Timeline, new: NewEvents, each: int, added: float) -> float:
    """The recorded share of a bin that was not whole, once one of the events' bins adds to it."""
    position = int(np.searchsorted(timeline.starts, new.starts[each]))
    before = float(timeline.recorded[position])
    if len(new.source.bounds) == 2:
        return min(1.0, before + new.coverage[each])
    if not added:
        return before
    # A few stray rows say nothing of the time between them.
    spanned = spanned_shares(timeline.axis, new.starts, new.schema)[each]
    usual = timeline.usual_rate(new.starts[each]) * timeline.scales[position]
    share = min(1.0, before + (spanned if added > spanned * usual / 4 else 0.0))
    total = np.nan_to_num(timeline.totals[position]) + added
    is_partial = timeline.is_nearer_to_share(total, usual, share) or (
        np.isnan(usual) and share < NEARLY_WHOLE
    )
    return max(share, LEAST_SHARE) if is_partial else 1.0


def _schema_up_to(new: NewEvents, axis: TimeAxis, schema: EventSchema | None) -> EventSchema | None:
    """Record the time of the last event."""
    record, span = axis.record(schema), axis.event_span(schema)
    if schema is None or record is None or span is None:
        return schema
    new_record = axis.record(new.schema)
    last = max([span[1], new.starts[-1], *(axis.event_span(new.schema) or ())])
    step = math.gcd(record.step, new_record.step if new_record else 0)
    record = replace(record, last=axis.timestamp(last).isoformat(), step=step)
    return schema.with_time_column(record)
