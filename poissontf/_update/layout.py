"""Where new events go in a model's modes, and the record of time that it then has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis, usual_exposure
from poissontf._events import NewEvents
from poissontf._forecast import BinHistory
from poissontf._state import ModelState
from sparse_io import EventSchema, InvalidDataError


class Layout:
    """The labels of an updated model, and the way from the axes of new events to its modes.

    Attributes
    ----------
    labels
        The model's labels and the new ones.
    added_bins
        The starts of the time bins that it gains, those that the events skip included.
    """

    def __init__(self, state: ModelState, new: NewEvents) -> None:
        self._new = new
        self._exposure = state.training.exposure
        self.labels = new.labels_by_mode(state)
        self.added_bins = np.zeros(0, np.int64)
        self._time_rows: dict[int, Ints] = {}  # For each time mode, each new bin's position in it.
        axis = new.time_axis
        if axis is None:
            if state.time_axis is not None:
                raise InvalidDataError(
                    "update needs the events' times, not their phases. Pass their table."
                )
            return
        _check_bins_are_later(state, new, axis)
        self.added_bins = axis.bins(int(state.held_bins[-1]), int(new.starts[-1]))[1:]
        if axis.cycles:
            self._time_rows = dict(zip(axis.modes, axis.phases(new.starts), strict=True))
        else:
            starts = np.append(state.held_bins, self.added_bins)
            self.labels[axis.modes[0]] = axis.labels(starts)
            self._time_rows = {axis.modes[0]: np.searchsorted(starts, new.starts)}

    def coords_by_mode(self, coords: Ints) -> Ints:
        """Turn coordinates on the axes into those in the modes."""
        columns = []
        for mode in range(len(self.labels)):
            column = coords[:, self._axis_of(mode)]
            columns.append(self._time_rows[mode][column] if mode in self._time_rows else column)
        return np.column_stack(columns)

    def events_by_mode(self, by_axis: list[Floats]) -> list[Floats]:
        """Turn events by label and component on the axes into those in the modes."""
        by_mode = [by_axis[self._axis_of(mode)] for mode in range(len(self.labels))]
        for mode, rows in self._time_rows.items():
            summed = np.zeros((len(self.labels[mode]), by_mode[mode].shape[1]))
            np.add.at(summed, rows, by_mode[mode])
            by_mode[mode] = summed
        return by_mode

    def padded(self, by_mode: Sequence[Floats]) -> list[Floats]:
        """Extend the old model's arrays with zeros for the new labels."""
        return [
            np.concatenate([old, np.zeros((len(index) - len(old), *old.shape[1:]))])
            for old, index in zip(by_mode, self.labels, strict=True)
        ]

    def exposure(self) -> list[Floats | None]:
        """The old exposures, and their mode's usual one for new labels."""
        return [
            None if old is None else np.append(old, [usual_exposure(old)] * (len(index) - old.size))
            for old, index in zip(self._exposure, self.labels, strict=False)
        ]

    def _axis_of(self, mode: int) -> int:
        time = self._new.time
        return time if time is not None and mode in self._time_rows else self._new.modes.index(mode)


def updated_schema(state: ModelState, new: NewEvents, skips_busy_bins: bool) -> EventSchema | None:
    """Record the time of the last event, and the times that went unrecorded."""
    schema, axis = state.training.schema, new.time_axis
    record = axis.record(schema) if axis else None
    if schema is None or axis is None or record is None:
        return schema

    def text(micros: int) -> str:
        return axis.timestamp(micros).isoformat()

    model_end = text(axis.end(state.held_bins))
    gaps: list[tuple[str | None, str | None]]
    gaps = [(since, until or model_end) for since, until in record.gaps]
    had_end = not all(until for _, until in record.gaps)
    if not axis.cycles and not had_end:
        recorded = BinHistory.of_model(state, axis).recorded[-1]
        if recorded < axis.coverage(state.held_bins[-1:], schema)[0]:  # The log ended early.
            gaps.append((text(axis.events_end(schema)), model_end))
    if skips_busy_bins or not new.values.size:
        gaps.append((model_end, text(new.starts[0])))
    new_record = axis.record(new.schema)
    if not new.values.size:  # Then counting has left no record of the bounds.
        gaps.append((text(axis.end(new.starts)), ""))
    elif new_record is not None:
        gaps += [(since or model_end, until) for since, until in new_record.gaps]
    gaps = [(a, b) for a, b in gaps if not (a and b) or pd.Timestamp(a) < pd.Timestamp(b)]

    last = max([new.starts[-1], *(axis.event_span(new.schema) or ())])
    step = math.gcd(record.step, new_record.step if new_record else 0)
    record = replace(record, last=text(last), gaps=tuple(gaps), step=step)
    times = (record if each.column == axis.column else each for each in schema.times)
    return replace(schema, times=tuple(times))


def _check_bins_are_later(state: ModelState, new: NewEvents, axis: TimeAxis) -> None:
    used = new.coords[:, new.time]
    first, last_held = new.starts[used.min() if used.size else 0], state.held_bins[-1]
    if first > last_held:
        return
    is_unrecorded = axis.coverage(np.array([first]), state.training.schema)[0] == 0
    remark = ", which went unrecorded but cannot be filled in" if is_unrecorded else ""
    raise InvalidDataError(
        f"The model already holds the bins up to that of {axis.timestamp(last_held)}, and the "
        f"events begin in that of {axis.timestamp(first)}{remark}. Nothing was added. Pass only "
        "later events, or fit again; if a wrong date stretched the model, with an end that leaves "
        "it out."
    )
