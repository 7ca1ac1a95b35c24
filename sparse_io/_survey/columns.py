"""What each column of some tables holds, from one pass in bounded memory."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError, warn
from sparse_io._events import EventOptions
from sparse_io._labels import as_numbers, as_text, is_text, union_labels
from sparse_io._modes import parse_address
from sparse_io._survey.unnamed import are_clock_times, are_contact_times, mostly_rise
from sparse_io._tables import Column, LabelList, Nested, Table, normalize_name
from sparse_io._times import MONTH_NAMES, DateReader, Timeline, are_clocks

ReadAgain = Callable[[], Iterator[Sequence[Column]]]

MOST_LABELS, MOST_COLUMNS = 200_000, 2000
_SAMPLE, _MOSTLY, _LONGEST_DATE = 1000, 0.9, 100
_MONTHS = "|".join(name[:3] for name in MONTH_NAMES)
# Quick to test, and true of every date that needs no pattern.
_MAY_BE_DATE = re.compile(rf"[0-9]([-/.t]|-?w)[0-9]|{_MONTHS}|^[-+.,\s0-9e]+$", re.I)
_TIME_NAME = re.compile(r"(^|[_.@])(ts|time|timestamp|date|datetime|epoch|when|created|at)($|[_.])")
_LAST_YEAR = 2100


def survey_columns(
    tables: Sequence[Table], options: EventOptions
) -> tuple[int, list[ColumnSurvey]]:
    """The number of rows, and the columns that all the tables have once."""
    name_counts = [Counter(map(normalize_name, table.columns)) for table in tables]
    names = [
        name
        for name in tables[0].columns
        if name and all(counts[normalize_name(name)] == 1 for counts in name_counts)
    ]
    if not names:
        raise InvalidDataError(
            f"{tables[0].name} has no column with a name of its own that the other files share. "
            "Give it a header row, or inspect the files one at a time."
        )
    if len(names) > MOST_COLUMNS:
        warn(f"Only the first {MOST_COLUMNS:,} of {len(names):,} columns are described.")
        names = names[:MOST_COLUMNS]

    def batches(names: Sequence[str]) -> Iterator[Sequence[Column]]:
        for table in tables:
            places = {normalize_name(name): position for position, name in enumerate(table.columns)}
            positions = [places[normalize_name(name)] for name in names]
            yield from (batch.columns for batch in table.batches(positions))

    is_unnamed = list(tables[0].columns) == [str(k + 1) for k in range(len(tables[0].columns))]
    surveys = [ColumnSurvey(name, options, partial(batches, [name]), is_unnamed) for name in names]
    n_rows = 0
    for columns in batches(names):
        n_rows += columns[0].codes.size
        for each, column in zip(surveys, columns, strict=True):
            each.add(column)
    return n_rows, surveys


class ColumnSurvey:
    """What one column holds. Labels are counted until there are `MOST_LABELS`, and times always."""

    def __init__(
        self, name: str, options: EventOptions, read_again: ReadAgain, is_unnamed: bool
    ) -> None:
        """With `is_unnamed` the table has no header, and `name` is a position."""
        self.name, self.is_unnamed, self.n_empty, self.is_partial = name, is_unnamed, 0, False
        self.labels: pd.Index[Any] = pd.Index([], dtype=object)
        self.counts: Floats = np.zeros(0)
        self.times: TimeSurvey | None = None
        self._options, self._read_again = options, read_again
        self._structure: str | None = None

    def add(self, column: Column) -> None:
        """Take in a batch."""
        column = column.only_used()
        rows = np.bincount(column.codes + np.int64(1), minlength=len(column.distinct) + 1)
        self.n_empty += int(rows[0])
        if column.distinct.empty:
            return
        for kind, structure in (LabelList, "list"), (Nested, "nested"):
            if column.holds(kind):
                self._structure = structure
        if self.labels.empty and self._structure is None:
            date_format = self._options.date_format_of(self.name)
            is_elapsed = self._looks_like_elapsed_seconds(column)
            if is_elapsed or self._looks_like_times(column, date_format):
                reader = DateReader(
                    self.name, "epoch_s" if is_elapsed else date_format, self._options.tz
                )
                self.times = TimeSurvey(reader, self._read_again, is_elapsed)
        if self.times:
            self.times.add(column, rows[1:])
        if not self.is_partial:
            self.labels, places = union_labels([self.labels, column.distinct])
            counts = np.append(self.counts, rows[1:])
            self.counts = np.bincount(np.concatenate(places), counts).astype(np.float64)
            self.is_partial = len(self.labels) > MOST_LABELS

    @cached_property
    def kind(self) -> str:
        """In the end: time, time of day, number, address, label, list, nested or empty."""
        if self._structure:
            return self._structure
        if self.times:
            return "time"
        if self.labels.empty:
            return "empty"
        if np.isfinite(self.numbers()).all():
            return "number"
        if are_clocks(self.labels):
            return "time of day"
        addresses = [parse_address(text) for text in as_text(self.labels[:_SAMPLE])]
        return "address" if addresses.count(None) < (1 - _MOSTLY) * len(addresses) else "label"

    def numbers(self) -> Floats:
        """Each label as a number, or NaN."""
        return as_numbers(self.labels, either_mark=True)

    def commonest(self, n: int) -> list[Any]:
        """The `n` labels of the most rows."""
        return self.labels.take(np.argsort(-self.counts, kind="stable")[:n]).tolist()

    def share_with(self, separator: str) -> float:
        """The share of the rows whose text holds a separator."""
        if not is_text(self.labels):
            return 0.0
        holds = np.asarray(self.labels.str.contains(separator, regex=False))
        return float(self.counts[holds].sum() / self.counts.sum())

    def _looks_like_elapsed_seconds(self, column: Column) -> bool:
        """Lists of contacts start with such times, and lists of edges have them after both ends."""
        if not self.is_unnamed or self.name == "2":
            return False
        numbers = column.per_row(as_numbers(column.distinct), np.nan)
        if self.name == "1":
            return are_contact_times(numbers) and not are_clock_times(numbers)
        return mostly_rise(numbers) and numbers.max() > _LAST_YEAR and not are_clock_times(numbers)

    def _looks_like_times(self, column: Column, date_format: str | None) -> bool:
        """Whether most values are dates. Numbers need a name such as "time", as ids look alike."""
        values = column.distinct[:: 1 + len(column.distinct) // _SAMPLE]
        if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) or column.date_format:
            return True
        texts = (text[:_LONGEST_DATE] for text in as_text(values))
        if date_format is None and not any(map(_MAY_BE_DATE.search, texts)):
            return False
        numbers = as_numbers(values, either_mark=True)
        is_named = _TIME_NAME.search(normalize_name(self.name))
        may_be_times = are_clock_times(numbers) if self.is_unnamed else is_named
        if np.isfinite(numbers).mean() > 0.5 and not may_be_times:
            return False
        reader = DateReader(self.name, date_format, "UTC")
        try:
            reader.infer_format(values)
        except InvalidDataError:
            return False
        try:
            return bool(reader.read(values)[1].mean() > 0.5)
        except InvalidDataError:  # They are dates, in two orders.
            return True


class TimeSurvey:
    """A column's times, by day. `error` says why they cannot be read, if they cannot.

    With `is_elapsed` they are seconds from an unknown start.
    """

    def __init__(self, reader: DateReader, read_again: ReadAgain, is_elapsed: bool) -> None:
        self.reader, self._read_again, self.is_elapsed = reader, read_again, is_elapsed
        self.error: str | None = None
        self.n_bad, self.first_bad = 0, None
        self.timeline = Timeline()

    def add(self, column: Column, rows: Ints) -> None:
        """Take in a batch, with the number of rows of each value."""
        if self.error:
            return
        try:
            self._infer_format(column)
            micros, is_date = self.reader.read_column(column, rows)
        except InvalidDataError as error:
            self.error = str(error)
            return
        if not is_date.all():
            self.first_bad = self.first_bad or column.distinct[int(is_date.argmin())]
            self.n_bad += int(rows[~is_date].sum())
        if is_date.any():
            self.timeline.add(micros[is_date], rows[is_date], self.reader.zone)

    def span(self) -> pd.DatetimeIndex:
        """The first and the last time; nothing if none was read."""
        span = self.timeline.span(self.reader.zone)
        return span[:0] if self.error else span

    def _infer_format(self, column: Column) -> None:
        self.reader.infer_format(column.distinct, column.date_format)
        if not self.reader.ambiguous:
            return
        for (later,) in self._read_again():
            self.reader.infer_format(later.distinct)
            if not self.reader.ambiguous:
                return
        raise self.reader.ambiguity("the input")
