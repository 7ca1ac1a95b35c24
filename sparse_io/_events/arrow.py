"""Arrow arrays as columns, and any table that speaks Arrow, such as Polars', as events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from sparse_io._core.errors import InvalidDataError, show
from sparse_io._core.table import Batch, Column, encode_objects, plain_index

_BATCH_ROWS = 1 << 20


def to_arrow(data: Any) -> Any:
    """An Arrow table, sharing the caller's memory where it can."""
    try:
        return pa.table(data if hasattr(data, "__arrow_c_stream__") else data.collect())
    except (pa.ArrowException, TypeError) as error:
        raise InvalidDataError(
            f"This {type(data).__name__} cannot be read as a table ({show(str(error))})."
        ) from None


class ArrowTable:
    """A table in memory."""

    name = "the table"
    is_text = False

    def __init__(self, data: object) -> None:
        self._table = to_arrow(data)
        self.columns: list[str] = self._table.column_names

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows."""
        table = self._table.select(positions)
        for start in range(0, table.num_rows, _BATCH_ROWS):
            arrays = [column.combine_chunks() for column in table.slice(start, _BATCH_ROWS).columns]
            yield Batch(list(map(encode_arrow, arrays, table.schema)), partial(_locate, start))


def _locate(start: int, row: int) -> str:
    return f"index {start + row}"


def encode_arrow(array: Any, field: Any) -> Column:
    """Dictionary-encode an array. Dictionaries keep their order, bar Polars' unordered ones."""
    is_categorical = pa.types.is_dictionary(array.type)
    try:
        encoded = array if is_categorical else array.dictionary_encode()
    except pa.ArrowNotImplementedError:  # Lists, or other nested values.
        return encode_objects(array.to_pylist())
    values = encoded.dictionary
    if pa.types.is_string_view(values.type):
        try:
            values = values.cast(pa.large_string())
        except pa.ArrowNotImplementedError:  # Older releases of pyarrow cannot cast views.
            values = pa.array(values.to_pylist(), pa.large_string())
    codes = encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    # Polars has no public mark for a Categorical, whose order is only that of appearance.
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
        is_categorical = False
    return Column(codes, plain_index(pd.Index(values.to_pandas())), is_categorical).without_blanks()
