"""Finding the columns that a count reads. One of times may join a date and a time of day."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sparse_io._labels import as_text
from sparse_io._tables import Batch, Column, Table, find_column, matching_columns


def find_parts(table: Table, name: str, may_join: bool) -> tuple[int, ...]:
    """The position of a column; or, if none is named "date+time", those of "date" and "time"."""
    day, _, clock = name.rpartition("+")
    if may_join and day and clock and not matching_columns(table.columns, name):
        return find_column(table, day), find_column(table, clock)
    return (find_column(table, name),)


def read_fields(table: Table, names: Sequence[str], times: Collection[str]) -> Iterator[Batch]:
    """The table's numbered batches, with a column for each name. Those in `times` may join two."""
    fields = [find_parts(table, name, name in times) for name in names]
    positions = list(dict.fromkeys(position for parts in fields for position in parts))
    for batch in numbered(table.batches(positions)):
        found = dict(zip(positions, batch.columns, strict=True))
        columns = [_joined(*(found[position] for position in parts)) for parts in fields]
        yield replace(batch, columns=columns)


def numbered(batches: Iterable[Batch]) -> Iterator[Batch]:
    """One table's batches. Where its format has no lines, the rows' numbers stand for them."""
    first = 1
    for batch in batches:
        yield replace(batch, lines=batch.lines or partial(np.arange, first, first + batch.n_rows))
        first += batch.n_rows


def _joined(days: Column, clocks: Column | None = None) -> Column:
    """The column of the pairs that occur. It is empty where either part is."""
    if clocks is None:
        return days
    width = max(len(clocks.distinct), 1)
    is_whole = (days.codes >= 0) & (clocks.codes >= 0)
    codes = np.full(is_whole.size, -1)
    codes[is_whole], pairs = pd.factorize(
        days.codes[is_whole].astype(np.int64) * width + clocks.codes[is_whole]
    )
    day, clock = np.divmod(pairs, width)
    text = (as_text(days.distinct) + " ").take(day) + as_text(clocks.distinct).take(clock)
    parts = replace(days, codes=day), replace(clocks, codes=clock)
    return Column(codes, text, is_utc=days.is_utc, parts=parts)
