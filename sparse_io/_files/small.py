"""Small tables that go with the events, such as a list of outages, read whole."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparse_io._columns.numerals import NumberReader
from sparse_io._core.cells import Floats
from sparse_io._core.errors import InvalidDataError, show
from sparse_io._core.table import encode
from sparse_io._files.inputs import open_input
from sparse_io._formats.options import FileOptions


def read_table(path: str) -> pd.DataFrame:
    """The named columns of a file in any format of event tables. Text stays text."""
    with open_input(path, FileOptions()) as files:
        if not files.holds_events or len(tables := files.tables()) != 1:
            raise InvalidDataError(
                f"{path} must be one table with a header row, such as a CSV file."
            )
        names = {position: name for position, name in enumerate(tables[0].columns) if name}
        rows: list[tuple[Any, ...]] = []
        for batch in tables[0].batches(list(names)):
            columns = (c.per_row(c.distinct.to_numpy(object), np.nan) for c in batch.columns)
            rows += zip(*columns, strict=True)
    return pd.DataFrame(rows, columns=list(names.values()), dtype=object)


def numbers_of(values: pd.Series[Any], path: str) -> Floats:
    """A column's numbers, with NaN for anything else."""
    column, reader = encode(values), NumberReader(None)
    reader.settle(column)
    if "," in (reader.ambiguous or ""):
        raise InvalidDataError(
            f"In {show(reader.ambiguous)} in {path}, the comma may be decimal or separate "
            "thousands. Write the numbers as 1234.5."
        )
    return column.per_row(reader.read(column), np.nan)
