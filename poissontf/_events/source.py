"""The tables, files or tensor of new events, read with a model's options."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from poissontf._data import TimeAxis, align_modes
from poissontf._state import ModelState
from sparse_io import (
    DAY,
    VALUE_COLUMN,
    EventOptions,
    EventRows,
    FileOptions,
    Input,
    InvalidDataError,
    ModeSpec,
    NoEventsError,
    RowReader,
    RowsOutside,
    SparseTensor,
    Table,
    TooManyBinsError,
    as_tensor,
    check_time,
    count_events,
    is_frame,
    matching_columns,
    open_frame,
    open_input,
    plural,
    rows_outside,
    wanted_columns,
)

_FAR = 60 * DAY
_USUAL_BINS = 100_000  # Before more bins are made, the dates are checked for far-off ones.


@dataclass(frozen=True)
class OpenLogs:
    """Open files, and options of `read` that replace the model's."""

    files: Input
    options: Mapping[str, Any] = field(default_factory=dict)


def longest_silence(state: ModelState, axis: TimeAxis) -> int:
    """The longest time without events that is believed unasked: 60 days, or the model's span."""
    return max(_FAR, axis.end(state.held_bins) - int(state.held_bins[0]))


class EventSource:
    """A table, one or more paths, `OpenLogs` or a tensor; and the time from `start` to `end`."""

    def __init__(self, state: ModelState, events: Any, start: Any, end: Any) -> None:
        self._state = state
        self._events = events
        self._options = events.options if isinstance(events, OpenLogs) else {}
        self._can_reread = not hasattr(events, "read_next_batch")
        given = {"start": start, "end": end}
        self.bounds = {name: check_time(name, t) for name, t in given.items() if t is not None}
        if self.bounds and state.time_axis is None:
            raise ValueError(f"{next(iter(self.bounds))} applies to a model with a mode of times.")

    def count(self, specs: Sequence[ModeSpec]) -> tuple[SparseTensor, bool]:
        """Return the events' tensor, and whether it was counted here, within the bounds."""
        axis = self._state.time_axis
        if axis is None or len(self.bounds) == 2 or not self._can_reread:
            return self._count(specs)
        try:
            return self._count(specs, _USUAL_BINS)
        except TooManyBinsError:
            pass
        held, silence = self._state.held_bins, longest_silence(self._state, axis)
        for bound, edge in ("end", int(held[-1]) + silence), ("start", int(held[0]) - silence):
            if bound not in self.bounds and self._rows_beyond(axis, bound, edge).n_outside:
                raise self.wrong_dates(axis, bound, edge)
        return self._count(specs)

    def rows(self, specs: Sequence[ModeSpec]) -> Iterator[EventRows]:
        """Read the rows again. A tensor has none, and a stream none left."""
        if not self._can_reread:
            return
        with self._opened(self._columns(specs)) as tables, suppress(NoEventsError):
            if not isinstance(tables, SparseTensor):
                count = self._count_column(specs, tables[0])
                yield from RowReader(tables, specs, count or False, self._event_options())

    def rows_outside(self, axis: TimeAxis, bounds: Mapping[str, pd.Timestamp]) -> RowsOutside:
        """Read the times again, to find the rows outside some bounds; of a tensor, the cells."""
        schema, names = self._state.training.schema, list(self._state.mode_names)
        reader = self._event_options().date_reader(axis.column, [axis.column])
        columns = [spec.column for spec in schema.modes] if schema else names
        with warnings.catch_warnings(action="ignore"), self._opened(columns) as tables:
            if isinstance(tables, SparseTensor):
                names = [name for mode, name in enumerate(names) if mode not in axis.modes[1:]]
                names[axis.modes[0]] = axis.column
                mode = align_modes(tables.mode_names, names)[axis.modes[0]]
                times = tables.labels[mode].take(tables.coords[:, mode])
                tables = [open_frame(pd.DataFrame({axis.column: times}))]
            return rows_outside(tables, reader, bounds.get("start"), bounds.get("end"))

    def wrong_dates(
        self,
        axis: TimeAxis,
        bound: str,
        edge: int,
        limit: int | None = None,
        are_all: bool = False,
    ) -> InvalidDataError:
        """Make the error for the rows beyond `edge`, on the side of `bound`: "start" or "end".

        That bound would cover them at `limit`, if it is known. `are_all` says that no row would be
        left without them.
        """

        def setting(micros: int) -> str:
            return f'{bound}="{axis.timestamp(micros).isoformat().removesuffix("T00:00:00")}"'

        found = self._rows_beyond(axis, bound, edge)
        rows = "some rows"
        if found.first:
            rows = f"{plural(found.n_outside, 'row')} (first: {found.first})"
        side = "after" if bound == "end" else "before"
        others = "model" if are_all else "rest"
        leave_out = f"{bound}=..." if limit is None else setting(edge)
        cover = f"{bound}=... to cover them" if limit is None else setting(limit)
        if_wrong = (
            "correct them" if are_all else f"correct them, or leave them out with {leave_out}"
        )
        return InvalidDataError(
            f"Column {axis.column!r} is long {side} the {others} in {rows}. "
            f"If those times are wrong, {if_wrong}. If they are right, and so is the silence, "
            f"give {cover}."
        )

    def _rows_beyond(self, axis: TimeAxis, bound: str, edge: int) -> RowsOutside:
        return self.rows_outside(axis, {bound: axis.timestamp(edge)})

    def _count(
        self, specs: Sequence[ModeSpec], max_bins: int | None = None
    ) -> tuple[SparseTensor, bool]:
        options = self._event_options()
        if max_bins is not None:
            options = replace(options, max_bins=min(max_bins, options.max_bins))
        with self._opened(self._columns(specs)) as tables:
            if isinstance(tables, SparseTensor):
                return tables, False
            count = self._count_column(specs, tables[0])
            return count_events(tables, specs, count, options, for_model=True), True

    def _columns(self, specs: Sequence[ModeSpec]) -> list[str]:
        schema = self._state.training.schema
        counted = [schema.count] if schema and schema.count else []
        return [*(spec.column for spec in specs), *counted]

    def _count_column(self, specs: Sequence[ModeSpec], table: Table) -> str | None:
        """The model's column of counts. For a model of a tensor, one that is named so."""
        schema = self._state.training.schema
        if schema is not None:
            return schema.count
        has_count = matching_columns(table.columns, VALUE_COLUMN)
        return VALUE_COLUMN if has_count and VALUE_COLUMN not in self._columns(specs) else None

    def _event_options(self) -> EventOptions:
        """The options with which the model's own events were read, unless others are given."""
        schema, axis = self._state.training.schema, self._state.time_axis
        options: dict[str, Any] = {"tz": axis.zone if axis else None}
        if schema is None:
            return EventOptions(**{**options, **self.bounds, **self._options})
        options |= {"missing": schema.missing, "bad_dates": schema.bad_dates}
        return EventOptions(**{**options, **self.bounds, **self._options}).following(schema)

    @contextmanager
    def _opened(self, columns: Sequence[str]) -> Iterator[list[Table] | SparseTensor]:
        events = self._events
        paths = events if isinstance(events, list | tuple) else [events]
        with ExitStack() as stack:
            if paths and all(isinstance(path, str | os.PathLike) for path in paths):
                events = OpenLogs(stack.enter_context(open_input(paths, FileOptions())))
            if not isinstance(events, OpenLogs):
                yield [open_frame(events)] if is_frame(events) else as_tensor(events)
            elif events.files.holds_events:
                yield events.files.tables(wanted_columns(columns))
            else:
                yield events.files.tensor(None, None, EventOptions())
