"""From tables of events to a tensor: screen each batch, bin its times and add it to the tally."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparse_io import timebins, zones
from sparse_io.axes import Axis, assemble
from sparse_io.cells import Floats, Ints, Mask
from sparse_io.dates import DateReader
from sparse_io.errors import InvalidDataError, show, warn
from sparse_io.faults import Fault, FaultLog
from sparse_io.labels import as_numbers
from sparse_io.options import EventOptions
from sparse_io.schema import EventSchema, ModeSpec, TimeColumn
from sparse_io.table import Batch, Column, Table, find_column, is_text
from sparse_io.tally import Tally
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
    counter = _Counter(specs, count, options, is_signed=lists_cells)
    groups, thresholds = options.shared_groups(specs), options.thresholds(specs)
    positions = [[find_column(table, name) for name in counter.names] for table in tables]
    for table, wanted in zip(tables, positions, strict=True):
        if len(set(wanted)) < len(wanted):
            twice = table.columns[max(wanted, key=wanted.count)]
            raise InvalidDataError(
                f"Column {twice!r} of {table.name} is named in two spellings among "
                f"{counter.names}. Use it once."
            )
        for batch in table.batches(wanted):
            counter.add(batch)
    counter.finish(", ".join(table.name for table in tables[:3]))

    has_legend = lists_cells and counter.first_count == 0
    axes = [
        Axis(
            spec,
            zone=counter.readers[spec.column].zone if spec.is_time else None,
            is_text=any(table.is_text for table in tables),
            keeps_order=has_legend or spec.column not in counter.uncategorical,
            has_missing=spec.column in counter.with_missing,
            min_count=threshold,
        )
        for spec, threshold in zip(specs, thresholds, strict=True)
    ]
    tensor = assemble(counter.tally.merge(), axes, groups)
    shared = tuple(tuple(specs[mode].name for mode in group) for group in groups)
    tensor._events = EventSchema(tuple(specs), count, counter.times(), shared, options.missing)
    return tensor


class _Counter:
    """The state of one pass over the rows."""

    def __init__(
        self, specs: Sequence[ModeSpec], count: str | None, options: EventOptions, is_signed: bool
    ) -> None:
        self._specs, self._count, self._options = specs, count, options
        self._is_signed = is_signed
        self._label_columns = [spec.column for spec in specs if not spec.is_time]
        if count in [spec.column for spec in specs]:
            raise InvalidDataError(f"Column {count!r} cannot be both a mode and the count.")
        self.names = list(dict.fromkeys(spec.column for spec in specs))
        self.names += [] if count is None else [count]
        self.readers = {
            spec.column: DateReader(spec.column, options.date_format, options.tz)
            for spec in specs
            if spec.is_time
        }
        self.tally = Tally()
        self.uncategorical: set[str] = set()
        self.with_missing: set[str] = set()
        self.first_count: float | None = None
        self._faults = FaultLog()
        self._waiting: list[Batch] = []
        self._spans: dict[str, Ints] = {}
        self._n_rows = 0
        self._grouped_count: str | None = None
        self._has_decimal_count = False

    def add(self, batch: Batch) -> None:
        """Count a batch, or hold it until a later one shows whether days or months come first."""
        for name, reader in self.readers.items():
            reader.settle(batch.columns[self.names.index(name)].distinct)
        self._waiting.append(batch)
        if all(reader.ambiguous is None for reader in self.readers.values()):
            while self._waiting:
                self._count_batch(self._waiting.pop(0))

    def finish(self, source: str) -> None:
        """Raise or warn about what the rows held."""
        for name, reader in self.readers.items():
            if reader.ambiguous is not None:
                raise InvalidDataError(
                    f"The dates in column {name!r} of {source} are ambiguous: in "
                    f"{show(reader.ambiguous)} the day or the month may come first. Give the "
                    'order with date_format="dayfirst" or date_format="monthfirst".'
                )
        self._faults.report(self._n_rows)
        if self.first_count is None:
            cause = "every row was dropped" if self._n_rows else "it has no rows"
            raise InvalidDataError(f"There are no events in {source}: {cause}.")
        for reader in self.readers.values():
            for note in reader.notes():
                warn(note)
        if self._grouped_count and not (self._has_decimal_count or self._is_signed):
            warn(
                f"Column {self._count!r} has counts such as {show(self._grouped_count)}, read with "
                "a decimal point. If the point separates thousands, remove it."
            )

    def times(self) -> tuple[TimeColumn, ...]:
        """How each column of times was read."""
        records = []
        for name, reader in self.readers.items():
            first, last = (t.isoformat() for t in zones.to_index(self._spans[name], reader.zone))
            records.append(TimeColumn(name, reader.date_format, reader.zone, first, last))
        return tuple(records)

    def _count_batch(self, batch: Batch) -> None:
        columns = dict(zip(self.names, batch.columns, strict=True))
        keep = np.ones(len(batch.columns[0].codes), dtype=np.bool_)
        self._n_rows += keep.size

        def reject(name: str, rows: Mask, problem: str, cure: str | None) -> None:
            # A dropped row is reported once, whatever else is wrong with it.
            rows = rows if cure else rows & keep
            self._faults.add(Fault(name, problem, cure), rows, columns[name], batch.locate)
            keep[rows] = False

        for name in self.names:
            if self._options.missing != "keep" or name in self.readers or name == self._count:
                reject(name, columns[name].codes < 0, "is empty", self._cure_for_empty(name))
        micros = {}
        for name, reader in self.readers.items():
            column = columns[name]
            rows = np.bincount(column.codes[keep], minlength=len(column.distinct))
            micros[name], is_date = reader.read(column.distinct, rows)
            reject(name, column.per_row(~is_date, False), "is not a date", self._cure_for(reader))
        counts: Floats = np.broadcast_to(1.0, keep.shape)
        if self._count is not None:
            name = self._count
            counts = columns[name].per_row(as_numbers(columns[name].distinct), 0.0)
            self._note_points(columns[name].distinct)
            reject(name, ~np.isfinite(counts), "is not a finite number", _NUMBER_CURE)
            if not self._is_signed:
                reject(name, (counts < 0) & np.isfinite(counts), "is negative", _NEGATIVE_CURE)

        if not keep.all():
            counts = counts[keep]
            for name, column in columns.items():
                columns[name] = Column(column.codes[keep], column.distinct, column.is_categorical)
        if counts.size:
            self._tally_rows(columns, micros, counts)

    def _note_points(self, counts: pd.Index[Any]) -> None:
        """Remember a count such as 1.500, until another shows that the point is decimal."""
        if self._has_decimal_count or not is_text(counts):
            return
        pointed = counts[counts.str.contains(".", regex=False)]
        if len(pointed):
            self._grouped_count = self._grouped_count or pointed[0]
            self._has_decimal_count = not pointed.str.fullmatch(_GROUPED_NUMBER).all()

    def _tally_rows(
        self, columns: dict[str, Column], micros: dict[str, Ints], counts: Floats
    ) -> None:
        if self.first_count is None:
            self.first_count = float(counts[0])
        for name in self._label_columns:
            if not columns[name].is_categorical:
                self.uncategorical.add(name)
            if columns[name].codes.min() < 0:
                self.with_missing.add(name)
        for name, times in micros.items():
            seen = times[columns[name].codes]
            ends = np.append(self._spans.get(name, seen[:0]), [seen.min(), seen.max()])
            self._spans[name] = np.array([ends.min(), ends.max()])
        modes = [
            self._binned(spec, columns[spec.column], micros[spec.column])
            if spec.is_time
            else columns[spec.column]
            for spec in self._specs
        ]
        self.tally.add(modes, counts)

    def _binned(self, spec: ModeSpec, column: Column, micros: Ints) -> Column:
        zone = self.readers[spec.column].zone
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
        if name not in self.readers:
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
        if reader.date_format is None:
            spelling = 'give their spelling, as in date_format="%d/%m/%Y %H:%M"'
        else:
            spelling = f'change date_format="{reader.date_format}", under which they were read'
        return f'Drop those rows with bad_dates="drop", or {spelling}.'


_GROUPED_NUMBER = r"[1-9][0-9]{0,2}\.[0-9]{3}"
_NUMBER_CURE = "Write counts as 1234 or 0.5, without units or separators, or remove those rows."
_NEGATIVE_CURE = "Counts must be >= 0: correct or remove those rows."
