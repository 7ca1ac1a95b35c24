"""Finding the rows that lie outside a span of time, so that a message can name them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparse_io._errors import show
from sparse_io._events.fields import read_fields
from sparse_io._tables import Table
from sparse_io._times import DateReader


class RowsOutside(NamedTuple):
    """How many rows lie outside a span of time, of how many, and the first of them."""

    n_outside: int
    n_rows: int
    first: str


def rows_outside(
    tables: Sequence[Table],
    reader: DateReader,
    start: pd.Timestamp | None,
    end: pd.Timestamp | None,
) -> RowsOutside:
    """Read a column of times once more, for a message."""
    n_outside, n_rows, first = 0, 0, ""
    for table in tables:
        for batch in read_fields(table, [reader.column], [reader.column]):
            (column,) = batch.columns
            reader.infer_column(column)
            micros, is_date = reader.read_column(column)
            is_inside = is_date.copy()
            if start is not None and is_date.any():
                is_inside &= micros >= reader.in_micros(start)
            if end is not None and is_date.any():
                is_inside &= micros < reader.in_micros(end)
            rows = np.flatnonzero(column.per_row(is_date & ~is_inside, False))
            if rows.size and not first:
                value = str(column.distinct[column.codes[rows[0]]])
                first = f"{show(value)} at {batch.locate(int(rows[0]))}"
            n_outside += rows.size
            n_rows += column.codes.size
    return RowsOutside(n_outside, n_rows, first)
