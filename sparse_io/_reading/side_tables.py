"""Small tables that go with the events, such as a list of outages, read whole."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats
from sparse_io._errors import InvalidDataError
from sparse_io._files import FileOptions, without_secrets
from sparse_io._reading.inputs import open_input
from sparse_io._tables import REWRITE_NUMBERS, NumberReader, encode


def read_table(path: str) -> pd.DataFrame:
    """The named columns of a file in any format of event tables. Text stays text.

    The frame's `attrs` hold the decimal marks that the format implies, by column.
    """
    with open_input(path, FileOptions()) as files:
        tables = files.tables() if files.holds_events else []
        if len(tables) != 1:
            raise InvalidDataError(
                f"{without_secrets(path)} must be one table with a header row, such as a CSV file."
            )
        names = {position: name for position, name in enumerate(tables[0].columns) if name}
        rows: list[tuple[Any, ...]] = []
        marks: dict[str, str] = {}
        for batch in tables[0].batches(list(names)):
            pairs = zip(names.values(), batch.columns, strict=True)
            marks |= {name: column.decimal for name, column in pairs if column.decimal}
            columns = (c.per_row(c.distinct.to_numpy(object), np.nan) for c in batch.columns)
            rows += zip(*columns, strict=True)
    frame = pd.DataFrame(rows, columns=list(names.values()), dtype=object)
    frame.attrs["decimal"] = marks
    return frame


def column_numbers(values: pd.Series[Any], path: str) -> Floats:
    """A column's numbers, with NaN for anything else."""
    column, reader = encode(values), NumberReader(values.attrs["decimal"].get(values.name))
    reader.infer_format(column)
    reader.check(without_secrets(path), REWRITE_NUMBERS)
    return column.per_row(reader.read(column), np.nan)
