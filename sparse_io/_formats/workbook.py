"""The sheets of an xlsx workbook as event tables. Formulas count by their saved values."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime as dt
import itertools
import zipfile
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from sparse_io._core.errors import InvalidDataError, did_you_mean, show, warn
from sparse_io._core.labels import spell
from sparse_io._core.table import Batch, Column, object_index
from sparse_io._formats import streams
from sparse_io._formats.dialect import LINES_SEARCHED, Header, find_header
from sparse_io._formats.fields import tidy
from sparse_io._formats.grid import grid_batches
from sparse_io._formats.streams import Source

_BATCH_ROWS, _MOST_ROWS = 1 << 15, 1 << 20
_ERRORS = {"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#SPILL!", "#CALC!"}


def open_sheets(source: Source, wanted: Collection[str]) -> list[SheetTable]:
    """The sheets that were asked for, or else the one with the `wanted` columns."""
    asked = source.options.sheet
    with _open(source) as book:
        titles = [sheet.title for sheet in book.worksheets]
        names = [asked] if isinstance(asked, str | int) else asked or titles
        sheets = []
        for name in dict.fromkeys(map(str, names)):
            if name not in titles:
                raise InvalidDataError(
                    f"{source.name} has no sheet {name!r}.{did_you_mean(name, titles)} Its sheets "
                    f"are {show(titles)}."
                )
            top = [
                [tidy(_text(cell)) for cell in row]
                for row in itertools.islice(_cells(book, name), LINES_SEARCHED)
            ]
            width = max(map(len, top), default=0)
            top = [row + [""] * (width - len(row)) for row in top]
            if (header := find_header(top, wanted)).row >= 0:
                sheets.append(SheetTable(source, name, top[header.row], header))
    if not sheets:
        raise InvalidDataError(f"{source.name} is empty.")
    if asked is not None:
        return sheets
    most = max(sheet.header.n_wanted for sheet in sheets)
    best, *others = (sheet for sheet in sheets if sheet.header.n_wanted == most)
    listed = ", ".join(repr(sheet.title) for sheet in (best, *others))
    if others and most > 1:
        raise InvalidDataError(
            f"Several sheets of {source.name} have those columns: {listed}. Name one or more, as "
            f'in sheet="{best.title}".'
        )
    if others:
        warn(f'Of the sheets {listed} of {source.name}, only the first was read: see sheet="..."')
    return [best]


class SheetTable:
    """One sheet. Cells become text, so that it reads as its CSV export does."""

    is_text = True

    def __init__(self, source: Source, title: str, columns: list[str], header: Header) -> None:
        self._source, self.title, self.columns, self.header = source, title, columns, header
        self.name = f"sheet {title!r} of {source.name}"

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows of events."""
        return grid_batches(self, positions, self._parts(), self.header.n_titles)

    def _parts(self) -> Iterator[_Cells]:
        with _open(self._source) as book:
            rows = (
                (number, row[: len(self.columns)])
                for number, row in enumerate(_cells(book, self.title), 1)
                if number > self.header.row + 1 and any(cell is not None for cell in row)
            )
            while part := list(itertools.islice(rows, _BATCH_ROWS)):
                yield _Cells(part, self.name)


class _Cells:
    def __init__(self, rows: list[tuple[int, tuple[object, ...]]], name: str) -> None:
        self._rows, self._name = rows, name

    def fields(self, positions: Sequence[int]) -> list[Any]:
        return [pa.array(map(_text, self._column(p)), pa.binary()) for p in positions]

    def locate(self, row: int) -> str:
        return f"row {self._rows[row][0]} of {self._name}"

    def refine(self, position: int, column: Column) -> Column:
        kinds = set(map(type, self._column(position))) - {type(None)}
        if kinds and kinds <= {dt.datetime, dt.date}:
            return Column.of(column.codes, pd.to_datetime(column.distinct, format="ISO8601"))
        if kinds <= {int, float}:
            return dataclasses.replace(column, decimal=".")
        if float in kinds:  # These keep their value, whatever the decimal mark of the text.
            floats = {spell(cell): cell for cell in self._column(position) if type(cell) is float}
            return Column(column.codes, object_index([floats.get(t, t) for t in column.distinct]))
        return column

    def _column(self, position: int) -> list[object]:
        return [row[position] if position < len(row) else None for _, row in self._rows]


def _text(cell: object) -> str:
    return "" if cell is None or cell in _ERRORS else spell(cell)


def _cells(book: Any, title: str) -> Iterator[tuple[object, ...]]:
    sheet = book[title]
    sheet.reset_dimensions()  # Some programs record a wrong extent, which would hide rows.
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _MOST_ROWS:
            raise ValueError(f"sheet {title!r} goes beyond row {_MOST_ROWS:,}")
        yield tuple(row)


@contextlib.contextmanager
def _open(source: Source) -> Iterator[Any]:
    import openpyxl

    with streams.open_seekable(source) as file, streams.reporting_damage(source, "xlsx"):
        with zipfile.ZipFile(file) as archive:
            streams.check_fits_memory(sum(info.file_size for info in archive.infolist()), source)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            yield book
