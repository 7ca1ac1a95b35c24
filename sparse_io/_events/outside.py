"""Finding the rows that lie outside a span of time, so that a message can name them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparse_io._arrays import Ints, Mask
from sparse_io._errors import show
from sparse_io._events.counting import Counting
from sparse_io._events.options import EventOptions
from sparse_io._schema import ModeSpec
from sparse_io._tables import Table
from sparse_io._times import DateReader


class RowsOutside(NamedTuple):
    """How many rows lie outside a span of time, of how many, and the first of them."""

    n_outside: int
    n_rows: int
    first: str


def rows_outside(
    tables: Sequence[Table],
    specs: Sequence[ModeSpec],
    options: EventOptions,
    name: str,
    bounds: Mapping[str, pd.Timestamp],
) -> RowsOutside:
    """Read the events again, to find those whose time in column `name` is beyond some bounds."""
    counting = Counting(specs, False, options, "the events")
    reader, position = counting.counter.dates[name], counting.counter.names.index(name)
    n_outside, n_rows, first = 0, 0, ""
    for batch in (batch for table in tables for batch in counting.clear_batches(table, tables)):
        column = batch.columns[position]
        micros, is_date = reader.read_column(column)
        is_event = is_date & _are_within(micros, reader, options.window(specs))
        is_outside = column.per_row(is_event & ~_are_within(micros, reader, bounds), False)
        if is_outside.any() and not first:
            row = int(is_outside.argmax())
            first = f"{show(str(column.distinct[column.codes[row]]))} at {batch.locate(row)}"
        n_outside += batch.count_rows(is_outside)
        n_rows += batch.count_rows(np.ones_like(is_outside))
    return RowsOutside(n_outside, n_rows, first)


def _are_within(micros: Ints, reader: DateReader, bounds: Mapping[str, pd.Timestamp]) -> Mask:
    is_within = np.ones(micros.size, np.bool_)
    if "start" in bounds:
        is_within &= micros >= reader.in_micros(bounds["start"])
    if "end" in bounds:
        is_within &= micros < reader.in_micros(bounds["end"])
    return is_within
