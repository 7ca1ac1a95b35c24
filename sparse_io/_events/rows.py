"""Events row by row: read as they are for counting, but each with its exact time and its line."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._events.counter import CheckedRows
from sparse_io._events.counting import Count, Counting, assemble, source_name
from sparse_io._events.fields import numbered
from sparse_io._events.options import LIST_SEPARATOR, EventOptions
from sparse_io._events.tally import Tally
from sparse_io._modes import Axis, grouping
from sparse_io._schema import MAX_BINS, EventSchema, ModeSpec
from sparse_io._tables import Batch, Column, LabelList, Nested, Table, encode
from sparse_io._tensor import SparseTensor
from sparse_io._times import timebins, zones


class EventRows(NamedTuple):
    """Some consecutive events of one table.

    Attributes
    ----------
    labels
        For each mode, every event's label. Text is still text, as only all of a mode's labels
        together show whether they are numbers.
    times
        By column, the exact times.
    lines
        Each event's line in the file. Where a format has no lines, its row, from 1.
    values
        Under `distinct` with a column, every event's value there.
    """

    table: str
    labels: list[pd.Categorical]
    times: dict[str, pd.DatetimeIndex]
    counts: Floats
    lines: Ints
    values: pd.Categorical | None = None


class RowReader:
    """Yields the events that `count_events` would count, and then raises or warns as it would.

    The options `shared`, `min_count` and `distinct` need all rows, and are not applied.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        specs: Sequence[ModeSpec],
        count: Count,
        options: EventOptions,
    ) -> None:
        self._tables, self._specs = tables, specs
        source = source_name(table.name for table in tables)
        self._counting = Counting(specs, count, options, source)

    def __iter__(self) -> Iterator[EventRows]:
        counter = self._counting.counter
        for position, table in enumerate(self._tables):
            for batch in self._counting.clear_batches(table, self._tables[position + 1 :]):
                if checked := counter.check(batch):
                    yield self._rows(table, checked, batch.line_numbers()[checked.keep])
            counter.refuse_ambiguous(table.name)
            counter.end_table(table.name)
        self._counting.finish(any(table.is_text for table in self._tables), for_model=True)

    def schema(self) -> EventSchema:
        """How the events were read, once they all are."""
        return self._counting.schema()

    def _rows(self, table: Table, checked: CheckedRows, lines: Ints) -> EventRows:
        labels = list(map(self._labels, self._specs, checked.modes))
        times = {
            name: self._times(name, column).take(column.codes)
            for name, column in checked.times.items()
        }
        values = self._labels(ModeSpec(""), checked.values) if checked.values else None
        return EventRows(table.name, labels, times, checked.counts, lines, values)

    def _labels(self, spec: ModeSpec, column: Column) -> pd.Categorical:
        column = column.only_used()
        labels = column.distinct
        if spec.grain:
            labels = self._times(spec.column, column)
        elif spec.cycle:
            labels = timebins.cycle_labels(spec.cycle).take(labels.to_numpy())
        elif spec.bins:
            labels, _ = grouping.in_order(labels, spec)
        return pd.Categorical.from_codes(column.codes, labels)

    def _times(self, name: str, column: Column) -> pd.DatetimeIndex:
        return zones.to_index(column.distinct.to_numpy(), self._counting.counter.dates[name].zone)


def count_labels(
    labels: Sequence[pd.Series[Any]], counts: Floats, schema: EventSchema
) -> SparseTensor:
    """Count events from the labels that a `RowReader` gave them, which may have become text.

    Time bins must still be times. A categorical column of those keeps its unused bins.
    """
    columns, axes = [], []
    for spec, values in zip(schema.modes, labels, strict=True):
        column = encode(values)
        zone = getattr(column.distinct, "tz", None)
        axis = Axis(
            spec,
            zone=None if zone is None else zones.zone_name(zone),
            is_text=True,
            keeps_order=False,
            has_missing=bool(values.hasnans),
            min_count=dict(schema.min_count).get(spec.name, 0.0),
            max_bins=MAX_BINS,
        )
        axes.append(axis)
        columns.append(replace(column, distinct=_as_counted(spec, column.distinct)))
    tally = Tally()
    tally.add(columns, counts)
    groups = EventOptions(shared=schema.shared).shared_groups(schema.modes)
    tensor = assemble(tally.totals(), axes, groups)
    tensor._events = schema
    return tensor


def _as_counted(spec: ModeSpec, labels: pd.Index[Any]) -> pd.Index[Any]:
    """Labels in the form in which a counter tallies them."""
    if spec.grain:
        return pd.Index(labels.to_numpy(dtype="datetime64[us]").view(np.int64))
    if spec.cycle:
        return pd.Index(timebins.cycle_labels(spec.cycle).astype(str).get_indexer(labels))
    if spec.bins and not spec.is_network:
        return labels.astype(np.float64)
    return labels


class NumberedRows:
    """A table whose rows have their numbers for lines, since in JSON many may share a line."""

    def __init__(self, table: Table) -> None:
        self.name, self.is_text, self.columns = table.name, table.is_text, table.columns
        self._table = table

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The batches of the table."""
        return numbered(replace(batch, lines=None) for batch in self._table.batches(positions))

    def fields(self, rows: Collection[int]) -> dict[int, dict[str, Any]]:
        """All the fields, by column, of the rows with these numbers."""
        found: dict[int, dict[str, Any]] = {}
        for batch in self.batches(range(len(self.columns))):
            numbers = batch.line_numbers()
            for row in np.flatnonzero(np.isin(numbers, list(rows))).tolist():
                cells = (_cell(column, row) for column in batch.columns)
                found[int(numbers[row])] = dict(zip(self.columns, cells, strict=True))
            if len(found) == len(rows):
                break
        return found


def _cell(column: Column, row: int) -> object:
    """A list becomes text. An object is left out, as its keys are columns too."""
    cell = column.distinct[column.codes[row]] if column.codes[row] >= 0 else None
    if isinstance(cell, LabelList):
        return LIST_SEPARATOR.join(map(str, cell))
    return None if cell is Nested.CELL else cell
