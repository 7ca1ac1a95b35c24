"""One pass over rows of events: check each batch, bin its values and add it to the tally."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints, Mask
from sparse_io._errors import AllDroppedError, InvalidDataError, NoEventsError, warn
from sparse_io._events.bad_rows import BadRows, Problem
from sparse_io._events.options import EventOptions
from sparse_io._events.tally import Tally
from sparse_io._modes import grouping
from sparse_io._schema import DAY, ModeSpec, TimeColumn
from sparse_io._tables import NO_NUMBER, Batch, Column, NumberReader
from sparse_io._times import DateReader, Timeline, precision, timebins, zones

# Takes a column's name, its bad rows, what is wrong, and the cure; or None to drop the rows.
Reject = Callable[[str, Mask, str, str | None], None]

_NO_DATE = "is not a date"
_NEGATIVE_CURE = "Counts must be >= 0: correct or remove those rows."


class CheckedRows(NamedTuple):
    """The rows of a batch that are events, which `keep` marks there.

    `modes` has a column for each mode, in which a time is the start of its bin or its position in
    a cycle. `times` has the columns of times, whose values are microseconds. `values` is the
    column whose distinct values are counted, if there is one.
    """

    keep: Mask
    modes: list[Column]
    times: dict[str, Column]
    counts: Floats
    values: Column | None = None


class EventCounter:
    """Counts batches that hold the columns in `names`, in that order.

    `source` is what messages call the tables. With `is_signed`, counts may be negative.
    `n_outside` is the number of events before `start` or from `end` on.
    """

    def __init__(
        self,
        specs: Sequence[ModeSpec],
        count: str | None,
        options: EventOptions,
        source: str,
        is_signed: bool,
    ) -> None:
        if count in [spec.column for spec in specs]:
            raise InvalidDataError(f"Column {count!r} cannot be both a mode and the count.")
        self._specs, self._count, self._options = specs, count, options
        self._source, self._is_signed, self._window = source, is_signed, options.window(specs)
        counted = [] if count is None else [count]
        read = [*(spec.column for spec in specs), *filter(None, [options.distinct_column])]
        self.names = list(dict.fromkeys([*read, *counted]))
        finer = {spec.column for spec in specs if spec.is_time and spec.grain != "year"}
        times = list(dict.fromkeys(spec.column for spec in specs if spec.is_time))
        self.dates = {name: options.date_reader(name, times, name not in finer) for name in times}
        binned = [spec.column for spec in specs if spec.bins and not spec.is_network]
        self.numbers = {name: NumberReader(options.decimal) for name in binned + counted}
        # These see only the present table, which must show its decimal mark by itself.
        self._in_table = {name: NumberReader(options.decimal) for name in self.numbers}
        self.tally = Tally()
        self.uncategorical: set[str] = set()
        self.with_missing: set[str] = set()
        self.first_count: float | None = None
        self._bad_rows = BadRows()
        units = {spec.column: timebins.days_in(spec.grain) for spec in specs if spec.grain}
        self._timelines = {name: Timeline(units.get(name, 1.0)) for name in self.dates}
        self._n_rows = 0
        self.n_outside = 0.0

    def infer_formats(self, batch: Batch) -> bool:
        """Find the formats of dates and numbers from a batch. False if one is still ambiguous."""
        columns = dict(zip(self.names, batch.columns, strict=True))
        for name, dates in self.dates.items():
            dates.infer_column(columns[name])
        for name, numbers in self.numbers.items():
            numbers.infer_format(columns[name])
        return not self.is_ambiguous

    def infer_from_left_out(self, batch: Batch) -> bool:
        """Settle what is ambiguous by this table's rows that are not counted. True if it does."""
        columns = dict(zip(self.names, batch.columns, strict=False))
        for name, dates in self.dates.items():
            if dates.ambiguous is not None:
                with suppress(InvalidDataError):
                    dates.infer_column(columns[name])
                dates.order.confirm()
        for name, numbers in self.numbers.items():
            if numbers.ambiguous is not None:
                numbers.infer_format(columns[name])
                self._in_table[name].infer_format(columns[name])
        return not self.is_ambiguous

    @property
    def is_ambiguous(self) -> bool:
        """Whether some date or number can still be read in two ways."""
        readers: list[DateReader | NumberReader] = [*self.dates.values(), *self.numbers.values()]
        return any(reader.ambiguous is not None for reader in readers)

    def refuse_ambiguous(self, table: str) -> None:
        """Refuse the formats that are still ambiguous after all rows of a table."""
        for dates in self.dates.values():
            if dates.ambiguous is not None:
                raise dates.ambiguity(table)
        for name, numbers in self.numbers.items():
            numbers.check(f"column {name!r} of {table}")

    def add(self, batch: Batch) -> None:
        """Count a batch."""
        if rows := self.check(batch):
            values = [] if rows.values is None else [rows.values]
            self.tally.add([*rows.modes, *values], rows.counts)

    def check(self, batch: Batch) -> CheckedRows | None:
        """Read a batch's events, if it has any, and note its bad rows for `finish`."""
        columns = dict(zip(self.names, batch.columns, strict=True))
        keep = np.ones(len(batch.columns[0].codes), dtype=np.bool_)
        self._n_rows += batch.count_rows(keep)

        def reject(name: str, rows: Mask, problem: str, cure: str | None) -> None:
            # A dropped row is reported once, whatever else is wrong with it.
            rows = rows if cure else rows & keep
            for_all = _cure_for_all(self.dates[name]) if problem == _NO_DATE else None
            self._bad_rows.add(Problem(name, problem, cure, for_all), rows, columns[name], batch)
            keep[rows] = False

        if not keep.size:
            return None
        for name, numbers in self._in_table.items():
            numbers.infer_format(columns[name])
        if self._count is not None and self._options.missing == "drop":
            columns[self._count] = columns[self._count].without(NO_NUMBER)
        for name in self.names:
            if self._options.missing != "keep" or name in self.dates or name == self._count:
                reject(name, columns[name].codes < 0, "is empty", self._cure_for_empty(name))
        micros = {name: self._read_times(name, columns[name], keep, reject) for name in self.dates}
        is_outside = self._reject_outside(columns, micros, keep, reject) if self._window else None
        modes = [
            self._grouped(spec, columns[spec.column], reject) if spec.bins else columns[spec.column]
            for spec in self._specs
        ]
        counts: Floats = np.broadcast_to(1.0, keep.shape)
        if self._count is not None:
            counts = self._read_counts(self._count, columns[self._count], reject)
        if is_outside is not None:
            self.n_outside += float(np.nansum(counts[is_outside]))
        if not keep.all():
            modes, counts = [column.take(keep) for column in modes], counts[keep]
        if not counts.size:
            return None
        checked, distinct = (
            self._checked(keep, modes, micros, counts),
            self._options.distinct_column,
        )
        return checked._replace(values=columns[distinct].take(keep)) if distinct else checked

    def end_table(self, table: str) -> None:
        """Refuse formats that only other tables have shown: each table may have its own."""
        for dates in self.dates.values():
            dates.order.end_table(table)
        for name, numbers in self._in_table.items():
            numbers.check(f"column {name!r} of {table}")
            self._in_table[name] = NumberReader(self._options.decimal)

    def take_tally(self, suffix: str) -> Tally:
        """Hand over the tally, which leaves this small. `suffix` is added to bad rows' places."""
        self._bad_rows.locate_now(suffix)
        tally, self.tally = self.tally, Tally()
        return tally

    def adopt_format(self, other: EventCounter) -> bool:
        """Use the formats that another counter found. True if it has read as this one would."""
        agree = [reader.adopt_format(other.dates[name]) for name, reader in self.dates.items()]
        agree += [reader.adopt_format(other.numbers[name]) for name, reader in self.numbers.items()]
        return all(agree)

    def merge(self, later: EventCounter) -> None:
        """Add what a counter of later rows knows, except for its tally."""
        self._bad_rows.merge(later._bad_rows)
        self._n_rows += later._n_rows
        self.uncategorical |= later.uncategorical
        self.with_missing |= later.with_missing
        if self.first_count is None:
            self.first_count = later.first_count
        for name, reader in self.dates.items():
            reader.merge(later.dates[name])
            self._timelines[name].merge(later._timelines[name])
        for name, numbers in self._in_table.items():
            numbers.adopt_format(later._in_table[name])

    def finish(self, for_model: bool = False) -> None:
        """Raise or warn about what the rows held. `for_model` says that a model set the modes."""
        self._bad_rows.report(self._n_rows)
        if self.first_count is None:
            problem = f"There are no events in {self._source}"
            if self._n_rows:
                raise AllDroppedError(f"{problem}: every row was dropped.")
            raise NoEventsError(f"{problem}: it has no rows.")
        for name, reader in self.dates.items():
            reader.order.check_borrowed(self._timelines[name].days)
        for spec in self._specs:
            if spec.grain and self._count_bins(spec.column, spec.grain) > self._options.max_bins:
                continue  # That is refused with the labels, and a wrong date is the likely cause.
            if spec.is_time:
                check = precision.check_new_events if for_model else precision.check_mode
                check(spec, self.dates[spec.column], self._timelines[spec.column])
            elif not for_model:
                self._check_edges(spec)
        for reader in self.dates.values():
            for note in reader.notes():
                warn(note)

    def warn_of_outliers(self) -> None:
        """Warn of far-off times that would stretch a mode of the tensor."""
        for spec in self._specs:
            if spec.grain:
                self._warn_of_outliers(spec.column, spec.grain)

    def times(self) -> tuple[TimeColumn, ...]:
        """How each column of times was read."""
        records = []
        for name, reader in self.dates.items():
            timeline, gaps = self._timelines[name], tuple(self._gaps(name))
            record = reader.record(timeline.span(reader.zone))
            records.append(replace(record, gaps=gaps, step=timeline.step))
        return tuple(records)

    def _check_edges(self, spec: ModeSpec) -> None:
        bins = spec.bins or ""
        if re.fullmatch("[0-9]+,[0-9]+", bins) and self.numbers[spec.column].decimal == ",":
            raise InvalidDataError(
                f"Column {spec.column!r} has decimal commas, so the mode {str(spec)!r} may give a "
                f"width or two edges. Write a width as {bins.replace(',', '.')}, and two edges "
                f"as {bins}.0."
            )

    def _window_of(self, name: str) -> dict[str, pd.Timestamp] | None:
        """`start` and `end`, where given; None for a column that they cannot bound."""
        return self._window if name == self._bounded_column() else None

    def _bounded_column(self) -> str:
        with_bins = [spec.column for spec in self._specs if spec.grain]
        return [*with_bins, *self.dates][0]

    def _gaps(self, name: str) -> Iterator[tuple[str | None, str | None]]:
        reader, window = self.dates[name], self._window_of(name) or {}

        def iso(micros: int) -> str:
            return zones.to_index(np.array([micros]), reader.zone)[0].isoformat()

        if "start" in window:
            yield None, iso(reader.in_micros(window["start"]))
        for wall in self._timelines[name].gaps():
            low, high = wall if reader.zone is None else zones.to_instants(wall, reader.zone)[0]
            yield iso(low), iso(high)
        if "end" in window:
            yield iso(reader.in_micros(window["end"])), None

    def _count_bins(self, name: str, grain: str) -> int:
        first, last = self._timelines[name].span(self.dates[name].zone).tz_localize(None).to_numpy()
        return timebins.count_bins(first, last, grain)

    def _warn_of_outliers(self, name: str, grain: str) -> None:
        """Warn if a few far-off times make most of a mode's bins, on a side that was left open."""
        timeline, window = self._timelines[name], self._window_of(name)
        main, span = timeline.main_span(), timeline.span(self.dates[name].zone)
        if window and "start" in window:
            main = main._replace(n_before=0)
        if window and "end" in window:
            main = main._replace(n_after=0)
        first, last = span.tz_localize(None).to_numpy()
        n_bins = timebins.count_bins(first, last, grain)
        if main.n_before:
            first = main.first
        if main.n_after:
            last = main.last + np.timedelta64(DAY - 1, "us")
        n_kept = timebins.count_bins(first, last, grain)
        if 2 * n_kept < n_bins <= self._options.max_bins:  # Above that limit, an error says so.
            bounds = " and ".join(f'{option}="{day}"' for option, day in main.window().items())
            cure = "correct or remove them" if window is None else f"leave them out with {bounds}"
            outliers = ", and ".join(main.describe_outliers(span))
            warn(
                f"Column {name!r} has {outliers}. That stretches its mode "
                f"to {n_bins:,} bins, most of them empty. If those rows are wrong, {cure}."
            )

    def _read_times(self, name: str, column: Column, keep: Mask, reject: Reject) -> Ints:
        reader = self.dates[name]
        rows = np.bincount(column.codes[keep], minlength=len(column.distinct))
        micros, is_date = reader.read_column(column, rows)
        reject(name, column.per_row(~is_date, False), _NO_DATE, self._cure_for(reader))
        return micros

    def _reject_outside(
        self, columns: dict[str, Column], micros: dict[str, Ints], keep: Mask, reject: Reject
    ) -> Mask:
        """Drop the rows before `start` and from `end` on, and return them."""
        name, was_kept = self._bounded_column(), keep.copy()
        for option, time in self._window.items() if keep.any() else ():
            is_before = micros[name] < self.dates[name].in_micros(time)
            if option == "start":
                is_outside, problem = is_before, f"is before the start, {time}"
            else:
                is_outside, problem = ~is_before, f"is from the end, {time}"
            reject(name, columns[name].per_row(is_outside, False), problem, None)
        return was_kept & ~keep

    def _grouped(self, spec: ModeSpec, column: Column, reject: Reject) -> Column:
        groups = grouping.group(column, spec, self.numbers.get(spec.column, NumberReader(None)))
        cure = 'Correct those rows, or drop them with missing="drop".'
        reject(
            spec.column,
            (groups.codes < 0) & (column.codes >= 0),
            "is not an IP address" if spec.is_network else "is not a finite number",
            None if self._options.missing == "drop" else cure,
        )
        return groups

    def _read_counts(self, name: str, column: Column, reject: Reject) -> Floats:
        reader = self.numbers[name]
        counts = column.per_row(reader.read(column), 0.0)
        mark = column.decimal or reader.decimal or "."
        cure = f"Write counts as 1234 or 0{mark}5, without units, or remove those rows."
        reject(name, ~np.isfinite(counts), "is not a finite number", cure)
        if not self._is_signed:
            reject(name, (counts < 0) & np.isfinite(counts), "is negative", _NEGATIVE_CURE)
        return counts

    def _checked(
        self, keep: Mask, modes: list[Column], micros: dict[str, Ints], counts: Floats
    ) -> CheckedRows:
        if self.first_count is None:
            self.first_count = float(counts[0])
        times = {spec.column: modes[k] for k, spec in enumerate(self._specs) if spec.is_time}
        for name, column in times.items():
            rows = np.bincount(column.codes, minlength=len(column.distinct))
            self._timelines[name].add(micros[name][rows > 0], rows[rows > 0], self.dates[name].zone)
        for mode, (spec, column) in enumerate(zip(self._specs, modes, strict=True)):
            if spec.is_time:
                modes[mode] = self._binned(spec, column, micros[spec.column])
                continue
            if not column.is_categorical:
                self.uncategorical.add(spec.column)
            if column.codes.min() < 0:
                self.with_missing.add(spec.column)
        exact = {name: Column(times[name].codes, pd.Index(micros[name])) for name in times}
        return CheckedRows(keep, modes, exact, counts)

    def _binned(self, spec: ModeSpec, column: Column, micros: Ints) -> Column:
        zone = self.dates[spec.column].zone
        if spec.grain:
            keys = timebins.bin_starts(micros, spec.grain, zone)
        else:
            keys = timebins.cycle_positions(micros, spec.cycle or "", zone)
        codes, distinct = pd.factorize(keys)
        return Column(codes[column.codes], pd.Index(distinct))

    def _cure_for_empty(self, name: str) -> str | None:
        if self._options.missing == "drop":
            return None
        if name == self._count:
            return 'Fill in those counts, or drop the rows with missing="drop".'
        if name not in self.dates:
            return (
                'Drop those rows with missing="drop", or give them a label of their own with '
                'missing="keep".'
            )
        if self._options.bad_dates == "drop":
            return None
        return 'An event without a time has no bin: drop those rows with bad_dates="drop".'

    def _cure_for(self, reader: DateReader) -> str | None:
        if self._options.bad_dates == "drop":
            return None
        return f'Drop those rows with bad_dates="drop", or {reader.cure()}.'


def _cure_for_all(reader: DateReader) -> str:
    return f"If they are times, {reader.cure()}."
