"""A set of files as tables of events, or as the tensor or model that they hold."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from sparse_io._core import (
    InvalidDataError,
    SparseTensor,
    Table,
    as_numbers,
    as_tensor,
    find_column,
    fold,
    list_columns,
    show,
    warn,
)
from sparse_io._events import Count, EventOptions, count_events, mode_texts, parse_modes
from sparse_io._files import log
from sparse_io._files.copies import refuse_copies
from sparse_io._files.partitions import with_partitions
from sparse_io._files.sources import File, Gatherer
from sparse_io._formats import (
    ADD_HEADER,
    Content,
    DelimitedTable,
    FileOptions,
    JsonTable,
    Kruskal,
    MailTable,
    ZeekTable,
    detection,
    open_sheets,
    read_frostt,
    read_matlab,
    read_matrix_market,
    read_npz,
    read_toolbox,
)

VALUE_COLUMN = "count"

_UNNAMED = re.compile(r"|Unnamed: [0-9]+|__index_level_[0-9]+__")
_INDEXED = detection.TENSORS
_SUITS = {"index_base": _INDEXED, "shape": _INDEXED, "sheet": ("xlsx",), "variable": ("npz", "mat")}


@contextlib.contextmanager
def open_input(path: Any, options: FileOptions) -> Iterator[Input]:
    """Find the files that `path` means, and their formats."""
    with contextlib.ExitStack() as stack:
        yield Input(Gatherer(options, stack).gather(path), options)


class Input:
    """Files that are read together."""

    def __init__(self, files: Sequence[File], options: FileOptions) -> None:
        self.files = [File(file.source, file.format or _default_format(file)) for file in files]
        self.formats = list(dict.fromkeys(str(file.format) for file in self.files))
        self._is_declared = files[0].format is not None  # By its content, its name or the caller.
        self.name, self._options = files[0].source.name, options
        self.holds_events = set(self.formats) <= set(detection.TABLES)
        if not self.holds_events and len(files) > 1 and self.formats != ["mat"]:
            name = next(f.source.name for f in self.files if f.format not in detection.TABLES)
            raise InvalidDataError(
                f"Only event tables are counted together: read {name} by itself."
            )
        for option, formats in _SUITS.items():
            if getattr(options, option) is not None and set(formats).isdisjoint(self.formats):
                kinds = "tensor" if formats == _INDEXED else " and ".join(f".{f}" for f in formats)
                raise InvalidDataError(
                    f"{option} applies to {kinds} files, and {self.name} is read as "
                    f"{self.formats[0]}. Leave it out."
                )

    def tensor(
        self, modes: Sequence[str] | None, count: Count, options: EventOptions
    ) -> SparseTensor:
        """Count the events, or read the stored tensor."""
        return as_tensor(self.data(modes, count, options))

    def data(
        self, modes: Sequence[str] | None, count: Count, options: EventOptions
    ) -> SparseTensor | NDArray[Any]:
        """As `tensor`, but with `keeps_dense` a dense array stays one."""
        if isinstance(content := self.content(modes, count, options), Kruskal):
            raise self._holds_a_model()
        return content

    def content(self, modes: Sequence[str] | None, count: Count, options: EventOptions) -> Content:
        """As `data`, but another program's model is read too."""
        if self.holds_events:
            return self._counted(modes, count, options)
        defaults = vars(EventOptions())
        unused = [name for name, value in (("modes", modes), ("count", count)) if value is not None]
        unused += [name for name, value in vars(options).items() if value != defaults[name]]
        if modes is not None and self.formats == ["tns"] and not self._is_declared:
            raise InvalidDataError(
                f"{self.name} has no header row, so modes name nothing. {ADD_HEADER}"
            )
        if unused:
            raise InvalidDataError(
                f"{self.name} is a tensor, not a table of events. Leave out {' and '.join(unused)}."
            )
        content = self._stored()
        if not isinstance(content, Kruskal):
            self._options.check_order(len(content.shape), self.name)
            if self._options.shape is not None and tuple(self._options.shape) != content.shape:
                raise InvalidDataError(
                    f"shape applies to lists of cells, and {self.name} is a dense array of shape "
                    f"{content.shape}. Leave it out."
                )
        log.note("Read", self.name, self.formats[0], content)
        return content

    def tables(self, wanted: Sequence[Sequence[str]] = ()) -> list[Table]:
        """`wanted` has, for each column that will be read, the names that it may have."""
        names = [name for spellings in wanted for name in spellings]
        tables: list[Table] = []
        partitions, opened_files = [], []
        for source, format in self.files:
            opened: Sequence[Table] = ()
            if format in ("csv", "tsv"):
                separator = "," if format == "csv" else "\t"
                opened = [DelimitedTable(source, names, separator)]
            elif format == "parquet":
                from sparse_io._formats import ParquetTable

                opened = [ParquetTable(source)]
            elif format == "jsonl":
                own = [
                    spellings
                    for spellings in wanted
                    if source.partition.keys().isdisjoint(spellings)
                ]
                opened = [JsonTable(source, own)]
            elif format == "xlsx":
                opened = open_sheets(source, names)
            elif format == "zeek":
                opened = [ZeekTable(source)]
            tables += [log.LoggedTable(table, str(format)) for table in opened]
            partitions += [source.partition] * len(opened)
            opened_files += [(source, table) for table in opened[:1]]
        refuse_copies(opened_files)
        tables = with_partitions(tables, partitions)
        if mail := [(source, format) for source, format in self.files if format in ("mbox", "eml")]:
            table = MailTable([(source, format == "mbox") for source, format in mail], names)
            tables.append(log.LoggedTable(table, str(mail[0][1])))
        return tables

    def _stored(self) -> Content:
        source, format = self.files[0]
        if format == detection.MODEL:
            raise self._holds_a_model()
        if format == "mat":
            return read_matlab([file.source for file in self.files])
        if format in detection.DIALECTS:
            given = self._options.format
            return read_toolbox(
                source, format if given and detection.check_format(given) == format else None
            )
        if format == "npz":
            return read_npz(source)
        if format == "tns":
            return read_frostt(source, self._is_declared)
        return read_matrix_market(source)

    def _holds_a_model(self) -> InvalidDataError:
        return InvalidDataError(
            f"{self.name} holds a model, not data. Open it with load() or 'poissontf show', or "
            "start a fit from it with init=..."
        )

    def _counted(
        self, modes: Sequence[str] | None, count: Count, options: EventOptions
    ) -> SparseTensor:
        column = None if count is None or count is False else str(count)
        counted = [] if column is None else [[column]]
        if modes is not None:
            texts = mode_texts(modes)
            tables = self.tables(wanted_columns(texts) + counted)
            return count_events(tables, parse_modes(texts, tables[0].columns), count, options)
        if count is False:
            raise _needs_modes(self.tables()[0])

        is_plain = options in (EventOptions(), EventOptions(missing="keep"))
        if is_plain and len(self.files) == 1 and self.formats == ["parquet"]:
            from sparse_io._formats import read_parquet_tensor

            if (written := read_parquet_tensor(self.files[0].source, column)) is not None:
                self._options.check_order(len(written.shape), self.name)
                log.note("Read", self.name, "parquet", written)
                return written
        tables = self.tables(counted or [[VALUE_COLUMN]])
        texts, column = _columns_of_cells(tables[0], column)
        self._options.check_order(len(texts), self.name)
        specs = parse_modes(texts, tables[0].columns)
        return count_events(tables, specs, column, options, lists_cells=True)


def wanted_columns(modes: Sequence[str]) -> list[list[str]]:
    """The names that each mode's column may have: a colon may be part of one."""
    return [[mode, mode.rpartition(":")[0] or mode] for mode in modes]


def _default_format(file: File) -> str:
    return "tns" if detection.is_list_of_cells(file.source) else "csv"


def _columns_of_cells(table: Table, count: str | None) -> tuple[list[str], str]:
    """The modes and the value column of a table that has a row per cell."""
    columns = [name for name in table.columns if not _UNNAMED.fullmatch(name)]
    if count is None and len(columns) > 2 and fold(columns[-1]) == VALUE_COLUMN:
        count = columns[-1]
    if count is None:
        raise _needs_modes(table)
    if unnamed := [k for k, name in enumerate(table.columns) if _UNNAMED.fullmatch(name)]:
        _check_row_numbers(table, unnamed)
    if 0 in unnamed:
        warn(f"The first column of {table.name} has no name, and was left out as row numbers.")
    count = table.columns[find_column(table, count)]
    return [name for name in columns if name != count], count


def _check_row_numbers(table: Table, unnamed: Sequence[int]) -> None:
    """A column without a name is left out, so it must hold no labels."""
    for batch in itertools.islice(table.batches(unnamed), 1):
        for position, column in zip(unnamed, batch.columns, strict=True):
            if (is_label := as_numbers(column.distinct) % 1 != 0).any():
                raise InvalidDataError(
                    f"Column {position + 1} of {table.name} has no name, but holds labels such as "
                    f"{show(column.distinct[is_label][0])}. Give it a name, or choose the other "
                    "columns with modes=..."
                )


def _needs_modes(table: Table) -> InvalidDataError:
    return InvalidDataError(
        f"{table.name} is a table: name the columns that become modes, as in "
        f'modes=["sender", "receiver", "time:day"]. The columns are {list_columns(table)}.'
    )
