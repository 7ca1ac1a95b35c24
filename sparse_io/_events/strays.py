"""Telling a few wrongly dated events from a log that really fell silent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparse_io._columns import DateReader
from sparse_io._core import Floats, Table, find_column, show

THIN = 0.1  # A stretch of time is nearly empty below this share of its usual events.
NOTICEABLE = 20  # Fewer events than this can be absent by chance.
RECENT_DAYS = 70  # Enough to show a log's weekends, and not its distant past.


def _quiet_total(history: Floats, n_bins: int) -> float:
    """The fewest events that so many consecutive bins of a history held."""
    if n_bins <= 0 or not history.size:
        return 0.0
    width = min(n_bins, history.size)
    running = np.append(0.0, np.cumsum(history))
    return float((running[width:] - running[:-width]).min()) * n_bins / width


def thin_tail(totals: Floats, history: Floats) -> int | None:
    """Where a series of days becomes nearly empty for good, if it does.

    `totals` starts in the bulk of the events, and ends at the last. The tail must be thin beside
    the quietest times of the `history`.
    """
    level = min(float(history.mean()), float(totals[0]))
    cut = 1 + int(np.argmax(np.cumsum(totals - THIN * level)))
    expected = _quiet_total(history, totals.size - cut)
    return cut if expected >= NOTICEABLE and totals[cut:].sum() < THIN * expected else None


class Outside(NamedTuple):
    """How many rows lie outside a span of time, of how many, and the first of them."""

    n_outside: int
    n_rows: int
    first: str


def rows_outside(
    tables: Sequence[Table],
    reader: DateReader,
    start: pd.Timestamp | None,
    end: pd.Timestamp | None,
) -> Outside:
    """Read a column of times once more, for a message."""
    n_outside, n_rows, first = 0, 0, ""
    for table in tables:
        for batch in table.batches([find_column(table, reader.column)]):
            (column,) = batch.columns
            reader.settle(column.distinct, column.date_format)
            micros, is_date = reader.read(column.distinct)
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
    return Outside(n_outside, n_rows, first)
