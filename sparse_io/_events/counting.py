"""From tables of events to a tensor: one pass over their rows, and then the labels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from sparse_io._errors import InvalidDataError, quoted, warn
from sparse_io._events.counter import EventCounter
from sparse_io._events.fields import find_parts, read_fields
from sparse_io._events.options import LIST_SEPARATOR, EventOptions
from sparse_io._events.splitting import Splitter
from sparse_io._events.tally import Cells, count_distinct
from sparse_io._events.where.row_filter import RowFilter
from sparse_io._labels import is_text, unescape_formulas
from sparse_io._modes import Axis, label_modes, label_totals, move_cells
from sparse_io._schema import EventSchema, ModeSpec
from sparse_io._tables import (
    Batch,
    Column,
    LabelList,
    NumberReader,
    Table,
    normalize_name,
)
from sparse_io._tensor import SparseTensor

# The column of counts. False says that a row is one event, whatever columns there are.
Count = str | Literal[False] | None
_COUNT_NAMES = ("count", "counts")
_LIKELY_COUNT_NAMES = (*_COUNT_NAMES, "n")


def count_events(
    tables: Sequence[Table],
    specs: Sequence[ModeSpec],
    count: Count,
    options: EventOptions,
    *,
    lists_cells: bool = False,
) -> SparseTensor:
    """Count the tables together.

    With `lists_cells` they hold a written tensor: values may be negative, and a first row whose
    value is 0 starts a legend, which gives the labels in their order.
    """
    source = source_name(table.name for table in tables)
    return Counting(specs, count, options, source, lists_cells).tensor(tables)


def source_name(table_names: Iterable[str]) -> str:
    """What messages call all these tables together."""
    names = list(dict.fromkeys(table_names))
    others = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + others


class Counting:
    """One count of events: the checked options, and the filter, splitter and counter of rows."""

    def __init__(
        self,
        specs: Sequence[ModeSpec],
        count: Count,
        options: EventOptions,
        source: str,
        lists_cells: bool = False,
    ) -> None:
        self.looks_for_counts = count is None and not options.distinct
        count = None if count is None or count is False else str(count)
        if options.distinct and count is not None and not lists_cells:
            raise InvalidDataError(
                f"distinct cannot be combined with the counts in {count!r}, as it counts values in "
                "place of events. Leave out one of the two."
            )
        self._specs, self._count, self._options, self._source = specs, count, options, source
        self._unused_note: str | None = None
        self._lists_cells = lists_cells
        self.counter = EventCounter(specs, count, options, source, is_signed=lists_cells)
        self.groups, self._thresholds = options.shared_groups(specs), options.thresholds(specs)
        self._separators = options.separators(specs)
        self.splitter = Splitter(self.counter.names, self._separators)
        self.filter: RowFilter | None = None
        self.names, self._times = self.counter.names, list(self.counter.dates)
        if options.where is not None:
            self.filter = RowFilter(options.where, options, list(self.counter.dates))
            self.names = list(dict.fromkeys([*self.names, *self.filter.names]))
            self._times = list(dict.fromkeys([*self._times, *self.filter.times]))
        options.check_date_formats(self._times)

    def tensor(self, tables: Sequence[Table], for_model: bool = False) -> SparseTensor:
        """Count the tables. With `for_model` they are new events, and the modes are a model's."""
        for table in tables:
            self.check_columns(table)
        for position, table in enumerate(tables):
            if not self.count(table, tables[position + 1 :]):
                self.counter.refuse_ambiguous(table.name)
            self.counter.end_table(table.name)
        axes = self.finish(any(table.is_text for table in tables), for_model)
        self.counter.warn_of_outliers()
        cells = self.counter.tally.totals()
        if self._options.distinct:
            cells = count_distinct(cells, len(axes))
        tensor = assemble(cells, axes, self.groups)
        tensor._events = self.schema()
        return tensor

    def check_columns(self, table: Table) -> dict[str, tuple[int, ...]]:
        """By name, the positions of the columns that are read. Raises an error if one is absent."""
        found = {name: find_parts(table, name, name in self._times) for name in self.names}
        _check_named_once(table, {name: found[name] for name in self.counter.names})
        if self.filter:
            self.filter.check_values(table)
        return found

    def count(self, table: Table, later: Sequence[Table] = ()) -> bool:
        """Add a table's events. False if a format is ambiguous, and they were not all added.

        The `later` tables may show how its dates are written.
        """
        for batch in self.clear_batches(table, later):
            self.counter.add(batch)
        return not self.counter.is_ambiguous

    def clear_batches(self, table: Table, later: Sequence[Table] = ()) -> Iterator[Batch]:
        """A table's events, for as long as no format is ambiguous."""
        if self.looks_for_counts:
            self._unused_note = check_unused_counts(table, self.counter.names) or self._unused_note
        for batch in self._events(table, self.filter):
            if not (self.counter.infer_formats(batch) or self._read_ahead(table, later)):
                return
            yield batch

    def merge(self, later: Counting) -> None:
        """Add what a count of later rows knows, except for its cells."""
        self.counter.merge(later.counter)
        self.splitter.merge(later.splitter)
        if self.filter and later.filter:
            self.filter.merge(later.filter)
        self._unused_note = self._unused_note or later._unused_note

    def _read_ahead(self, table: Table, later: Sequence[Table]) -> bool:
        """Settle the formats by other rows. To read twice takes no memory; to hold them would."""

        def settles(each: Table) -> bool:
            events = self._events(each, self.filter.anew() if self.filter else None)
            return any(map(self.counter.infer_formats, events))

        left_out = read_fields(table, self.names, self._times) if self.filter else iter(())
        return (
            settles(table)
            or any(map(self.counter.infer_from_left_out, left_out))
            or any(map(settles, later))
        )

    def _events(self, table: Table, where: RowFilter | None) -> Iterator[Batch]:
        """The rows that are kept, with their lists split, and with only the counter's columns."""
        read = partial(self._rows, table)
        if where is None:
            batches = self._split(read())
        elif self._separators.keys().isdisjoint(where.names):
            batches = self._split(where.select(table.name, self.names, read))
        else:  # The condition is about each label of a list.
            batches = where.select(table.name, self.names, lambda: self._split(read()))
        for batch in batches:
            yield replace(batch, columns=batch.columns[: len(self.counter.names)])

    def _rows(self, table: Table) -> Iterator[Batch]:
        batches = read_fields(table, self.names, self._times)
        if self._lists_cells and table.is_text:
            return (_as_written(batch, len(self._specs)) for batch in batches)
        return batches

    def _split(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        return (part for batch in batches for part in self.splitter.split(batch))

    def finish(self, is_text: bool, for_model: bool = False) -> list[Axis]:
        """Raise or warn about what the rows held, and describe each mode."""
        counter = self.counter
        if self.filter:
            self.filter.finish(self._source)
        counter.finish(for_model)
        self.splitter.check_separators()
        if self._unused_note:
            warn(self._unused_note)
        has_legend = self._lists_cells and counter.first_count == 0
        return [
            Axis(
                spec,
                zone=counter.dates[spec.column].zone if spec.is_time else None,
                is_text=is_text,
                keeps_order=has_legend or spec.column not in counter.uncategorical,
                has_missing=spec.column in counter.with_missing,
                min_count=threshold,
                max_bins=self._options.max_bins,
            )
            for spec, threshold in zip(self._specs, self._thresholds, strict=True)
        ]

    def schema(self) -> EventSchema:
        """How the events were read."""
        names = [spec.name for spec in self._specs]
        separators, readers = self._separators.items(), self.counter.numbers.items()
        thresholds = zip(names, self._thresholds, strict=True)
        decimals = {name: reader.decimal for name, reader in readers if reader.decimal}
        for name, mark in self.filter.decimals.items() if self.filter else ():
            decimals.setdefault(name, mark)
        return EventSchema(
            modes=tuple(self._specs),
            count=self._count,
            times=self.counter.times(),
            shared=tuple(tuple(names[mode] for mode in group) for group in self.groups),
            missing=self._options.missing,
            split=tuple((name, separator or LIST_SEPARATOR) for name, separator in separators),
            decimals=tuple(decimals.items()),
            bad_dates=self._options.bad_dates,
            min_count=tuple((name, least) for name, least in thresholds if least),
            where=self._options.where,
            distinct=self._options.distinct or False,
            compared_times=tuple(self.filter.records.values()) if self.filter else (),
        )


def _check_named_once(table: Table, found: Mapping[str, tuple[int, ...]]) -> None:
    positions = list(found.values())
    if len(set(positions)) < len(positions):
        twice = table.columns[max(positions, key=positions.count)[0]]
        raise InvalidDataError(
            f"Column {twice!r} of {table.name} is named in two spellings among {list(found)}. "
            "Use it once."
        )


def _as_written(batch: Batch, n_modes: int) -> Batch:
    """Labels without the apostrophes that kept them from being formulas."""
    modes = [
        Column.of(c.codes, unescape_formulas(c.distinct)) if is_text(c.distinct) else c
        for c in batch.columns[:n_modes]
    ]
    return replace(batch, columns=[*modes, *batch.columns[n_modes:]])


def named_as_counts(columns: Sequence[str], used: Sequence[str]) -> list[int]:
    """The positions of the columns that are not `used`, and have a name such as "count"."""
    unused = set(_LIKELY_COUNT_NAMES).difference(map(normalize_name, used))
    return [position for position, name in enumerate(columns) if normalize_name(name) in unused]


def check_unused_counts(table: Table, used: Sequence[str]) -> str | None:
    """Refuse to count the rows of a table that has counts. For a mere `n`, return a warning."""
    note = None
    for position in named_as_counts(table.columns, used):
        if not any(_holds_counts(batch.columns[0]) for batch in table.batches([position])):
            continue
        name = table.columns[position]
        if normalize_name(name) in _COUNT_NAMES:
            raise InvalidDataError(
                f"Column {name!r} of {table.name} seems to say how many events each row stands "
                f"for. Give count={quoted(name)} to use it, or count=False if a row is one event."
            )
        note = note or (
            f"Each row was read as one event, and the column {name!r} was not used. If that "
            f"holds the counts, give count={quoted(name)}."
        )
    return note


def _holds_counts(column: Column) -> bool:
    """Whether it has numbers other than 1."""
    column, reader = column.only_used(), NumberReader(None)
    if column.distinct.dtype.kind == "b" or column.holds(LabelList):
        return False
    reader.infer_format(column)
    numbers = reader.read(column)
    return bool((numbers[np.isfinite(numbers)] != 1).any())


def assemble(cells: Cells, axes: Sequence[Axis], shared: list[list[int]]) -> SparseTensor:
    """Label the modes, one label set for each group in `shared`, and drop rare labels."""
    found = label_modes(
        cells.labels, axes, shared, partial(label_totals, cells.coords, cells.totals)
    )
    coords, totals, lost = move_cells(cells.coords, cells.totals, found.moves)
    if found.dropped:
        found.report(float(totals.sum()), lost, not totals.size)
    mode_names = [axis.spec.name for axis in axes]
    return SparseTensor(coords, totals, map(len, found.labels), found.labels, mode_names)
