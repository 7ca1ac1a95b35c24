"""Parquet: event tables, and tensors as a row per cell with their labels in the metadata."""

from __future__ import annotations

import base64
import contextlib
import copy
import itertools
import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparse_io._core.cells import chunks
from sparse_io._core.errors import InvalidDataError, show
from sparse_io._core.labels import as_distinct_text, with_missing
from sparse_io._core.table import Batch, is_unlabelled
from sparse_io._core.tensor import SparseTensor
from sparse_io._events.arrow import encode_arrow
from sparse_io._formats import streams
from sparse_io._formats.streams import Source

_BATCH_ROWS = 1 << 18
_METADATA_KEY, _VERSION = b"sparse_io", 1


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
        starts, pieces = np.cumsum([0, *sizes]).tolist(), []
        for _, groups in itertools.groupby(range(len(sizes)), lambda k: starts[k] // rows):
            pieces.append(piece := copy.copy(self))
            piece._groups = list(groups)
            piece._first_row = starts[piece._groups[0]]
        return pieces or [self]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows, reading only the wanted columns."""
        names, start = [self.columns[position] for position in positions], self._first_row
        with _open(self._source) as file:
            for block in file.iter_batches(_BATCH_ROWS, self._groups, names, use_threads=False):
                block.validate(full=True)
                columns = [encode_arrow(block[name], block.field(name)) for name in names]
                yield Batch(columns, partial(self._locate, start))
                start += block.num_rows

    def _locate(self, start: int, row: int) -> str:
        return f"row {start + row + 1} of {self.name}"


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
        table = file.read(use_threads=False)
    try:
        layout = json.loads(metadata)
        if (version := layout.get("version", _VERSION)) > _VERSION:
            raise ValueError(f"it has version {version} of the layout, from a newer release")
        names, shape = layout["mode_names"], layout["shape"]
        arrays = [None if text is None else _load_labels(text) for text in layout["labels"]]
        coords = np.empty((table.num_rows, len(names)), dtype=np.int64)
        for mode, (name, array) in enumerate(zip(names, arrays, strict=True)):
            column = table[name] if array is None else pc.index_in(table[name], value_set=array)
            coords[:, mode] = column.cast(pa.int64()).fill_null(-1).to_numpy()
        labels = [None if array is None else _from_arrow(array) for array in arrays]
        return SparseTensor(coords, table[layout["values"]].to_numpy(), shape, labels, names)
    except (AttributeError, KeyError, TypeError, ValueError, OSError, pa.ArrowException) as error:
        raise InvalidDataError(
            f"The rows of {source.name} do not fit the tensor that its metadata describes "
            f"({show(str(error))}). Name its modes and count to read it as a table of events."
        ) from None


def write_parquet(tensor: SparseTensor, path: Path, value_name: str) -> None:
    """Write a row per nonzero. The metadata keeps the shape, and the labels of empty slices."""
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
        streams.create(path) as file,
        pq.ParquetWriter(file, schema, write_page_checksum=True) as writer,
    ):
        for rows in chunks(tensor.nnz, 4 * _BATCH_ROWS):
            columns = [
                indices if array is None else array.take(indices)
                for array, indices in zip(labels, tensor.coords[rows].T, strict=True)
            ]
            writer.write_table(pa.table([*columns, tensor.values[rows]], schema=schema))


@contextlib.contextmanager
def _open(source: Source) -> Iterator[Any]:
    with streams.open_seekable(source) as data, streams.reporting_damage(source, "Parquet"):
        # In nanoseconds, Spark's times of the years 1 and 9999 would wrap round.
        yield pq.ParquetFile(
            data,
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
