"""Parquet: event tables, and tensors as a row per cell with their labels in the metadata.

Columns keep their types, and one of lists needs `split`. Under `tz`, INT96 times are taken as UTC,
as Spark writes them, unless Impala wrote the file or its Arrow schema has no zone. A file with
Polars' Int128 is refused.

A tensor has a column per mode and then `count`, with its shape in the metadata too. Its labels may
have any of Arrow's types but nested ones.
"""

from __future__ import annotations

import base64
import contextlib
import copy
import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparse_io._arrays import chunks
from sparse_io._errors import InvalidDataError, show
from sparse_io._files import Source, create_file, open_seekable, reporting_damage
from sparse_io._labels import as_distinct_text, is_unlabelled, with_missing
from sparse_io._tables import Batch, Table, Wanted, encode_arrow, value_column_name
from sparse_io._tensor import SparseTensor

_BATCH_ROWS = 1 << 18
_BATCH_BYTES = 1 << 26
_BYTES_PER_VALUE = 8
_SAMPLE_ROWS = 16
_METADATA_KEY = b"sparse_io"
_VERSION = 1


def open_parquet(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table."""
    return [ParquetTable(source)]


class ParquetTable:
    """A Parquet file of events."""

    is_text = False

    def __init__(self, source: Source) -> None:
        self.name, self._source = source.name, source
        with _open(source) as file:
            self.columns: list[str] = file.schema_arrow.names
        self._groups: list[int] | None = None
        self._first_row = 0

    def pieces(self, rows: int) -> list[ParquetTable]:
        """Tables of its row groups, each of about so many rows."""
        with _open(self._source) as file:
            sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
        starts = np.cumsum([0, *sizes]).tolist()
        pieces = []
        for _, groups in itertools.groupby(range(len(sizes)), lambda k: starts[k] // rows):
            piece = copy.copy(self)
            piece._groups = list(groups)
            piece._first_row = starts[piece._groups[0]]
            pieces.append(piece)
        return pieces or [self]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows, reading only the wanted columns."""
        names, start = [self.columns[position] for position in positions], self._first_row
        with _open(self._source) as file:
            schema, in_utc = file.schema_arrow, _columns_in_utc(file)
            leaves = _leaves(file, names)
            encoded = [leaf.path for leaf in leaves if leaf.is_dictionary]
            n_rows = _rows_at_once(file, leaves)
        for block in self._blocks(names, encoded, n_rows):
            columns = [
                replace(encode_arrow(block[name], schema.field(name)), is_utc=name in in_utc)
                for name in names
            ]
            yield Batch(columns, partial(self._locate, start))
            start += block.num_rows

    def _blocks(self, names: list[str], encoded: list[str], n_rows: int) -> Iterator[Any]:
        with _open(self._source, encoded) as file:
            for block in file.iter_batches(n_rows, self._groups, names, use_threads=False):
                block.validate(full=True)
                yield block

    def _locate(self, start: int, row: int) -> str:
        return f"row {start + row + 1} of {self.name}"


class _Leaf(NamedTuple):
    """A stored column; a nested one has several. `bytes_per_row` is that of its fullest group."""

    column: str
    path: str
    is_dictionary: bool
    may_share_prefixes: bool
    bytes_per_row: float


def _leaves(file: Any, names: Sequence[str]) -> list[_Leaf]:
    groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
    groups = [group for group in groups if group.num_rows]
    leaves = []
    for number, (column, *_) in enumerate(file.reader.column_paths):
        if column not in names:
            continue
        stored, chunks = file.schema.column(number), [group.column(number) for group in groups]
        encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        is_delta = any(encoding.startswith("DELTA") for encoding in encodings)
        is_dictionary = (
            stored.physical_type == "BYTE_ARRAY"
            and not is_delta  # Arrow cannot read those as a dictionary.
            and any(encoding.endswith("DICTIONARY") for encoding in encodings)
        )
        width = max(stored.length, _BYTES_PER_VALUE)
        sizes = (
            (chunk.total_uncompressed_size + width * chunk.num_values) / group.num_rows
            for chunk, group in zip(chunks, groups, strict=True)
        )
        shares = "DELTA_BYTE_ARRAY" in encodings
        leaves.append(_Leaf(column, stored.path, is_dictionary, shares, max(sizes, default=0)))
    return leaves


def _rows_at_once(file: Any, leaves: Sequence[_Leaf]) -> int:
    """The rows in a batch: fewer if they are long. Shared prefixes are measured on a sample."""
    bytes_per_row = sum(leaf.bytes_per_row for leaf in leaves)
    if sharing := [leaf.column for leaf in leaves if leaf.may_share_prefixes]:
        for first in itertools.islice(file.iter_batches(_SAMPLE_ROWS, columns=sharing), 1):
            bytes_per_row += first.nbytes / max(first.num_rows, 1)
    return int(np.clip(_BATCH_BYTES / max(bytes_per_row, 1), 1, _BATCH_ROWS))


def _columns_in_utc(file: Any) -> set[str]:
    """The INT96 columns in UTC: Spark's and Hive's, not Impala's, and Arrow's if it says so."""
    names = {stored.path for stored in file.schema if stored.physical_type == "INT96"}
    if not names or (file.metadata.created_by or "").startswith("impala"):
        return set()
    recorded = (file.metadata.metadata or {}).get(b"ARROW:schema")
    if recorded is None:
        return names
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(recorded)))
    return {name for name in names & set(schema.names) if schema.field(name).type.tz}


def holds_tensor(source: Source) -> bool:
    """Whether the file is from `write_parquet`."""
    with _open(source) as file:
        return _METADATA_KEY in (file.schema_arrow.metadata or {})


def read_parquet_tensor(source: Source, count: str | None) -> SparseTensor | None:
    """The tensor in a file from `write_parquet`; None for any other file or value column."""
    with _open(source) as file:
        metadata = (file.schema_arrow.metadata or {}).get(_METADATA_KEY)
        if metadata is None or count not in (None, *file.schema_arrow.names[-1:]):
            return None
        encoded = [
            leaf.path for leaf in _leaves(file, file.schema_arrow.names) if leaf.is_dictionary
        ]
    with _open(source, encoded) as file:
        table = file.read(use_threads=False)
    try:
        layout = json.loads(metadata)
        version = layout.get("version", _VERSION)
        if version > _VERSION:
            raise ValueError(f"it has version {version} of the layout, from a newer release")
        names, shape = layout["mode_names"], layout["shape"]
        arrays = [None if text is None else _load_labels(text) for text in layout["labels"]]
        coords = np.empty((table.num_rows, len(names)), dtype=np.int64)
        for mode, (name, array) in enumerate(zip(names, arrays, strict=True)):
            column = table[name] if array is None else _positions(table[name], array)
            coords[:, mode] = column.cast(pa.int64()).fill_null(-1).to_numpy()
        labels = [None if array is None else _from_arrow(array) for array in arrays]
        return SparseTensor(coords, table[layout["values"]].to_numpy(), shape, labels, names)
    except (AttributeError, KeyError, TypeError, ValueError, OSError, pa.ArrowException) as error:
        raise InvalidDataError(
            f"The rows of {source.name} do not fit the tensor that its metadata describes "
            f"({show(str(error))}). Name its modes and count to read it as a table of events."
        ) from None


def _positions(column: Any, labels: Any) -> Any:
    """Where each row's label is among the labels."""
    if not pa.types.is_dictionary(column.type):
        return pc.index_in(column, value_set=labels)
    of_null = pc.index_in(pa.nulls(1, labels.type), value_set=labels)[0]
    parts = [
        pc.index_in(chunk.dictionary, value_set=labels).fill_null(-1).take(chunk.indices)
        for chunk in column.chunks
    ]
    return pa.chunked_array(parts, pa.int32()).fill_null(of_null)


def write_parquet(tensor: SparseTensor, path: Path, format: str) -> None:
    """Write a row per nonzero. The metadata keeps the shape, and the labels of empty slices."""
    value_name = value_column_name(tensor.mode_names)
    labels = [None if is_unlabelled(index) else _to_arrow(index) for index in tensor.labels]
    layout = {
        "version": _VERSION,
        "shape": tensor.shape,
        "mode_names": tensor.mode_names,
        "values": value_name,
        "labels": [None if array is None else _dump_labels(array) for array in labels],
    }
    types = [pa.int64() if array is None else array.type for array in labels]
    fields = zip([*tensor.mode_names, value_name], [*types, pa.float64()], strict=True)
    schema = pa.schema(list(fields), metadata={_METADATA_KEY: json.dumps(layout)})
    with (
        create_file(path) as file,
        pq.ParquetWriter(file, schema, write_page_checksum=True) as writer,
    ):
        for rows in chunks(tensor.nnz, 4 * _BATCH_ROWS):
            columns = [
                indices if array is None else array.take(indices)
                for array, indices in zip(labels, tensor.coords[rows].T, strict=True)
            ]
            writer.write_table(pa.table([*columns, tensor.values[rows]], schema=schema))


@contextlib.contextmanager
def _open(source: Source, as_dictionaries: list[str] | None = None) -> Iterator[Any]:
    with open_seekable(source) as data, reporting_damage(source, "Parquet"):
        # In nanoseconds, Spark's times of the years 1 and 9999 would wrap round.
        yield pq.ParquetFile(
            data,
            read_dictionary=as_dictionaries,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )


def _to_arrow(labels: pd.Index[Any]) -> Any:
    """Labels as an Arrow array; those of mixed or nested types become text."""
    try:
        array = pa.array(labels, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is not None and pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    is_extension = array is not None and isinstance(array.type, pa.BaseExtensionType)
    if array is None or is_extension or pa.types.is_nested(array.type):
        return pa.array(as_distinct_text(labels).tolist(), pa.string(), mask=labels.isna())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _dump_labels(array: Any) -> str:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"label": array}), sink, compression="zstd")
    return base64.b64encode(sink.getvalue()).decode()


def _load_labels(text: str) -> Any:
    return pq.ParquetFile(pa.BufferReader(base64.b64decode(text))).read()["label"]


def _from_arrow(array: Any) -> pd.Index[Any]:
    labels: pd.Index[Any] = pd.Index(array.drop_null().to_pandas())
    if not array.null_count:
        return labels
    is_null = array.is_null().to_numpy()
    return with_missing(labels).take(np.where(is_null, -1, np.cumsum(~is_null) - 1))
