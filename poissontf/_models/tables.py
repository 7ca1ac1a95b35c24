"""Writing a table of results, in which the user's labels stay text."""

from __future__ import annotations

import csv
import os
import re
from typing import IO

import pandas as pd

from sparse_io._core.spreadsheets import as_inert
from sparse_io._formats import streams
from sparse_io._system.paths import expanded

FORMATS = ("csv", "tsv", "parquet", "xlsx")
_SHEET_ROWS = 1 << 20
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], format: str, sheet: str) -> None:
    """Write atomically. Parquet keeps times as such; otherwise all but numbers becomes text."""
    kept = "biufM" if format == "parquet" else "biuf"
    table = table.reset_index(drop=True)
    for name in [name for name in table if table[name].dtype.kind not in kept]:
        is_absent = table[name].isna()
        text = pd.Index(table[name].astype(str).where(~is_absent, ""), dtype=str)
        table[name] = (as_inert(text) if format in ("csv", "tsv") else text).where(~is_absent)
    with streams.create(expanded(path)) as file:
        if format == "parquet":
            table.to_parquet(file, index=False)
        elif format == "xlsx":
            _write_sheet(table, file, sheet)
        else:
            separator, header = (
                "," if format == "csv" else "\t",
                as_inert(table.columns.astype(str)),
            )
            # Python's writer leaves a carriage return unquoted, which ends a line for readers.
            for quoting in csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC:
                content = table.set_axis(header, axis=1).to_csv(
                    sep=separator, index=False, lineterminator="\n", quoting=quoting
                )
                if not any(mark in content for mark in "\r;"):  # Some locales split at ";".
                    break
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
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return None if value is pd.NA or value != value else value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], value))
        text.data_type = "s"  # Or "=1+1" would be a formula, and "#N/A" an error.
        return text

    for row in [tuple(table.columns), *table.itertuples(index=False, name=None)]:
        sheet.append(list(map(cell, row)))
    book.save(file)
