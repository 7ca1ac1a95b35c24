"""The entry point for a DataFrame of events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from sparse_io._errors import public_errors
from sparse_io._schema import MAX_BINS

if TYPE_CHECKING:
    from datetime import date, tzinfo

    from sparse_io._tensor import SparseTensor


def from_events(
    df: Any,
    modes: Sequence[str],
    count: str | Literal[False] | None = None,
    *,
    where: str | None = None,
    distinct: str | bool = False,
    missing: str = "error",
    bad_dates: str = "error",
    date_format: str | Mapping[str, str] | None = None,
    tz: str | tzinfo | None = None,
    shared: Sequence[Sequence[str]] | None = None,
    min_count: float | Mapping[str, float] | None = None,
    split: str | Sequence[str] | Mapping[str, str] | None = None,
    decimal: str | None = None,
    start: str | int | date | None = None,
    end: str | int | date | None = None,
    max_bins: int = MAX_BINS,
) -> SparseTensor:
    """Count a table of events into a labelled tensor.

    Whatever is dropped or guessed is reported by a `DataWarning`.

    Parameters
    ----------
    df : a pandas or Polars frame, or anything with the Arrow stream interface
        One row per event, or per group of events if there is a `count`.
    modes : sequence of str
        Each is a column, ``"column:grain"`` (minute, hour, day, week, month, quarter, year, or
        a span such as 15min), ``"column:cycle"`` (hour_of_day, day_of_week, month_of_year),
        ``"column:bins"`` for numbers (log2, log10, a width, or edges such as 0,18,65) or
        ``"column:/24"`` for the networks of IP addresses. ``"date+time:hour"`` joins a date and a
        time of day.
    count : str or False, optional
        The column that says how many events a row stands for. By default a row is one event, but
        a table with a column "count" or "counts" is refused until that is named, or False given.
    where : str, optional
        Count only the rows that meet a condition on any columns, such as
        ``"proto == 'tcp' and src not in 10.0.0.0/8"``. It is never evaluated as Python.
    distinct : str or bool
        In place of rows, count the distinct values of this column in each cell. True counts each
        cell once.
    missing : {"error", "drop", "keep"}
        What to do with rows that have an empty label. "keep" adds a missing label, last.
    bad_dates : {"error", "drop"}
        What to do with rows whose time is empty or not a date.
    date_format : str or {column: str}, optional
        "dayfirst", "monthfirst", a strptime pattern, "epoch_s" (or _ms, _us, _ns) or "excel".
        Needed only where the dates are ambiguous or unusual.
    tz : str or tzinfo, optional
        The zone of the bins, and of times that name none.
    shared : sequence of groups of mode names, optional
        Modes that have one label set, as in ``[("sender", "receiver")]``.
    min_count : number or {mode name: number}, optional
        Drop the labels with fewer events than this. Time bins are never dropped.
    split : column, sequence of columns or {column: separator}, optional
        Columns whose cells list several labels, by default with ";" between them. Each label
        makes an event.
    decimal : {".", ","}, optional
        The decimal mark of numbers in text. Needed only where they are ambiguous.
    start, end : date, year, or text such as "2024-01-31", optional
        Drop the events before `start`, and those from `end` on.
    max_bins : int
        The most time bins in a mode.

    Notes
    -----
    Modes:

    - A column's name may differ in case or spacing. The named levels of an index count as columns.
    - A mode has its column's name, but a cycle is named as written: "time:hour_of_day".
    - Labels are sorted, as numbers if all are. A categorical keeps its order and unused categories.
    - A grain has every bin from the first event to the last, labelled by its start. Weeks start on
      Monday. A span is a whole number of s, min, h, d or w, and counts from 1970-01-01; whole weeks
      count from the Monday after it.
    - The cycles' labels are 0 to 23, "Mon" to "Sun", and 1 to 12.
    - Numbers are labelled by the start of each bin that has an event; below the first edge, -inf.
    - "src:/24/48" sets IPv6's prefix too, which is otherwise 64. Leading zeros in an address are
      padding.
    - A column that is itself named "date+time" comes before the joined two.

    Options:

    - Counts are finite and not negative, and may be fractions. An unused column "count" is refused
      only if it holds numbers other than 1. Such a column "n" gives a warning.
    - `distinct` counts over all files. `missing` and `split` apply to the values, and `min_count`
      to the new counts. Memory follows the distinct pairs of a cell and a value.
    - `missing="drop"` also drops rows with an empty time or count (or a count such as NA), and
      those with no number or address where one is binned.
    - `min_count` takes one pass, on the original totals.
    - Under `split`, each label gets the row's whole count, and two such columns give every pair.
      Lists printed as text, such as "['x', 'y']", are refused. So is a column with "," or "|" but
      no ";", until its separator is named. One batch may make 2,000,000 events, plus 1,000 for each
      row and 100 for each label in its distinct cells.
    - `start` and `end` bound the first mode of time bins, or else the first cycle. Text is written
      year first, and a year means its 1 January.
    - Counts and binned numbers may be written 1234.5, 1,234.5, 1.234,5, 1 234,5 or 1e3, without
      units. Each file's values show the decimal mark. If none does, 1,234 and 1.234 need `decimal`,
      except in JSON, Zeek's fields and typed cells.
    """
    from sparse_io._events.counting import count_events
    from sparse_io._events.options import EventOptions
    from sparse_io._modes import parse_modes
    from sparse_io._tables import open_frame

    options = EventOptions(
        where=where,
        distinct=distinct,
        missing=missing,
        bad_dates=bad_dates,
        date_format=date_format,
        tz=tz,
        shared=shared,
        min_count=min_count,
        split=split,
        decimal=decimal,
        start=start,
        end=end,
        max_bins=max_bins,
    )
    table = open_frame(df)
    specs = parse_modes(modes, table.columns)
    with public_errors():
        return count_events([table], specs, count, options)
