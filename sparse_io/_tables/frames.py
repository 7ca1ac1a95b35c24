"""A pandas, Polars or Arrow table or stream as a table of events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparse_io._errors import InvalidDataError, show
from sparse_io._tables.arrow import ArrowTable, encode_arrow, in_memory_to_arrow
from sparse_io._tables.columns import Batch, Column, Table, encode, encode_objects
from sparse_io._tables.streams import StreamTable, is_arrow_stream


def is_frame(data: object) -> bool:
    """Whether this is a table in memory, a query or a stream; or one of those, opened."""
    is_open = isinstance(data, FrameTable | ArrowTable | StreamTable)
    return is_open or isinstance(data, pd.DataFrame) or is_arrow_stream(data)


def open_frame(data: object) -> Table:
    """The table's rows as events, which can be read any number of times.

    A stream can be opened only once, so whoever reads it twice must keep what this returns.
    """
    if isinstance(data, FrameTable | ArrowTable | StreamTable):
        return data
    if not is_frame(data):
        raise InvalidDataError(
            "Events must be a pandas or Polars DataFrame, or an Arrow table or stream, such as a "
            f"DuckDB relation or an ADBC cursor; got a {type(data).__name__}. For a file, use "
            "read()."
        )
    if isinstance(data, pd.DataFrame):
        return FrameTable(data)
    return ArrowTable(data) if _is_in_memory(data) else StreamTable(data)


def to_arrow(data: Any) -> Any:
    """All rows as an Arrow table, which shares the caller's memory where it can."""
    return in_memory_to_arrow(data) if _is_in_memory(data) else StreamTable(data).read_all()


def _is_in_memory(data: object) -> bool:
    kind = type(data)
    is_polars = kind.__module__.startswith("polars.") and hasattr(kind, "to_arrow")
    return is_polars or isinstance(data, pa.Table | pa.RecordBatch | pd.DataFrame)


class FrameTable:
    """The columns of a DataFrame, followed by the named levels of its index."""

    name = "the table"
    is_text = False

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._levels = [
            level
            for level, name in enumerate(frame.index.names)
            if name is not None and name not in frame.columns
        ]
        names = [*frame.columns, *(frame.index.names[level] for level in self._levels)]
        self.columns = [str(name) for name in names]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """One batch, since the rows are in memory already."""
        columns = [self._encode(position) for position in positions]
        yield Batch(columns, lambda row: f"index {show(self._frame.index[row])}")

    def _encode(self, position: int) -> Column:
        level = position - self._frame.shape[1]
        values: pd.Series[Any] | pd.Index[Any]
        if level < 0:
            values = self._frame.iloc[:, position]
        else:
            values = self._frame.index.get_level_values(self._levels[level])
        if isinstance(values.dtype, pd.ArrowDtype):
            field = pa.field(self.columns[position], values.dtype.pyarrow_dtype)
            return encode_arrow(pa.array(values.array), field)
        if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        try:
            with suppress(TypeError, NotImplementedError):  # Lists, or other nested values.
                return encode(values)
            return encode_objects(values.tolist())
        except (TypeError, NotImplementedError, UnicodeError) as error:
            raise InvalidDataError(
                f"Column {self.columns[position]!r} has values that cannot be read "
                f"({show(str(error))}). Correct them, or give the column a plain type."
            ) from None
