"""The tables, files or tensor of new events, read with a model's options.

Of the options that the model was fitted with:

- The modes, `count`, `split`, `tz` and `min_count` apply as they did. `names` serves for a table
  that has no header with the model's columns.
- `where` applies, so the logs need its columns. A log in which no row meets it is an empty one.
- `distinct` applies within each time bin. So `update` refuses a bin that the model has recorded,
  even with `late`; and without times, any cell whose labels it has. Where time is only a cycle, new
  events and forecasts are refused.
- The spelling of dates serves where it fits. Other spellings are read as in a first file, except
  that 03/04/2024 follows the model's order of day and month. A file that shows only the other order
  is read in that, with a warning.
- `start` leaves out earlier rows, with a warning, unless the log has no others.
- `end` leaves out later rows, with a warning, only of the log that was fitted: one whose first and
  last event before that time are the model's.

A caller's own `start` replaces both of the fit's bounds, and a caller's `end` the fit's.
"""

from __future__ import annotations

import os
import re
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
    Count,
    Counting,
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
    is_frame,
    matching_columns,
    open_frame,
    open_input,
    plural,
    quoted,
    rows_outside,
    source_name,
    wanted_columns,
    warn,
)

_FAR = 60 * DAY
_USUAL_BINS = 100_000  # Before more bins are made, the dates are checked for far-off ones.
_READING_OPTION = re.compile(
    r"\b(date_format|bad_dates|missing|decimal|format|encoding|quotes|names|sheet|max_line)="
)


@dataclass(frozen=True)
class OpenLogs:
    """Open files, and options of `read` that replace the model's."""

    files: Input
    options: Mapping[str, Any] = field(default_factory=dict)


def longest_silence(state: ModelState, axis: TimeAxis) -> int:
    """The longest time without events that is believed unasked: 60 days, or the model's span."""
    return max(_FAR, axis.end(state.held_bins) - int(state.held_bins[0]))


def check_distinct_has_bins(state: ModelState) -> None:
    """Refuse to expect anything of one period from the distinct values of all periods together."""
    schema, axis = state.training.schema, state.time_axis
    if schema and schema.distinct and axis and axis.cycles:
        raise InvalidDataError(
            f"The model counts distinct values by {' and '.join(axis.cycles)}, over the whole of "
            f"its log, so it cannot say how many one {axis.grain} should have. Fit it with the "
            f"mode {quoted(str(axis.spec))}."
        )


class EventSource:
    """A table, one or more paths, `OpenLogs` or a tensor; and the time from `start` to `end`.

    Unless `start` is given, the fit's own `start` and `end` may leave out some of a table's events:
    see `count`. `n_left_out` is their number.
    """

    def __init__(self, state: ModelState, events: Any, start: Any, end: Any) -> None:
        self._state = state
        self._events = open_frame(events) if is_frame(events) else events
        self._options = events.options if isinstance(events, OpenLogs) else {}
        given = {"start": start, "end": end}
        self.bounds = {name: check_time(name, t) for name, t in given.items() if t is not None}
        if self.bounds and state.time_axis is None:
            raise ValueError(f"{next(iter(self.bounds))} applies to a model with a mode of times.")
        # These only leave out rows. Unlike the bounds, they do not say that silence counts.
        self._fitted_bounds: dict[str, pd.Timestamp] = {}
        self._specs: Sequence[ModeSpec] = ()
        self.n_left_out = 0.0

    def count(self, specs: Sequence[ModeSpec]) -> tuple[SparseTensor, bool]:
        """Return the events' tensor, and whether it was counted here, within the bounds.

        The fit's `end` applies only to the log that was fitted, so that later logs are read whole.
        Its `start` applies to any log that has events after it.
        """
        self._specs = specs
        for fitted in self._bounds_to_try():
            self._fitted_bounds = fitted
            with warnings.catch_warnings(record=True, action="always") as notes:
                counted = None
                with suppress(NoEventsError):
                    counted = self._count_with_few_bins()
            if counted and ("end" not in fitted or self._is_fitted_log(*counted)):
                for note in notes:
                    warn(str(note.message), note.category)
                self._warn_of_fitted_bounds()
                return counted
        self._fitted_bounds = {}
        return self._count_with_few_bins()

    def rows(self, specs: Sequence[ModeSpec]) -> Iterator[EventRows]:
        """Read the rows again. A tensor has none."""
        with self._opened(specs) as tables, suppress(NoEventsError):
            if not isinstance(tables, SparseTensor):
                count = self._count_column(specs, tables[0])
                yield from RowReader(tables, specs, count or False, self._event_options())

    def rows_outside(self, axis: TimeAxis, bounds: Mapping[str, pd.Timestamp]) -> RowsOutside:
        """Read the times again, to find the rows outside some bounds; of a tensor, the cells."""
        start, end = self._fitted_bounds.get("start"), self._fitted_bounds.get("end")
        specs, options = self._specs, replace(self._event_options(), start=start, end=end)
        with warnings.catch_warnings(action="ignore"), self._opened(specs) as tables:
            if isinstance(tables, SparseTensor):
                names = [spec.name for spec in specs][: len(tables.shape)]
                mode = align_modes(tables.mode_names, names)[specs.index(axis.spec)]
                times = tables.labels[mode].take(tables.coords[:, mode])
                tables = [open_frame(pd.DataFrame({axis.column: times}))]
                specs, options = [axis.spec], EventOptions(tz=axis.zone)
            return rows_outside(tables, specs, options, axis.column, bounds)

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

    def _bounds_to_try(self) -> list[dict[str, pd.Timestamp]]:
        """The fit's `start` and `end`, and then its `start` alone, as far as they may apply."""
        axis = self._state.time_axis
        record = axis.record(self._state.training.schema) if axis else None
        if axis is None or record is None or "start" in self.bounds:
            return []
        fitted = {}
        for since, until in record.gaps:
            if since is None and until:
                fitted["start"] = pd.Timestamp(until)
            # An update may have carried the model past its end.
            elif until is None and since and axis.parse(record.last) < axis.parse(since):
                fitted["end"] = pd.Timestamp(since)
        tries = [fitted] if "end" in fitted and not self.bounds else []
        return [*tries, {"start": fitted["start"]}] if "start" in fitted else tries

    def _is_fitted_log(self, X: SparseTensor, is_table: bool) -> bool:
        """Whether its first and last event are the model's. A tensor is taken as it is."""
        axis, schema = self._state.time_axis, self._state.training.schema
        return not is_table or axis is None or axis.event_span(X._schema) == axis.event_span(schema)

    def _warn_of_fitted_bounds(self) -> None:
        if self.n_left_out:
            warn(
                f"Left out {self.n_left_out:,.12g} events by the fit's own "
                f"{' and '.join(self._fitted_bounds)}. For another time, give start=..."
            )

    def _count_with_few_bins(self) -> tuple[SparseTensor, bool]:
        """Count the events, but refuse far-off dates before they make many bins."""
        axis = self._state.time_axis
        if axis is None or len(self.bounds) == 2:
            return self._count()
        with suppress(TooManyBinsError):
            return self._count(_USUAL_BINS)
        held, silence = self._state.held_bins, longest_silence(self._state, axis)
        for bound, edge in ("end", int(held[-1]) + silence), ("start", int(held[0]) - silence):
            if bound not in self.bounds and self._rows_beyond(axis, bound, edge).n_outside:
                raise self.wrong_dates(axis, bound, edge)
        return self._count()

    def _count(self, max_bins: int | None = None) -> tuple[SparseTensor, bool]:
        specs, options = self._specs, self._event_options()
        if max_bins is not None:
            options = replace(options, max_bins=min(max_bins, options.max_bins))
        self.n_left_out = 0.0
        with self._saying_where_options_go(), self._opened(specs) as tables:
            if isinstance(tables, SparseTensor):
                return tables, False
            check_distinct_has_bins(self._state)
            count: Count = self._count_column(specs, tables[0]) or False
            counting = Counting(specs, count, options, source_name(each.name for each in tables))
            X = counting.tensor(tables, for_model=True)
        self.n_left_out = counting.counter.n_outside if self._fitted_bounds else 0.0
        return X, True

    @contextmanager
    def _saying_where_options_go(self) -> Iterator[None]:
        """A model's methods lack the options of reading that an error may give as its cure."""
        try:
            yield
        except InvalidDataError as error:
            if isinstance(self._events, OpenLogs) or not _READING_OPTION.search(str(error)):
                raise
            raise type(error)(
                f"{error} Such options are those of read() and from_events(): count the events "
                "there as the model's were, and pass that tensor."
            ) from None

    def _columns(self, specs: Sequence[ModeSpec]) -> list[str]:
        schema = self._state.training.schema
        counted = [schema.count] if schema and schema.count else []
        return [*(spec.column for spec in specs), *counted, *self._event_options().other_columns()]

    def _count_column(self, specs: Sequence[ModeSpec], table: Table) -> str | None:
        """The model's column of counts. For a model of a tensor, one that is named so."""
        schema = self._state.training.schema
        if schema is not None:
            return None if schema.distinct else schema.count
        has_count = matching_columns(table.columns, VALUE_COLUMN)
        return VALUE_COLUMN if has_count and VALUE_COLUMN not in self._columns(specs) else None

    def _event_options(self) -> EventOptions:
        """The options with which the model's own events were read, unless others are given."""
        schema, axis = self._state.training.schema, self._state.time_axis
        options: dict[str, Any] = {"tz": axis.zone if axis else None}
        options |= self._fitted_bounds | self.bounds
        if schema is None:
            return EventOptions(**{**options, **self._options})
        options |= {"missing": schema.missing, "bad_dates": schema.bad_dates}
        return EventOptions(**{**options, **self._options}).following(schema)

    @contextmanager
    def _opened(self, specs: Sequence[ModeSpec]) -> Iterator[list[Table] | SparseTensor]:
        events, schema = self._events, self._state.training.schema
        paths = events if isinstance(events, list | tuple) else [events]
        with ExitStack() as stack:
            if paths and all(isinstance(path, str | os.PathLike) for path in paths):
                events = OpenLogs(stack.enter_context(open_input(paths, FileOptions())))
            if isinstance(events, OpenLogs) and schema is not None:
                events.files.expect_events()
            if not isinstance(events, OpenLogs):
                yield [open_frame(events)] if is_frame(events) else as_tensor(events)
            elif events.files.holds_events:
                yield events.files.tables(wanted_columns(self._columns(specs)), schema)
            else:
                yield events.files.tensor(None, None, EventOptions())
