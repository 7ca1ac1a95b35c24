"""Keeping the rows that meet a condition."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparse_io._arrays import Ints, Mask
from sparse_io._errors import InvalidDataError, NoEventsError, plural, show, warn
from sparse_io._events.bad_rows import BadRows, Problem
from sparse_io._events.options import EventOptions
from sparse_io._events.where.comparing import (
    FALSE,
    TRUE,
    UNKNOWN,
    Comparer,
    Truths,
    are_equal,
    merged,
)
from sparse_io._events.where.syntax import (
    Comparison,
    Condition,
    Not,
    columns_of,
    comparisons,
    parse_condition,
)
from sparse_io._events.where.values import Kind
from sparse_io._labels import as_text
from sparse_io._schema import TimeColumn
from sparse_io._tables import Batch, Column, NumberReader, Table
from sparse_io._times import DateReader

_TIMES = (Kind.TIME, Kind.CLOCK)
_EXAMPLES = 5


class RowFilter:
    """One pass of `where` over some tables, each of which must show its own formats.

    Attributes
    ----------
    names, times
        The columns that it reads, and those of them that it compares with times.
    records, decimals
        By column, how times and numbers were read.
    """

    def __init__(self, text: str, options: EventOptions, mode_times: Sequence[str]) -> None:
        self._text, self._options, self._mode_times = text, options, mode_times
        self._condition = parse_condition(text)
        self.names = columns_of(self._condition)
        with_times = (each for each in comparisons(self._condition) if _has_times(each))
        self.times = list(dict.fromkeys(each.column for each in with_times))
        self.records: dict[str, TimeColumn] = {}
        self.decimals: dict[str, str] = {}
        self._notes: dict[str, list[str]] = {}
        self._bad_rows = BadRows()
        self._n_rows = self._n_kept = 0
        self._examples: list[str] = []

    def anew(self) -> RowFilter:
        """A filter for reading ahead, so that this one counts no row twice."""
        return RowFilter(self._text, self._options, self._mode_times)

    def check_values(self, table: Table) -> None:
        """Refuse a value without quotes that is also the name of a column."""
        for comparison in comparisons(self._condition):
            for value in comparison.values:
                if not value.is_quoted and value.text in table.columns:
                    raise InvalidDataError(
                        f"where cannot tell whether {value.text} is text or the column of that "
                        f"name. Write the text as '{value.text}', or the column as `{value.text}`."
                    )

    def select(
        self, table: str, names: Sequence[str], read: Callable[[], Iterator[Batch]]
    ) -> Iterator[Batch]:
        """The rows that meet the condition, of the batches that `read` gives with these columns."""
        comparers = {
            name: Comparer(
                table,
                self._date_reader(name),
                NumberReader(self._options.decimal),
                partial(_column_of, read, names.index(name)),
            )
            for name in self.names
        }
        for batch in read():
            if batch.n_rows:
                columns = dict(zip(names, batch.columns, strict=True))
                yield _only(batch, self._keep(batch, _Evaluation(columns, comparers)))
        for name, comparer in comparers.items():
            self._note_formats(name, comparer)

    def locate_now(self, suffix: str) -> None:
        """See `BadRows.locate_now`."""
        self._bad_rows.locate_now(suffix)

    def merge(self, later: RowFilter) -> None:
        """Add what a filter of later rows has seen."""
        self._bad_rows.merge(later._bad_rows)
        self._n_rows += later._n_rows
        self._n_kept += later._n_kept
        self._examples = self._examples or later._examples
        self._notes = later._notes | self._notes
        self.decimals = later.decimals | self.decimals
        for record in later.records.values():
            self._add_record(record)

    def finish(self, source: str) -> None:
        """Raise or warn about the cells that it could not read, or if it kept no row."""
        self._bad_rows.report(self._n_rows)
        for notes in self._notes.values():
            for note in notes:
                warn(note)
        if self._n_rows and not self._n_kept:
            held = (
                f"has values such as {', '.join(self._examples)}" if self._examples else "is empty"
            )
            raise NoEventsError(
                f"There are no events in {source}: none of {plural(self._n_rows, 'row')} meets "
                f"the condition {show(self._text)}. Column {self.names[0]!r} {held}."
            )

    def _date_reader(self, name: str) -> DateReader:
        return self._options.date_reader(name, list({*self._mode_times, *self.times}))

    def _keep(self, batch: Batch, evaluation: _Evaluation) -> Mask:
        truths = evaluation.truths(self._condition, np.arange(batch.n_rows))
        is_open = truths == UNKNOWN
        for comparison, rows in evaluation.unread:
            is_bad = np.zeros(batch.n_rows, np.bool_)
            is_bad[rows] = is_open[rows]
            is_open[rows] = False
            problem = self._problem(comparison, evaluation.comparers[comparison.column].dates)
            self._bad_rows.add(problem, is_bad, evaluation.columns[comparison.column], batch)
        is_kept = truths == TRUE
        self._n_rows += batch.count_rows(np.ones_like(is_kept))
        self._n_kept += int(is_kept.sum())
        first = evaluation.columns[self.names[0]].distinct[:_EXAMPLES]
        self._examples = self._examples or list(map(show, as_text(first)))
        return np.asarray(is_kept)

    def _problem(self, comparison: Comparison, dates: DateReader) -> Problem:
        may_drop = self._options.missing == "drop"
        cure = 'Leave such rows out in the condition, or drop them with missing="drop".'
        if comparison.sign == "in":
            needed = "an IP address"
        elif _has_times(comparison):
            needed, may_drop = "a date", self._options.bad_dates == "drop"
            cure = f'Drop those rows with bad_dates="drop", or {dates.cure()}.'
        else:
            needed, cure = "a number", f"{cure} To compare times, write one as 2024-01-31."
        problem = f"is not {needed} for the condition"
        return Problem(comparison.column, problem, None if may_drop else cure)

    def _note_formats(self, name: str, comparer: Comparer) -> None:
        if comparer.record is not None:
            self._add_record(comparer.record)
        notes = [] if name in self._mode_times else comparer.dates.notes()
        if comparer.near_miss is not None:
            notes.append(
                f"Column {name!r} holds {show(comparer.near_miss)}, which differs from a value in "
                "the condition only in case, the form of a character or a final '.'. It was taken "
                "for another; to match both, list them after 'in'."
            )
        if notes:
            self._notes.setdefault(name, notes)
        if comparer.numbers.decimal:
            self.decimals.setdefault(name, comparer.numbers.decimal)

    def _add_record(self, record: TimeColumn) -> None:
        self.records[record.column] = merged(self.records.get(record.column), record)


class _Evaluation:
    """A condition on one batch. A cell is read only if it can still decide its row."""

    def __init__(self, columns: Mapping[str, Column], comparers: Mapping[str, Comparer]) -> None:
        self.columns, self.comparers = columns, comparers
        self.unread: list[tuple[Comparison, Ints]] = []

    def truths(self, condition: Condition, rows: Ints) -> Truths:
        """The outcome for these rows."""
        if isinstance(condition, Comparison):
            return self._compare(condition, rows)
        if isinstance(condition, Not):
            return np.asarray(TRUE - self.truths(condition.operand, rows))
        combine, decided = (np.minimum, FALSE) if condition.needs_all else (np.maximum, TRUE)
        # Times come last, as the rows that the others rule out may spell them in another way.
        first, *others = sorted(condition.operands, key=_has_times)
        truths = self.truths(first, rows)
        for operand in others:
            undecided = np.flatnonzero(truths != decided)
            truths[undecided] = combine(truths[undecided], self.truths(operand, rows[undecided]))
        return truths

    def _compare(self, comparison: Comparison, rows: Ints) -> Truths:
        column, value = self._cells(comparison.column, rows), comparison.values[0]
        if value.kind is Kind.COLUMN:
            return are_equal(column, self._cells(value.text, rows))
        truths = self.comparers[comparison.column].compare(column, comparison)
        if (is_unread := truths == UNKNOWN).any():
            self.unread.append((comparison, rows[is_unread]))
        return truths

    def _cells(self, name: str, rows: Ints) -> Column:
        column = self.columns[name]
        if rows.size == column.codes.size and not column.is_categorical:
            return column
        return column.take(rows).only_used()


def _has_times(condition: Condition) -> bool:
    return any(value.kind in _TIMES for each in comparisons(condition) for value in each.values)


def _column_of(read: Callable[[], Iterator[Batch]], position: int) -> Iterator[Column]:
    return (batch.columns[position] for batch in read())


def _only(batch: Batch, is_kept: Mask) -> Batch:
    """A batch of some rows, with nothing left of the others but a categorical's categories."""
    rows = np.flatnonzero(is_kept)
    columns = [column.take(rows) for column in batch.columns]
    columns = [column if column.is_categorical else column.only_used() for column in columns]
    kept = replace(batch, columns=columns, locate=lambda row: batch.locate(int(rows[row])))
    if batch.origins is None:
        return replace(kept, lines=lambda: batch.line_numbers()[rows])
    return replace(kept, origins=batch.origins[rows])
