"""Arrow arrays as columns, and Arrow and Polars tables in memory as events.

A long label that many rows share is stored once, and is never copied for each of them here.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._errors import InvalidDataError, show
from sparse_io._labels import object_index, plain_index
from sparse_io._tables.columns import Batch, Column, LabelList, Nested, encode, encode_objects

_BATCH_ROWS = 1 << 20
_VIEW = np.dtype("V16")
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


def in_memory_to_arrow(data: Any) -> Any:
    """An Arrow table, sharing the caller's memory where it can."""
    if type(data).__module__.startswith("polars."):
        data = _with_arrow_types(data)
    try:
        return pa.table(data)
    except (pa.ArrowException, TypeError) as error:
        raise InvalidDataError(
            f"This {type(data).__name__} cannot be read as a table ({show(str(error))}). Leave out "
            "the columns that are not needed, and give the others plain types."
        ) from None


def _with_arrow_types(frame: Any) -> Any:
    """Convert the columns that Arrow cannot hold: 128-bit integers, and Python objects."""
    import polars as pl

    for name, dtype in frame.schema.items():
        values = frame[name]
        is_wide = str(dtype) in ("Int128", "UInt128")
        if is_wide or dtype == pl.Object:
            text = pl.Series(name, [None if v is None else str(v) for v in values], pl.String)
            narrow = text.cast(pl.Int64, strict=False)
            fits = is_wide and narrow.null_count() == text.null_count()
            frame = frame.with_columns(narrow if fits else text)
    return frame


class ArrowTable:
    """A table in memory."""

    name = "the table"
    is_text = False

    def __init__(self, data: object) -> None:
        self._table = in_memory_to_arrow(data)
        self.columns: list[str] = self._table.column_names

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows, with the columns at these positions."""
        return arrow_batches(self._table.select(positions))


def arrow_batches(table: Any, first_row: int = 0) -> Iterator[Batch]:
    """The rows of an Arrow table, which messages number from `first_row`."""
    for start in range(0, table.num_rows, _BATCH_ROWS):
        arrays = table.slice(start, _BATCH_ROWS).columns
        columns = list(map(encode_arrow, arrays, table.schema))
        yield Batch(columns, partial(_locate, first_row + start))


def compacted(table: Any) -> Any:
    """The table with plain text in place of views, which may keep the text of other rows too."""
    for position, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        if _is_view(field.type) and not any(map(_shares_text, column.chunks)):
            plain = _without_views(column)
            table = table.set_column(position, field.with_type(plain.type), plain)
    return table


def _locate(start: int, row: int) -> str:
    return f"index {start + row}"


def encode_arrow(array: Any, field: Any) -> Column:
    """Dictionary-encode an array, chunked or not.

    If `field` is a dictionary it keeps its order and unused values, unless Polars has no order.
    """
    # Polars has no public mark for a Categorical, whose order is only that of appearance.
    is_unordered = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    is_categorical = pa.types.is_dictionary(field.type) and not is_unordered
    try:
        column = _encode(_as_one_chunk(array), field, is_categorical)
    except MemoryError:
        raise
    except (pa.ArrowException, ArithmeticError, LookupError, ValueError) as error:
        raise InvalidDataError(
            f"Column {field.name!r}, of the type {field.type}, has values that cannot be read "
            f"({show(str(error))}). Correct them, or cast the column to text."
        ) from None
    return replace(column, is_categorical=is_categorical)


def _as_one_chunk(array: Any) -> Any:
    if not isinstance(array, pa.ChunkedArray):
        return array
    if array.num_chunks == 1:
        return array.chunk(0)
    if pa.types.is_dictionary(array.type):  # Arrow joins none that hold a null.
        array = pa.chunked_array(list(map(_without_null_value, array.chunks)), array.type)
    return array.combine_chunks()


def _without_null_value(array: Any) -> Any:
    """A dictionary array whose empty cells are null indices, and not indices of a null."""
    if not array.dictionary.null_count:
        return array
    is_null = array.dictionary.is_null().to_numpy(zero_copy_only=False)
    moves = pa.array(np.cumsum(~is_null) - 1, mask=is_null).cast(array.type.index_type)
    values = _without_views(array.dictionary).drop_null().cast(array.type.value_type)
    indices = moves.take(array.indices)
    return pa.DictionaryArray.from_arrays(indices, values, ordered=array.type.ordered)


def _encode(array: Any, field: Any, keeps_unused: bool = False) -> Column:
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _encode_indexed(_codes(array.indices), array.dictionary, field, keeps_unused)
    if pa.types.is_run_end_encoded(kind):
        rows = np.arange(len(array)) + array.offset
        runs = np.searchsorted(array.run_ends.to_numpy(), rows, side="right")
        return _encode_indexed(runs, array.values, field)
    from_pandas = _pandas_values(array, field)
    if from_pandas is not None:
        return encode(from_pandas)
    if isinstance(kind, pa.BaseExtensionType) and not pa.types.is_nested(kind.storage_type):
        return encode_objects(array.to_pylist())
    if isinstance(kind, _LISTS) and not pa.types.is_map(kind):
        return _encode_lists(array)
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        is_null = array.is_null().to_numpy(zero_copy_only=False)
        return Column(np.where(is_null, -1, 0), object_index([Nested.CELL])).only_used()
    if _is_view(kind) and _shares_text(array):
        return _encode_shared_views(array, field)
    if pa.types.is_float16(kind):
        array = array.cast(pa.float32())
    elif pa.types.is_decimal(kind) and kind.bit_width < 128:
        array = array.cast(pa.decimal128(kind.precision, kind.scale))
    encoded = array.dictionary_encode()
    values = _without_views(encoded.dictionary)
    if pa.types.is_null(kind):
        return Column(np.full(len(array), -1), object_index([]))
    distinct = plain_index(pd.Index(values.to_pandas()))
    return Column(_codes(encoded.indices), distinct).without_blanks()


def _codes(indices: Any) -> Any:
    return indices.cast(pa.int64()).fill_null(-1).to_numpy()


def _encode_indexed(codes: Any, values: Any, field: Any, keeps_unused: bool = False) -> Column:
    """The column whose row i holds `values[codes[i]]`. Those may repeat, or be null."""
    rows = Column(codes, pd.RangeIndex(len(values)))
    if not keeps_unused:
        rows = rows.only_used()
    if len(rows.distinct) < len(values):
        values = _without_views(values).take(rows.distinct.to_numpy())
    inner = _encode(values, field)
    return Column(rows.per_row(inner.codes, -1), inner.distinct)


def _encode_lists(array: Any) -> Column:
    members = _encode(array.flatten(), array.type.value_field)
    # A list as a member makes the cell one of nested values.
    known: list[object] = [
        [] if isinstance(m, LabelList | Nested) else m for m in members.distinct.tolist()
    ]
    labels = members.per_row(object_index(known).to_numpy(), np.nan).tolist()
    ends = np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy())
    return encode_objects([labels[start:end] for start, end in itertools.pairwise([0, *ends])])


def _pandas_values(array: Any, field: Any) -> pd.Index[Any] | None:
    """Periods and intervals. Arrow knows their types only once pandas has converted one."""
    if isinstance(array.type, pa.ExtensionType):
        name, details = array.type.extension_name, array.type.__arrow_ext_serialize__()
        array = array.storage
    else:
        metadata = field.metadata or {}
        name = metadata.get(b"ARROW:extension:name", b"").decode()
        details = metadata.get(b"ARROW:extension:metadata")
    if name == "pandas.period":
        ordinals = array.fill_null(pd.NaT.value).to_numpy()
        return pd.PeriodIndex.from_ordinals(ordinals, freq=json.loads(details)["freq"])
    if name == "pandas.interval":
        left, right = (side.to_pandas() for side in array.flatten())
        return pd.IntervalIndex.from_arrays(left, right, json.loads(details)["closed"])
    return None


def _is_view(kind: Any) -> bool:
    return bool(pa.types.is_string_view(kind) or pa.types.is_binary_view(kind))


def _views(array: Any) -> Any:
    """The 16 bytes that stand for each row's text, of which the first four are its length."""
    return np.frombuffer(array.buffers()[1], _VIEW, len(array), array.offset * _VIEW.itemsize)


def _shares_text(array: Any) -> bool:
    """Whether the rows' text is far longer than what is stored."""
    stored = sum(buffer.size for buffer in array.buffers() if buffer is not None)
    return len(array) > 0 and _views(array).view(np.uint32)[::4].sum() > 10 * stored


def _encode_shared_views(array: Any, field: Any) -> Column:
    is_valid = array.is_valid().to_numpy(zero_copy_only=False)
    views, places = np.unique(_views(array)[is_valid], return_inverse=True)
    buffers = [None, pa.py_buffer(views.tobytes()), *array.buffers()[2:]]
    codes = np.full(len(array), -1)
    codes[is_valid] = places
    return _encode_indexed(
        codes, _without_views(pa.Array.from_buffers(array.type, len(views), buffers)), field
    )


def _without_views(array: Any) -> Any:
    if not _is_view(array.type):
        return array
    plain = pa.large_string() if pa.types.is_string_view(array.type) else pa.large_binary()
    return array.cast(plain)
