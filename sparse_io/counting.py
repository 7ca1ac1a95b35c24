"""From tables of events to a tensor: one pass over their rows, and then the labels."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sparse_io.axes import Axis, assemble
from sparse_io.counter import Counter
from sparse_io.errors import InvalidDataError
from sparse_io.options import EventOptions
from sparse_io.schema import EventSchema, ModeSpec
from sparse_io.splitting import Splitter
from sparse_io.spreadsheets import from_inert
from sparse_io.table import Batch, Column, Table, find_column, is_text
from sparse_io.tensor import SparseTensor


def count_events(
    tables: Sequence[Table],
    specs: Sequence[ModeSpec],
    count: str | None,
    options: EventOptions,
    *,
    lists_cells: bool = False,
) -> SparseTensor:
    """Count the tables together.

    With `lists_cells` they hold a written tensor: values may be negative, and a first row whose
    value is 0 starts a legend, which gives the labels in their order.
    """
    others = f" and {len(tables) - 3:,} more" if len(tables) > 3 else ""
    source = ", ".join(table.name for table in tables[:3]) + others
    counter = Counter(specs, count, options, source, is_signed=lists_cells)
    groups, thresholds = options.shared_groups(specs), options.thresholds(specs)
    splitter = Splitter(counter.names, separators := options.separators(specs))
    positions = [_find_columns(table, counter.names) for table in tables]

    def batches(table: Table, wanted: Sequence[int]) -> Iterator[Batch]:
        is_written = lists_cells and table.is_text
        for batch in table.batches(wanted):
            yield from splitter.split(_as_written(batch) if is_written else batch)

    for table, wanted in zip(tables, positions, strict=True):
        for batch in batches(table, wanted):
            if not counter.learn(batch):
                # Reading ahead, and again later, takes no memory; holding the batches would.
                for later in itertools.chain.from_iterable(map(batches, tables, positions)):
                    if counter.learn(later):
                        break
                counter.decide()
            counter.add(batch)
        counter.end_table(table.name)
    counter.finish()
    splitter.report()

    has_legend = lists_cells and counter.first_count == 0
    axes = [
        Axis(
            spec,
            zone=counter.dates[spec.column].zone if spec.is_time else None,
            is_text=any(table.is_text for table in tables),
            keeps_order=has_legend or spec.column not in counter.uncategorical,
            has_missing=spec.column in counter.with_missing,
            min_count=threshold,
            max_bins=options.max_bins,
        )
        for spec, threshold in zip(specs, thresholds, strict=True)
    ]
    tensor = assemble(counter.tally.merge(), axes, groups)
    tensor._events = EventSchema(
        tuple(specs),
        count,
        counter.times(),
        tuple(tuple(specs[mode].name for mode in group) for group in groups),
        options.missing,
        tuple(separators.items()),
        tuple((name, r.decimal) for name, r in counter.numbers.items() if r.decimal),
        options.bad_dates,
    )
    return tensor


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
