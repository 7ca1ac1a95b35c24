"""A model's factors for other programs: a labelled table, or a ktensor."""

from __future__ import annotations

import csv
import os
import re
from typing import IO

import numpy as np
import pandas as pd

from poissontf.models.storage import Parts
from sparse_io.formats import detection, streams
from sparse_io.formats.kruskal import Kruskal
from sparse_io.formats.toolbox import write_ktensor
from sparse_io.paths import expanded
from sparse_io.spreadsheets import as_inert
from sparse_io.table import is_missing
from sparse_io.writing import output_format

FORMATS = ("csv", "tsv", "parquet", "xlsx", *detection.DIALECTS)
_SHEET_ROWS = 1 << 20
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")


def export(parts: Parts, path: str | os.PathLike[str], format: str | None) -> None:
    """Write atomically, in the format that was named or that the file's name asks for."""
    format, target = output_format(path, format, FORMATS), expanded(path)
    if format in detection.DIALECTS:
        write_ktensor(Kruskal(parts.weights, list(parts.factors)), target, format)
        return
    table = _table(parts, is_inert=format in ("csv", "tsv"))
    with streams.create(target) as file:
        if format == "parquet":
            table.to_parquet(file, index=False)
        elif format == "xlsx":
            _write_sheet(table, file)
        else:
            separator = "," if format == "csv" else "\t"
            text = table.to_csv(
                sep=separator, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
            )
            # Without the mark, Excel reads UTF-8 as the local code page.
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _table(parts: Parts, is_inert: bool) -> pd.DataFrame:
    """A row for each positive share, by component and mode, largest first. Labels are text."""
    frames = []
    for index, factor in zip(parts.labels, parts.factors, strict=True):
        name, labels = pd.Index([str(index.name)]), index.astype(str)
        if is_inert:
            name, labels = as_inert(name), as_inert(labels.where(~is_missing(index), ""))
        rows, components = np.nonzero(factor)
        order = np.argsort(-factor[rows, components], kind="stable")
        rows, components = rows[order], components[order]
        columns = {
            "component": components,
            "weight": parts.weights[components],
            "mode": name[0],
            "label": labels.where(~is_missing(index)).take(rows),
            "share": factor[rows, components],
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames).sort_values("component", kind="stable")


def _write_sheet(table: pd.DataFrame, file: IO[bytes]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(table) >= _SHEET_ROWS:
        raise ValueError(
            f"The factors have {len(table):,} positive shares, and a sheet holds {_SHEET_ROWS:,} "
            "rows. Export to .csv or .parquet."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("factors")

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return None if value != value else value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], value))
        text.data_type = "s"  # Or "=1+1" would be a formula, and "#N/A" an error.
        return text

    for row in [tuple(table.columns), *table.itertuples(index=False, name=None)]:
        sheet.append(list(map(cell, row)))
    book.save(file)
