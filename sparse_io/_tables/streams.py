"""The results of queries, and other Arrow streams, as tables of events.

Counting may read a table several times, even in the midst of another reading. A stream gives its
rows once, and a query may give others when it is run again. So they are copied to a temporary file.

That file is nameless and compressed, and lies in TMPDIR. Of a DuckDB relation, a Polars `LazyFrame`
or a pyarrow dataset only the wanted columns are fetched; elsewhere, select them in the query.

- A relation or a lazy frame can be passed again, and its query then runs again. Versions of Polars
  without `collect_batches` collect the wanted columns at once.
- So can a dataset, of which Arrow holds one file's wanted columns, compressed; and a scanner, which
  reads ahead as it was told to.
- An ADBC cursor needs another `execute`.
- A `RecordBatchReader`, or any other object with `__arrow_c_stream__`, is refused once it is used.
"""

from __future__ import annotations

import errno
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from sparse_io._errors import InvalidDataError, plural
from sparse_io._tables.arrow import arrow_batches, compacted, in_memory_to_arrow
from sparse_io._tables.columns import Batch

_PART_ROWS = 1 << 18
_PART_BYTES = 1 << 25
_BYTES_IN_MEMORY = 1 << 22
# How ADBC's cursors, Arrow's scanners, and DuckDB's connections, new and old, give their stream.
_STREAM_METHODS = ("fetch_arrow", "to_reader", "to_arrow_reader", "fetch_record_batch")

# A stream that was used up looks like one without rows, so these remember them, by their ids.
_gave_rows: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_interrupted: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

# Runs a query for the columns at some positions, and gives Arrow tables or batches.
Select = Callable[[Any, Sequence[int]], Iterable[Any]]


def is_arrow_stream(data: object) -> bool:
    """Whether this gives its rows in Arrow batches. A single column does not count."""
    kind = type(data)  # An instance may have an attribute for each of its columns.
    if hasattr(kind, "__arrow_c_stream__"):
        return not hasattr(kind, "dtype")
    return _as_query(data) is not None or any(hasattr(kind, name) for name in _STREAM_METHODS)


class StreamTable:
    """A query, of which only the wanted columns are fetched, or a stream."""

    name = "the table"
    is_text = False

    def __init__(self, data: Any) -> None:
        self._kind = type(data).__name__
        self._copies: list[_Copy] = []
        query = _as_query(data)
        with self._reporting_failure():
            if query is None:
                self._data, self._select = self._stream_of(data), None
                self._reader = _open_reader(self._data)
                self.columns: list[str] = self._reader.schema.names
            else:
                list_columns, self._select = query
                self._data, self.columns = data, list(list_columns(data))

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows, with the columns at these positions."""
        start = 0
        for part in self._copy_of(positions).parts(positions):
            yield from arrow_batches(part, start)
            start += part.num_rows

    def read_all(self) -> Any:
        """All rows, as an Arrow table."""
        positions = range(len(self.columns))
        parts = list(self._copy_of(positions).parts(positions))
        return pa.concat_tables(parts) if parts else pa.table({name: [] for name in self.columns})

    def _stream_of(self, data: Any) -> Any:
        """The object itself, or the stream that it gives. A cursor has one for each query."""
        kind, stream = type(data), data
        if hasattr(kind, "rownumber") and data.rownumber:  # Some rows were fetched.
            raise self._used_up()
        if not hasattr(kind, "__arrow_c_stream__"):
            stream = getattr(data, next(name for name in _STREAM_METHODS if hasattr(kind, name)))()
        if id(stream) in _interrupted:
            raise self._used_up()
        return stream

    def _used_up(self) -> InvalidDataError:
        return InvalidDataError(
            f"This {self._kind} was read before, and a stream gives its rows only once. Run its "
            "query again or, to use the rows several times, pass a table."
        )

    def _copy_of(self, positions: Sequence[int]) -> _Copy:
        for copy in self._copies:
            if set(positions) <= set(copy.positions):
                return copy
        copy = self._fetch(sorted(set(positions)) if self._select else range(len(self.columns)))
        if self._copies and copy.n_rows != self._copies[0].n_rows:
            raise InvalidDataError(
                f"This {self._kind} gave {plural(self._copies[0].n_rows, 'row')}, "
                f"and {copy.n_rows:,} when it was run again. Store its result, and pass that."
            )
        if not copy.n_rows and id(self._data) in _gave_rows:
            raise self._used_up()
        if copy.n_rows:
            _remember(self._data, _gave_rows)
        self._copies.append(copy)
        return copy

    def _fetch(self, positions: Sequence[int]) -> _Copy:
        copy, names = _Copy(positions), [self.columns[position] for position in positions]
        for part in self._parts(positions):
            copy.add(part.rename_columns(names))
        return copy

    def _parts(self, positions: Sequence[int]) -> Iterator[Any]:
        with self._reporting_failure():
            if self._select is not None:
                yield from _gathered(self._select(self._data, positions))
                return
            _remember(self._data, _interrupted)
            yield from _gathered(self._reader)
            _interrupted.pop(id(self._data), None)

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (InvalidDataError, MemoryError):
            raise
        except Exception as error:  # Each database has its own classes of errors.
            raise InvalidDataError(
                f"This {self._kind} cannot be read as a table: "
                f"{str(error).strip()[:500].rstrip('.')}. If it was read before, run its query "
                "again: a stream gives its rows only once."
            ) from error


class _Copy:
    """The columns at some positions, compressed, in a nameless file that lasts as long as this."""

    def __init__(self, positions: Sequence[int]) -> None:
        self.positions, self.n_rows = list(positions), 0
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._spans: list[tuple[int, int]] = []
        weakref.finalize(self, self._file.close)

    def add(self, part: Any) -> None:
        sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
        part = compacted(part)
        with pa.ipc.new_stream(sink, part.schema, options=options) as writer:
            writer.write_table(part)
        try:
            self._spans.append((self._file.tell(), self._file.write(sink.getvalue())))
            self._file.flush()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            cause = f"{error.strerror} for a copy of the stream; set TMPDIR to another folder"
            raise OSError(error.errno, cause, tempfile.gettempdir()) from None
        self.n_rows += part.num_rows

    def parts(self, positions: Sequence[int]) -> Iterator[Any]:
        fields = [self.positions.index(position) for position in positions]
        for offset, size in self._spans:
            self._file.seek(offset)
            yield pa.ipc.open_stream(self._file.read(size)).read_all().select(fields)


def _gathered(batches: Iterable[Any]) -> Iterator[Any]:
    """Join small batches, as each one has a cost of its own when it is counted."""
    tables: list[Any] = []
    n_rows = n_bytes = 0
    for table in map(in_memory_to_arrow, batches):
        is_full = n_rows >= _PART_ROWS or n_bytes >= _PART_BYTES
        if tables and (is_full or table.schema != tables[0].schema):
            yield pa.concat_tables(tables)
            tables, n_rows, n_bytes = [], 0, 0
        tables.append(table)
        n_rows += table.num_rows
        n_bytes += table.get_total_buffer_size()
    if tables:
        yield pa.concat_tables(tables)


def _open_reader(stream: Any) -> Any:
    # Exporting a reader would close it, even if a mistyped column leaves it unread.
    is_reader = isinstance(stream, pa.RecordBatchReader)
    return stream if is_reader else pa.RecordBatchReader.from_stream(stream)


def _remember(data: object, among: weakref.WeakValueDictionary[int, Any]) -> None:
    with suppress(TypeError):  # Bare handles allow no weak reference; they refuse a second use.
        among[id(data)] = data


def _as_query(data: object) -> tuple[Callable[[Any], Iterable[str]], Select] | None:
    """For what can be run again with fewer columns: how to list its columns, and how to run it."""
    kind = type(data)
    if kind.__name__ == "DuckDBPyRelation":
        return lambda relation: relation.columns, _select_of_duckdb
    if kind.__module__.startswith("polars.") and hasattr(kind, "collect"):
        return lambda frame: frame.collect_schema(), _select_of_polars
    if kind.__module__.startswith("pyarrow.") and hasattr(kind, "scanner"):
        return lambda dataset: dataset.schema.names, _select_of_dataset
    return None


def _select_of_duckdb(relation: Any, positions: Sequence[int]) -> Iterable[Any]:
    selected = relation.project(", ".join(f"#{position + 1}" for position in positions))
    yield from pa.RecordBatchReader.from_stream(selected)


def _select_of_polars(frame: Any, positions: Sequence[int]) -> Iterable[Any]:
    import polars as pl

    selected = frame.select(pl.nth(list(positions)))
    is_recent = hasattr(selected, "collect_batches")
    yield from selected.collect_batches() if is_recent else [selected.collect()]


def _select_of_dataset(dataset: Any, positions: Sequence[int]) -> Iterable[Any]:
    names = [dataset.schema.names[position] for position in positions]
    # With threads or any readahead, Arrow piles up the batches that are not yet taken.
    yield from dataset.to_batches(
        columns=names, batch_readahead=0, fragment_readahead=0, use_threads=False
    )
