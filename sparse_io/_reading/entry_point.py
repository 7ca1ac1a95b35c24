"""The entry point for reading files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal

from sparse_io._errors import public_errors
from sparse_io._files import MAX_BYTES, MAX_LINE, MAX_ORDER, FileOptions
from sparse_io._schema import MAX_BINS

if TYPE_CHECKING:
    from datetime import date, tzinfo

    from sparse_io._tensor import SparseTensor

Readable = str | os.PathLike[str] | IO[Any]


def read(
    path: Readable | Iterable[Readable],
    modes: Sequence[str] | None = None,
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
    format: str | None = None,
    encoding: str | None = None,
    quotes: bool = True,
    names: Sequence[str] | None = None,
    sheet: str | Sequence[str] | None = None,
    variable: str | None = None,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    max_order: int = MAX_ORDER,
    max_line: int = MAX_LINE,
    max_bytes: int = MAX_BYTES,
) -> SparseTensor:
    """Count tables of events, or read a stored tensor; compressed or not.

    Parameters
    ----------
    path : a file, folder, zip or tar archive, fsspec URL or open file; or a sequence of those
        Event tables are counted together.
    modes, count, where, distinct, missing, bad_dates, date_format, tz, shared, min_count
        For tables, as in `from_events`. A table from `write` needs no `modes`.
    split, decimal, start, end, max_bins
        Likewise.
    format : str, optional
        For tables "csv", "tsv", "parquet", "jsonl", "xlsx", "zeek", "w3c", "combined", "vpc",
        "mbox" or "eml"; for tensors "tns", "toolbox", "pyttb", "sparten", "genten", "mtx", "npz" or
        "mat". By default taken from the content, or else the name.
    encoding : str, optional
        The code page of a text that is not Unicode, such as "cp1251".
    quotes : bool
        False for a CSV or TSV file in which a quote is a character like any other.
    names : sequence of str, optional
        The columns' names, for a table without a header. Without them they are "1", "2" and so on.
    sheet : str or sequence of str, optional
        The sheets of a workbook. By default the one that has the columns.
    variable : str, optional
        The tensor to read from a ``.mat`` or ``.npz`` file that holds several.
    index_base : {0, 1}, optional
        For lists of cells: the first index. By default the format's own, or 0 if a 0 occurs.
    shape : sequence of int, optional
        For lists of cells: the shape, if the largest indices do not show it.
    storage_options : mapping, optional
        For URLs: options of their fsspec file system, such as credentials.
    max_order, max_line, max_bytes : int
        The most modes that a file may ask for, the most bytes in a line or record, and the most
        bytes that a file may decompress to.

    Notes
    -----
    Without `modes`, a table whose last column is "count", or that has `count`, is a list of cells.
    Its values may be negative, and if the first is 0, labels keep their order of appearance. A
    column without a name is left out if it holds row numbers, and is otherwise refused.

    Matrix Market, and FROSTT with a `# shape` comment, are 1-based. Other text is too unless it
    holds a 0, which gives a warning. With a header the whole file is then 0-based, and without one
    only that mode.

    npz, mat and xlsx files must fit in memory. Standard input, and those or Parquet if compressed,
    are copied to TMPDIR.
    """
    from sparse_io._events import EventOptions
    from sparse_io._reading.inputs import open_input

    shared = shared or None
    events = EventOptions(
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
    options = FileOptions(
        format=format,
        encoding=encoding,
        quotes=quotes,
        names=names,
        sheet=sheet,
        variable=variable,
        index_base=index_base,
        shape=shape,
        storage_options=storage_options,
        max_order=max_order,
        max_line=max_line,
        max_bytes=max_bytes,
    )
    with public_errors(), open_input(path, options) as files:
        return files.tensor(modes, count, events)
