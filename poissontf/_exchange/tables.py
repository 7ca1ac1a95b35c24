"""Writing a table of results, in which the user's labels stay text."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Collection
from typing import IO

import pandas as pd

from sparse_io import create_file, escape_formulas, expand_user, show

TABLE_FORMATS = ("csv", "tsv", "parquet", "xlsx")
_SHEET_ROWS = 1 << 20
_CELL_CHARACTERS = 32_767
# A workbook writes these as _xHHHH_: what XML cannot hold, and the start of text in that form.
_ESCAPED = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_table(
    table: pd.DataFrame,
    path: str | os.PathLike[str],
    format: str,
    sheet: str,
    labels: Collection[str] = (),
) -> None:
    """Write atomically. Parquet keeps times as such; otherwise all but numbers becomes text.

    In a workbook the columns of `labels` are always text, as its numbers have only 15 digits.
    """
    kept = "biufM" if format == "parquet" else "biuf"
    table = table.reset_index(drop=True)
    for name in table.columns:
        if table[name].dtype.kind in kept and not (format == "xlsx" and name in labels):
            continue
        is_absent = table[name].isna()
        text = pd.Index(table[name].astype(str).where(~is_absent, ""), dtype=str)
        table[name] = (escape_formulas(text) if format in ("csv", "tsv") else text).where(
            ~is_absent
        )
    with create_file(expand_user(path)) as file:
        if format == "parquet":
            table.to_parquet(file, index=False)
        elif format == "xlsx":
            _write_sheet(table, file, sheet)
        else:
            _write_delimited(table, file, "," if format == "csv" else "\t")


def _write_delimited(table: pd.DataFrame, file: IO[bytes], separator: str) -> None:
    table = table.set_axis(escape_formulas(table.columns.astype(str)), axis=1)
    content = table.to_csv(sep=separator, index=False, lineterminator="\n")
    # Python's writer leaves these unquoted, though readers may end a line or a field there.
    if "\r" in content or ";" in content:
        content = table.to_csv(
            sep=separator, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
        )
    # Without the mark, Excel reads UTF-8 as the local code page.
    file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _write_sheet(table: pd.DataFrame, file: IO[bytes], title: str) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(table) >= _SHEET_ROWS:
        raise ValueError(
            f"There are {len(table):,} rows to write, and a sheet holds {_SHEET_ROWS:,}. Write "
            ".csv or .parquet."
        )
    rows = [
        [_sheet_text(value) if isinstance(value, str) else value for value in row]
        for row in [tuple(table.columns), *table.itertuples(index=False, name=None)]
    ]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return None if value is pd.NA or value != value else value
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"  # Or "=1+1" would be a formula, and "#N/A" an error.
        return text

    for row in rows:
        sheet.append(list(map(cell, row)))
    book.save(file)


def _sheet_text(text: str) -> str:
    escaped = _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    length = len(escaped.encode("utf-16-le", "surrogatepass")) // 2  # As Excel counts.
    if length > _CELL_CHARACTERS:
        raise ValueError(
            f"The label {show(text)} takes {length:,} characters, and a cell of a workbook holds "
            f"{_CELL_CHARACTERS:,}. Write .csv or .parquet."
        )
    return escaped
