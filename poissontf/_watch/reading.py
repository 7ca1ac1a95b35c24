"""One file's events as frames of rows, read as the job's earlier files were."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._watch.repeats import RUN
from poissontf._watch.rows import VALUE, label_columns, label_texts
from poissontf._watch.settings import Reading
from sparse_io import (
    EventOptions,
    EventRows,
    EventSchema,
    InvalidDataError,
    LogFile,
    ModeSpec,
    NoEventsError,
    NumberedRows,
    RowReader,
    Table,
    parse_modes,
    wanted_columns,
)


class TableRows(NamedTuple):
    """The events of a table. `part` is its name, with "{}" in place of the file's.

    A table with too few events to be known by them has the `first_fields` of its first: a digest of
    their format and names, and one of their values.
    """

    part: str
    rows: pd.DataFrame
    schema: EventSchema
    first_fields: tuple[str, str] | None


def read_file(file: LogFile, reading: Reading, schema: EventSchema | None) -> list[TableRows]:
    """Read the tables of a file that have events. `schema` is that of the earlier files."""
    found = []
    with open_tables(file, reading, schema) as tables:
        for part, table in tables.items():
            with suppress(NoEventsError):
                rows, schema = read_table(table, reading, schema)
                fields = _first_fields(file, table, reading, schema) if len(rows) < RUN else None
                found.append(TableRows(part, rows, schema, fields))
    return found


def read_table(
    table: Table, reading: Reading, earlier: EventSchema | None
) -> tuple[pd.DataFrame, EventSchema]:
    """Return a table's events, and how they were read."""
    specs = earlier.modes if earlier else _modes(reading, table)
    reader = RowReader([table], specs, reading.count, _options(reading, earlier))
    rows = pd.concat([_frame(each, specs) for each in reader], ignore_index=True)
    _check_zone(table, reader.schema(), earlier)
    return rows, replace(reader.schema(), names=tuple(reading.files.names or ()))


@contextmanager
def open_tables(
    file: LogFile, reading: Reading, schema: EventSchema | None
) -> Iterator[dict[str, Table]]:
    """A file's tables, by their names with "{}" in place of the file's, which may change."""
    with file.open(reading.files) as opened:
        opened.expect_events()
        if not opened.holds_events:
            raise InvalidDataError(f"{file.path} is no table of events. Leave it out.")
        columns = [*reading.modes, *reading.events.other_columns()]
        tables = opened.tables(wanted_columns(columns, reading.count or None), schema)
        yield {table.name.replace(str(file.path), "{}", 1): table for table in tables}


def _first_fields(
    file: LogFile, table: Table, reading: Reading, schema: EventSchema
) -> tuple[str, str] | None:
    """Times are left out, as a program that saves a log again may spell them in its own way."""
    numbered = NumberedRows(table)
    with warnings.catch_warnings(action="ignore"), suppress(InvalidDataError):
        row = int(read_table(numbered, reading, schema)[0]["line"].iloc[0])
        times = {name.lower() for each in schema.times for name in each.column.split("+")}
        fields = {
            name: str(value)
            for name, value in sorted(numbered.fields([row])[row].items())
            if value is not None and name.lower() not in times
        }
        with file.open(reading.files) as opened:
            return _digest([*opened.formats, *fields]), _digest(list(fields.values()))
    return None  # A column that is not counted may be unreadable.


def _digest(texts: list[str]) -> str:
    return hashlib.sha256(ascii(texts).encode()).hexdigest()[:16]


def _modes(reading: Reading, table: Table) -> Sequence[ModeSpec]:
    specs = parse_modes(reading.modes, table.columns)
    if sum(spec.grain is not None for spec in specs) != 1:
        raise InvalidDataError(
            "modes must have one mode of time bins, such as time:day or time:hour, and has "
            f"{' '.join(reading.modes)}. Daily and weekly cycles are found without a mode."
        )
    return specs


def _options(reading: Reading, schema: EventSchema | None) -> EventOptions:
    """What earlier files showed of dates and numbers holds for one that leaves it open."""
    options = replace(reading.events, start=None, end=None)
    return options if schema is None else options.following(schema)


def _frame(events: EventRows, specs: Sequence[ModeSpec]) -> pd.DataFrame:
    columns, frame = label_columns(EventSchema(tuple(specs))), pd.DataFrame()
    for spec, labels in zip(specs, events.labels, strict=True):
        if not spec.grain:
            frame[columns[spec.name]] = label_texts(labels.categories, labels.codes)
    if events.values is not None:
        frame[VALUE] = label_texts(events.values.categories, events.values.codes)
    times = next(events.times[spec.column] for spec in specs if spec.grain)
    micros = times.to_numpy(dtype="datetime64[us]").view(np.int64)
    return frame.assign(time=micros, count=events.counts, line=events.lines, is_repeat=False)


def _check_zone(table: Table, own: EventSchema, earlier: EventSchema | None) -> None:
    if earlier and [times.tz for times in own.times] != [times.tz for times in earlier.times]:
        raise InvalidDataError(
            f"The times of {table.name} have an offset, and those of the other logs have none. "
            'Write them alike, or start a new state with their zone, as in tz="Europe/Paris".'
        )
