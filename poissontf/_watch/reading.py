"""One file's events as frames of rows, read as the job's earlier files were."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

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
    RowReader,
    Table,
    parse_modes,
    wanted_columns,
)


class TableRows(NamedTuple):
    """The events of a table. `part` is its name, with "{}" in place of the file's."""

    part: str
    rows: pd.DataFrame
    schema: EventSchema


def read_file(file: LogFile, reading: Reading, schema: EventSchema | None) -> list[TableRows]:
    """Read the tables of a file that have events. `schema` is that of the earlier files."""
    found = []
    with open_tables(file, reading, schema) as tables:
        for part, table in tables.items():
            with suppress(NoEventsError):
                rows, schema = read_table(table, reading, schema)
                found.append(TableRows(part, rows, schema))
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
