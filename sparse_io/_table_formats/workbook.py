"""The sheets of an xlsx workbook as event tables. Formulas count by their saved values.

`pandas.read_excel` and calamine give an empty cell for a formula without a saved value, so a row of
those would vanish. That is why openpyxl's cells are read here.

Such a formula is refused. An error such as #N/A is an empty cell. Headers are found as in CSV.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime as dt
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sparse_io._arrays import Ints
from sparse_io._errors import InvalidDataError, did_you_mean, quoted, show, warn
from sparse_io._files import Source, check_fits_memory, open_seekable, reporting_damage
from sparse_io._labels import clean_label, object_index, value_as_text
from sparse_io._tables import Batch, Column, Wanted, all_names
from sparse_io._text_tables import LINES_SEARCHED, event_batches, find_header, find_top

Row = tuple[object, ...]

_BATCH_ROWS = 1 << 15
_MOST_ROWS = 1 << 20
_ERRORS = {"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#SPILL!", "#CALC!"}
_UNSAVED = "\ue000formula"  # Stands for a formula without a value, in a private character.
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_FORMULA_END = re.compile(rb"[/:]f>")
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(1|true)"')


def open_sheets(source: Source, wanted: Wanted) -> list[SheetTable]:
    """The sheets that were asked for, or else the one with the `wanted` columns."""
    names = all_names(wanted)
    with _open(source) as book:
        found = [_find_table(source, book, title, names) for title in _titles(source, book)]
    sheets = [sheet for sheet in found if sheet is not None]
    if not sheets:
        raise InvalidDataError(f"{source.name} is empty.")
    if source.options.sheet is None:
        sheets = [_likeliest(source, sheets, len(names))]
    for sheet in sheets:
        sheet.top.check()
    return sheets


def _titles(source: Source, book: _Book) -> list[str]:
    """The titles of the sheets that were asked for, or else of all."""
    asked, titles = source.options.sheet, [sheet.title for sheet in book.values.worksheets]
    names = [asked] if isinstance(asked, str | int) else asked or titles
    chosen = list(dict.fromkeys(map(str, names)))
    for name in chosen:
        if name not in titles:
            raise InvalidDataError(
                f"{source.name} has no sheet {name!r}.{did_you_mean(name, titles)} Its sheets "
                f"are {show(titles)}."
            )
    return chosen


def _find_table(source: Source, book: _Book, title: str, names: Sequence[str]) -> SheetTable | None:
    """The table in a sheet; None if the sheet is empty."""
    rows = [
        [clean_label(_text(cell)) for cell in row]
        for row in itertools.islice(book.rows(title), LINES_SEARCHED)
    ]
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    return SheetTable(source, title, rows, names) if any(map(any, rows)) else None


def _likeliest(source: Source, sheets: Sequence[SheetTable], n_names: int) -> SheetTable:
    """The sheet with the most wanted columns. A tie between likely sheets is refused."""
    most = max(sheet.n_wanted for sheet in sheets)
    best, *others = (sheet for sheet in sheets if sheet.n_wanted == most)
    if not others:
        return best
    listed = ", ".join(repr(sheet.title) for sheet in (best, *others))
    have_same_columns = any(sheet.columns == best.columns for sheet in others)
    have_wanted_columns = n_names > 0 and most >= min(n_names, 2)
    if have_same_columns or have_wanted_columns:
        raise InvalidDataError(
            f"Several sheets of {source.name} have those columns: {listed}. Name one or more, as "
            f"in sheet={quoted(best.title)}."
        )
    warn(f'Of the sheets {listed} of {source.name}, only the first was read: see sheet="..."')
    return best


class SheetTable:
    """One sheet. Cells become text, so that it reads as its CSV export does."""

    is_text = True

    def __init__(
        self, source: Source, title: str, first_rows: list[list[str]], wanted: Sequence[str]
    ) -> None:
        self._source, self.title, self.name = source, title, f"sheet {title!r} of {source.name}"
        self.top = find_top(first_rows, wanted, source.options.names, self.name, is_spaced=False)
        self.columns = self.top.columns
        self.n_wanted = 0 if self.top.refusal else find_header([self.columns], wanted).n_wanted

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows of events."""
        return event_batches(self, self._source, positions, self._parts(), self.top)

    def _parts(self) -> Iterator[_Cells]:
        with _open(self._source) as book:
            rows = (
                (number, row[: len(self.columns)])
                for number, row in enumerate(book.rows(self.title), 1)
                if number > self.top.n_rows and any(cell is not None for cell in row)
            )
            while part := list(itertools.islice(rows, _BATCH_ROWS)):
                yield _Cells(part, self.name, book.values.epoch.year == 1904)


class _Cells:
    def __init__(self, rows: list[tuple[int, Row]], name: str, counts_from_1904: bool) -> None:
        self._rows, self._name, self._counts_from_1904 = rows, name, counts_from_1904

    def fields(self, positions: Sequence[int]) -> list[Any]:
        """As dictionaries, since any number of cells may share one long text."""
        arrays = []
        for position in positions:
            codes: dict[str, int] = {}
            indices = [codes.setdefault(_text(cell), len(codes)) for cell in self._column(position)]
            arrays.append(
                pa.DictionaryArray.from_arrays(indices, pa.array(list(codes), pa.binary()))
            )
        return arrays

    def locate(self, row: int) -> str:
        return f"row {self._rows[row][0]} of {self._name}"

    def lines(self) -> Ints:
        return np.array([number for number, _ in self._rows], np.int64)

    def refine(self, position: int, column: Column) -> Column:
        if _UNSAVED in column.distinct:
            place = self.locate(self._column(position).index(_UNSAVED))
            raise InvalidDataError(
                f"The formula at {place} (column {position + 1}) has no saved value. Open the "
                "workbook in a spreadsheet program, and save it again."
            )
        column = self._typed(position, column.without(_ERRORS))
        return dataclasses.replace(column, counts_from_1904=self._counts_from_1904)

    def _typed(self, position: int, column: Column) -> Column:
        cells = (cell for cell in self._column(position) if cell not in _ERRORS)
        kinds = set(map(type, cells)) - {type(None)}
        if kinds and kinds <= {dt.datetime, dt.date}:
            return Column.of(column.codes, pd.to_datetime(column.distinct, format="ISO8601"))
        if kinds <= {int, float}:
            return dataclasses.replace(column, decimal=".")
        if float in kinds:  # These keep their value, whatever the decimal mark of the text.
            floats = {
                value_as_text(cell): cell for cell in self._column(position) if type(cell) is float
            }
            return Column(column.codes, object_index([floats.get(t, t) for t in column.distinct]))
        return column

    def _column(self, position: int) -> list[object]:
        return [row[position] if position < len(row) else None for _, row in self._rows]


def _text(cell: object) -> str:
    return "" if cell is None else value_as_text(cell)


class _Shared(NamedTuple):
    """A text from the table that cells share, which is unescaped already."""

    text: str


class _Book:
    """A workbook's saved values. Its formulas are opened only once a cell may lack its value."""

    def __init__(self, file: IO[bytes], has_placeholders: bool) -> None:
        self._file, self._has_placeholders = file, has_placeholders
        self.values = _load(file, data_only=True)

    def rows(self, title: str) -> Iterator[Row]:
        """The values of each row of a sheet."""
        formulas = self._formula_rows(title)
        for number, cells in enumerate(_rows(self.values, title), 1):
            if number > _MOST_ROWS:
                raise ValueError(f"sheet {title!r} goes beyond row {_MOST_ROWS:,}")
            row = [_value(cell) for cell in cells]
            if doubtful := [k for k, cell in enumerate(cells) if self._may_be_unsaved(cell)]:
                written = next(cells for other, cells in formulas if other == number)
                for k in doubtful:
                    if written[k].data_type == "f":
                        row[k] = _UNSAVED
            yield tuple(row)

    def _formula_rows(self, title: str) -> Iterator[tuple[int, Any]]:
        yield from enumerate(_rows(_load(self._file, data_only=False), title), 1)

    def _may_be_unsaved(self, cell: Any) -> bool:
        if cell.data_type != "n" or not hasattr(cell, "row"):  # Or it is absent from the file.
            return False
        lacks_value = cell.value is None or (self._has_placeholders and cell.value == 0)
        return lacks_value and self._has_formulas

    @cached_property
    def _has_formulas(self) -> bool:
        """Whether any cell has one. To search the bytes is much faster than to parse them again."""
        with zipfile.ZipFile(self._file) as archive:
            for name in archive.namelist():
                with archive.open(name) as part:
                    tail = b""
                    while chunk := part.read(1 << 20):
                        if _FORMULA_END.search(tail + chunk):
                            return True
                        tail = chunk[-2:]
        return False


def _value(cell: Any) -> object:
    value = cell.value
    if isinstance(value, _Shared):
        return value.text
    return _unescape(value) if isinstance(value, str) else value


def _unescape(text: str) -> str:
    """`_x000D_` is a carriage return, and `_x005F_` an underscore."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _rows(book: Any, title: str) -> Any:
    sheet = book[title]
    sheet.reset_dimensions()  # Some programs record a wrong extent, which would hide rows.
    return sheet.iter_rows()


def _load(file: IO[bytes], data_only: bool) -> Any:
    from openpyxl.reader.excel import ExcelReader

    reader: Any = ExcelReader(file, read_only=True, data_only=data_only, keep_links=False)
    reader.read_strings = lambda: reader.shared_strings.extend(_shared_texts(reader))
    reader.read()
    return reader.wb


def _shared_texts(reader: Any) -> Iterator[_Shared]:
    """The table of shared texts. openpyxl's own reader undoes only some of their escapes."""
    from openpyxl.cell.text import Text
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    part = reader.package.find(SHARED_STRINGS)
    if part is None:
        return
    with reader.archive.open(part.PartName[1:]) as xml:
        for _, node in iterparse(xml):
            if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                text: Any = Text.from_tree(node)
                yield _Shared(_unescape(text.content))
                node.clear()


@contextlib.contextmanager
def _open(source: Source) -> Iterator[_Book]:
    with open_seekable(source) as file, reporting_damage(source, "xlsx"):
        with zipfile.ZipFile(file) as archive:
            check_fits_memory(sum(info.file_size for info in archive.infolist()), source)
            has_settings = "xl/workbook.xml" in archive.namelist()
            settings = archive.read("xl/workbook.xml") if has_settings else b""
        if b"purl.oclc.org/ooxml/spreadsheetml" in settings:
            raise InvalidDataError(
                f"{source.name} is in Strict Open XML, which is not read. Save it as an ordinary "
                "Excel workbook, or as CSV."
            )
        # A library that computes no formulas may save 0 for each, and ask for them to be computed.
        book = _Book(file, has_placeholders=_RECALCULATES.search(settings) is not None)
        with contextlib.closing(book.values):
            yield book
