"""Comparing a column's distinct values with those of a condition.

A comparison is `TRUE`, `FALSE`, or `UNKNOWN` for a cell that cannot be read as it needs. In that
order, "and" is the least of its operands and "or" the greatest.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._arrays import Floats, Ints, Mask
from sparse_io._errors import InvalidDataError
from sparse_io._events.where.syntax import Comparison
from sparse_io._events.where.values import Kind, Value
from sparse_io._labels import as_text, is_text, visible_text
from sparse_io._modes import parse_address
from sparse_io._schema import DAY, TimeColumn
from sparse_io._tables import NO_NUMBER, Column, LabelList, Nested, NumberReader, encode_objects
from sparse_io._times import DateReader, zones

Truths = NDArray[np.int8]
FALSE, UNKNOWN, TRUE = np.int8(0), np.int8(1), np.int8(2)

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_LARGEST_EXACT = 2**53


class Comparer:
    """Compares one column of one table.

    `read_all` yields the whole column, for a format that the rows at hand leave open. `record` says
    how its times were read, once some are. `near_miss` is a cell that would equal some text in
    another case or form.
    """

    def __init__(
        self,
        table: str,
        dates: DateReader,
        numbers: NumberReader,
        read_all: Callable[[], Iterable[Column]],
    ) -> None:
        self.dates, self.numbers = dates, numbers
        self.record: TimeColumn | None = None
        self.near_miss: str | None = None
        self._table, self._read_all = table, read_all

    def compare(self, column: Column, comparison: Comparison) -> Truths:
        """The outcome for each row. A list meets a comparison if one of its members does."""
        if column.holds(Nested):
            raise InvalidDataError(
                f"where cannot compare the nested values in column {comparison.column!r} of "
                f"{self._table}. Name a column of plain values."
            )
        of_empty = TRUE if any(value.kind is Kind.EMPTY for value in comparison.values) else FALSE
        if column.holds(LabelList):
            lists = [cell if isinstance(cell, LabelList) else [cell] for cell in column.distinct]
            members = encode_objects([member for cell in lists for member in cell])
            truths = self.compare(replace(members, decimal=column.decimal), comparison)
            truths = np.maximum.reduceat(truths, np.cumsum([0, *map(len, lists[:-1])]))
        elif column.distinct.empty:
            truths = np.zeros(0, np.int8)
        else:
            truths = self._of_distinct(_as_in_text(column), comparison)
        return column.per_row(truths, int(of_empty))

    def _of_distinct(self, column: Column, comparison: Comparison) -> Truths:
        is_unread = np.zeros(len(column.distinct), np.bool_)
        if comparison.sign in _ORDERINGS:
            differences = self._differences(column, comparison.values[0])
            is_met, is_unread = _ORDERINGS[comparison.sign](differences, 0), np.isnan(differences)
        else:
            is_met = is_unread.copy()
            for kind in dict.fromkeys(value.kind for value in comparison.values):
                values = [value for value in comparison.values if value.kind is kind]
                if kind is Kind.NETWORK:
                    is_inside, is_unread = _in_networks(column.distinct, values)
                    is_met |= is_inside
                else:
                    is_met |= self._equal(column, kind, values)
        if is_unread.any():
            is_unread &= ~column.distinct.isin(NO_NUMBER)
        return np.where(is_met, TRUE, np.where(is_unread, UNKNOWN, FALSE))

    def _equal(self, column: Column, kind: Kind, values: Sequence[Value]) -> Mask:
        cells = column.distinct
        if kind is Kind.NUMBER:
            numbers = self._numbers(column)
            is_equal = np.isin(numbers, [float(value.meaning) for value in values])
            meanings = {value.meaning for value in values}
            for row in np.flatnonzero(is_equal & (np.abs(numbers) >= _LARGEST_EXACT)).tolist():
                is_equal[row] = _exact(cells[row], numbers[row]) in meanings
            return is_equal
        if kind is Kind.TIME:
            micros, is_date = self._times(column)
            is_equal = is_date & np.isin(micros, [self.dates.in_micros(v.meaning) for v in values])
            # A label may look like a date, and not fit the format that is given for the times.
            return is_equal if is_date.all() else is_equal | self._equal(column, Kind.TEXT, values)
        if kind is Kind.ADDRESS:
            return _in_networks(cells, values)[0]
        texts = [value.text for value in values]
        if kind is Kind.TRUTH:  # Zeek writes T and F.
            return np.asarray(as_text(cells).str.lower().isin([*texts, *(t[0] for t in texts)]))
        return self._equal_text(comparable_text(cells), comparable_text(pd.Index(texts)))

    def _equal_text(self, cells: pd.Index[Any], texts: pd.Index[Any]) -> Mask:
        is_equal = np.asarray(cells.isin(texts))
        if self.near_miss is None:
            is_near = ~is_equal & np.asarray(_folded(cells).isin(_folded(texts)))
            self.near_miss = cells[int(is_near.argmax())] if is_near.any() else None
        return is_equal

    def _differences(self, column: Column, bound: Value) -> Floats:
        """Numbers with the sign of each value less the bound; NaN for one of another kind."""
        if bound.kind is Kind.NUMBER:
            numbers = self._numbers(column)
            with np.errstate(over="ignore", invalid="ignore"):
                differences = numbers - float(bound.meaning)
            for row in np.flatnonzero(
                (differences == 0) & (np.abs(numbers) >= _LARGEST_EXACT)
            ).tolist():
                differences[row] = _exact(column.distinct[row], numbers[row]).compare(bound.meaning)
            return differences
        micros, is_date = self._times(column)
        if bound.kind is Kind.CLOCK:
            offsets = zones.to_wall(micros, self.dates.zone) % DAY - bound.meaning
        else:
            offsets = micros - self.dates.in_micros(bound.meaning)
            is_date &= self.dates.omits is None
        return np.where(is_date, offsets, np.nan)

    def _numbers(self, column: Column) -> Floats:
        reader = self.numbers
        self._settle(reader, reader.infer_format, column)
        reader.check(f"column {self.dates.column!r} of {self._table}")
        numbers = reader.read(column)
        if is_text(column.distinct) and np.isnan(numbers).any():
            numbers = np.where(column.distinct == "inf", np.inf, numbers)
            numbers = np.where(column.distinct == "-inf", -np.inf, numbers)
        return numbers

    def _times(self, column: Column) -> tuple[Ints, Mask]:
        reader = self.dates
        self._settle(reader, reader.infer_column, column)
        if reader.ambiguous is not None:
            raise reader.ambiguity(self._table)
        micros, is_date = reader.read_column(column)
        if is_date.any():
            span = np.array([micros[is_date].min(), micros[is_date].max()])
            self.record = merged(self.record, reader.record(zones.to_index(span, reader.zone)))
        return micros, is_date

    def _settle(
        self, reader: DateReader | NumberReader, infer: Callable[[Column], None], column: Column
    ) -> None:
        infer(column)
        for other in self._read_all() if reader.ambiguous else ():
            infer(other)
            if not reader.ambiguous:
                return


def merged(earlier: TimeColumn | None, later: TimeColumn) -> TimeColumn:
    """The record of two parts of a column."""
    if earlier is None:
        return later
    first, last = min(earlier.first, later.first), max(earlier.last, later.last)
    date_format = earlier.date_format or later.date_format
    return replace(earlier, date_format=date_format, first=first, last=last)


def are_equal(column: Column, other: Column) -> Truths:
    """Which rows have the same label in two columns. An empty cell equals nothing."""
    ours, theirs = (comparable_text(_as_in_text(each).distinct) for each in (column, other))
    codes, _ = ours.append(theirs).factorize()
    is_equal = column.per_row(codes[: len(ours)], -1) == other.per_row(codes[len(ours) :], -2)
    return np.where(is_equal, TRUE, FALSE)


def comparable_text(values: pd.Index[Any]) -> pd.Index[Any]:
    """Text that is equal for labels which look the same, and for a whole number with a ".0"."""
    text = visible_text(as_text(values)).astype(str)
    return text.str.replace(r"^(-?[0-9]+)\.0$", r"\1", regex=True)


def _folded(text: pd.Index[Any]) -> pd.Index[Any]:
    return text.str.normalize("NFKD").str.lower().str.rstrip(".")


def _as_in_text(column: Column) -> Column:
    """The column as a file of text would show it, where its type would be read otherwise."""
    cells = column.distinct
    if cells.dtype == np.float32:
        return replace(column, distinct=pd.Index(cells.to_numpy().astype(str).astype(np.float64)))
    return replace(column, distinct=as_text(cells)) if cells.dtype.kind == "b" else column


def _exact(cell: object, number: float) -> Decimal:
    """A long identifier has more digits than its float."""
    text = str(cell).strip()
    return Decimal(text if text.lstrip("+-").isdecimal() else repr(float(number)))


def _in_networks(cells: pd.Index[Any], values: Sequence[Value]) -> tuple[Mask, Mask]:
    """Which cells are addresses in one of the networks, and which are no addresses."""
    prefixes: dict[int, dict[int, set[int]]] = {4: defaultdict(set), 6: defaultdict(set)}
    for network in (value.meaning for value in values):
        host_bits = network.max_prefixlen - network.prefixlen
        prefixes[network.version][host_bits].add(int(network.network_address) >> host_bits)
    addresses = [parse_address(text.strip()) for text in as_text(cells).tolist()]
    is_inside = [
        address is not None
        and any(int(address) >> bits in own for bits, own in prefixes[address.version].items())
        for address in addresses
    ]
    return np.array(is_inside), np.array([address is None for address in addresses])
