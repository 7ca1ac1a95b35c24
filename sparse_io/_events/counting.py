"""From tables of events to a tensor: one pass over their rows, and then the labels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

from sparse_io._core import (
    Batch,
    Column,
    EventSchema,
    InvalidDataError,
    ModeSpec,
    SparseTensor,
    Table,
    find_column,
    from_inert,
    is_text,
    warn,
)
from sparse_io._events.axes import Axis, assemble
from sparse_io._events.counter import Counter
from sparse_io._events.options import LIST_SEPARATOR, EventOptions
from sparse_io._events.splitting import Splitter
from sparse_io._events.unused import check_unused_counts

# The column of counts. False says that a row is one event, whatever columns there are.
Count = str | Literal[False] | None


def count_events(
    tables: Sequence[Table],
    specs: Sequence[ModeSpec],
    count: Count,
    options: EventOptions,
    *,
    lists_cells: bool = False,
    for_model: bool = False,
) -> SparseTensor:
    """Count the tables together.

    With `lists_cells` they hold a written tensor: values may be negative, and a first row whose
    value is 0 starts a legend, which gives the labels in their order. With `for_model` they are
    new events, and the modes and the count are a model's.
    """
    count = False if for_model and count is None else count
    counting = Counting(specs, count, options, source_name(tables), lists_cells)
    counter = counting.counter
    for table in tables:
        counting.check_columns(table)
    for position, table in enumerate(tables):
        if not counting.count(table, tables[position + 1 :]):
            counter.decide(table.name)
        counter.end_table(table.name)
    axes = counting.finish(any(table.is_text for table in tables), for_model)
    tensor = assemble(counter.tally.merge(), axes, counting.groups)
    tensor._events = counting.schema()
    return tensor


def source_name(tables: Sequence[Table]) -> str:
    """What messages call them all."""
    others = f" and {len(tables) - 3:,} more" if len(tables) > 3 else ""
    return ", ".join(table.name for table in tables[:3]) + others


class Counting:
    """What a count needs before the first row, and what it knows of the modes after the last."""

    def __init__(
        self,
        specs: Sequence[ModeSpec],
        count: Count,
        options: EventOptions,
        source: str,
        lists_cells: bool = False,
    ) -> None:
        self.looks_for_counts = count is None
        count = None if count is None or count is False else str(count)
        self._specs, self._count, self._options = specs, count, options
        self._unused_note: str | None = None
        self._lists_cells = lists_cells
        self.counter = Counter(specs, count, options, source, is_signed=lists_cells)
        self.groups, self._thresholds = options.shared_groups(specs), options.thresholds(specs)
        self._separators = options.separators(specs)
        self.splitter = Splitter(self.counter.names, self._separators)

    def check_columns(self, table: Table) -> list[int]:
        """The positions of those that are read."""
        return _find_columns(table, self.counter.names)

    def count(self, table: Table, later: Sequence[Table] = ()) -> bool:
        """Add a table's events. False if a spelling is ambiguous, and they were not all added.

        The `later` tables may show how its dates are spelled.
        """
        if self.looks_for_counts:
            self._unused_note = check_unused_counts(table, self.counter.names) or self._unused_note
        for batch in self._batches(table):
            # Reading ahead, and again later, takes no memory; holding the batches would.
            ahead = (rows for each in (table, *later) for rows in self._batches(each))
            if not (self.counter.learn(batch) or any(map(self.counter.learn, ahead))):
                return False
            self.counter.add(batch)
        return True

    def absorb(self, later: Counting) -> None:
        """Add what a count of later rows knows, but for its cells."""
        self.counter.absorb(later.counter)
        self.splitter.absorb(later.splitter)
        self._unused_note = self._unused_note or later._unused_note

    def _batches(self, table: Table) -> Iterator[Batch]:
        is_written = self._lists_cells and table.is_text
        for batch in table.batches(self.check_columns(table)):
            yield from self.splitter.split(_as_written(batch) if is_written else batch)

    def finish(self, is_text: bool, for_model: bool = False) -> list[Axis]:
        """Raise or warn about what the rows held, and describe each mode."""
        counter = self.counter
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
        return EventSchema(
            tuple(self._specs),
            self._count,
            self.counter.times(),
            tuple(tuple(self._specs[mode].name for mode in group) for group in self.groups),
            self._options.missing,
            tuple((name, mark or LIST_SEPARATOR) for name, mark in self._separators.items()),
            tuple((name, r.decimal) for name, r in self.counter.numbers.items() if r.decimal),
            self._options.bad_dates,
            tuple((s.name, n) for s, n in zip(self._specs, self._thresholds, strict=True) if n),
        )


def _find_columns(table: Table, names: Sequence[str]) -> list[int]:
    positions = [find_column(table, name) for name in names]
    if len(set(positions)) < len(positions):
        twice = table.columns[max(positions, key=positions.count)]
        raise InvalidDataError(
            f"Column {twice!r} of {table.name} is named in two spellings among {names}. "
            "Use it once."
        )
    return positions


def _as_written(batch: Batch) -> Batch:
    """Labels without the apostrophes that kept them from being formulas."""
    *modes, values = batch.columns
    modes = [
        Column.of(c.codes, from_inert(c.distinct)) if is_text(c.distinct) else c for c in modes
    ]
    return replace(batch, columns=[*modes, values])
