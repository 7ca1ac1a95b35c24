"""A set of files as tables of events, or as the tensor or model that they hold."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError, show, warn
from sparse_io._events import Count, EventOptions, count_events
from sparse_io._files import FileOptions, Source, compression_of, read_head
from sparse_io._formats import (
    FORMATS,
    MODEL,
    TOOLBOX_DIALECTS,
    Format,
    check_format,
    default_format,
    find_format,
)
from sparse_io._labels import as_numbers
from sparse_io._modes import mode_texts, parse_modes, wanted_columns
from sparse_io._reading import log
from sparse_io._reading.copies import refuse_copies
from sparse_io._reading.finding import FileFinder
from sparse_io._reading.partitions import with_partitions
from sparse_io._schema import EventSchema
from sparse_io._tables import VALUE_COLUMN, Table, Wanted, find_column, list_columns, normalize_name
from sparse_io._tensor import Content, Kruskal, SparseTensor, as_tensor
from sparse_io._text_tables import find_any, share_columns

_TENSOR_OPTIONS = ("index_base", "shape")
_OPTIONS_OF_SOME_FORMATS = ("sheet", "variable", "names")

_UNNAMED = re.compile(r"|Unnamed: [0-9]+|__index_level_[0-9]+__")


@contextlib.contextmanager
def open_input(path: Any, options: FileOptions) -> Iterator[Input]:
    """Find the files that `path` means, and their formats."""
    if options.format is not None:
        options = replace(options, format=check_format(options.format).name)
    with contextlib.ExitStack() as stack:
        yield Input(FileFinder(options, stack).find(path), options)


def read_model_file(path: str | os.PathLike[str]) -> Content | None:
    """Another program's model, or else the file's data. None if its format holds no models."""
    with contextlib.ExitStack() as stack:
        try:
            files = stack.enter_context(open_input(path, FileOptions(wants_model=True)))
        except ValueError:
            return None
        if files.formats[0] not in (*TOOLBOX_DIALECTS, "mat"):
            return None
        return files.content(None, None, EventOptions())


class Input:
    """Files that are read together: tables of events, or one tensor or model.

    `name` is the first file's, and `formats` has the name of each format that occurs.
    """

    def __init__(self, sources: Sequence[Source], options: FileOptions) -> None:
        self._sources, self._first, self._options = sources, sources[0], options
        self.name, self.n_files = sources[0].name, len(sources)
        is_unknown = self.n_files == 1 and self._first.format is None
        self._assume(default_format(self._first) if is_unknown else "csv")
        self.holds_saved_model = self.formats == [MODEL]
        self._check_files_go_together()
        self._check_options_apply()

    def expect_events(self) -> None:
        """Take a text of no known format for a table, and not for FROSTT: it is given modes."""
        self._assume("csv")

    def _assume(self, format: str) -> None:
        """Give this format to the files that tell none."""
        self._files = [(source, source.format or format) for source in self._sources]
        self.formats = list(dict.fromkeys(name for _, name in self._files))
        self.holds_events = all(map(_is_table_format, self.formats))

    @property
    def are_on_disk(self) -> bool:
        """Whether each file has a path by which another process could open it."""
        return all(os.path.isfile(source.name) for source, _ in self._files)

    @property
    def is_compressed(self) -> bool:
        """Whether the first file is."""
        return compression_of(self._first) is not None

    def first_bytes(self) -> bytes:
        """The start of the first file, decompressed."""
        return read_head(self._first)

    def is_parquet_tensor(self) -> bool:
        """Whether this is one Parquet file from `write`."""
        if not self._is_one_parquet_file():
            return False
        from sparse_io._table_formats import holds_tensor

        return holds_tensor(self._first)

    def tensor(
        self, modes: Sequence[str] | None, count: Count, options: EventOptions
    ) -> SparseTensor:
        """Count the events, or read the stored tensor."""
        return as_tensor(self.data(modes, count, options))

    def data(
        self, modes: Sequence[str] | None, count: Count, options: EventOptions
    ) -> SparseTensor | NDArray[Any]:
        """As `tensor`, but with `keeps_dense` a dense array stays one."""
        content = self.content(modes, count, options)
        if isinstance(content, Kruskal):
            raise self._model_is_no_data()
        return content

    def content(self, modes: Sequence[str] | None, count: Count, options: EventOptions) -> Content:
        """As `data`, but another program's model is read too."""
        if modes is not None:
            self.expect_events()
        if not self.holds_events:
            self._refuse_event_options(modes, count, options)
            return self._read_stored()
        column = None if count is None or count is False else str(count)
        if modes is not None:
            texts = mode_texts(modes)
            others = [[name] for name in options.other_columns()]
            tables = self.tables([*wanted_columns(texts, column), *others])
            X = count_events(tables, parse_modes(texts, tables[0].columns), count, options)
            if X._events and self._options.names:
                X._events = replace(X._events, names=tuple(self._options.names))
            return X
        if count is False:
            raise _needs_modes(self.tables()[0])
        return self._read_list_of_cells(column, options)

    def tables(self, wanted: Wanted = (), earlier: EventSchema | None = None) -> list[Table]:
        """The tables of events. The `wanted` columns help to find each one's header.

        Tables that follow `earlier` ones have their columns: one without a header gets their
        `names`, and in JSON a key that is absent is empty.
        """
        found: list[tuple[Table, str]] = []
        partitions, first_tables = [], []
        joined: dict[str, list[Source]] = {}
        for source, name in self._files:
            format = check_format(name)
            if format.joins_files:
                joined.setdefault(format.reader, []).append(source)
                continue
            opened = _open_tables(format, source, wanted, earlier.names if earlier else ())
            found += [(table, name) for table in opened]
            partitions += [source.partition] * len(opened)
            first_tables.append((source, opened[0]))
        share_columns((table for table, _ in found), are_known=earlier is not None)
        refuse_copies(first_tables)
        tables = with_partitions([log.LoggedTable(*each) for each in found], partitions)
        for sources in joined.values():
            format = check_format(sources[0].format)
            tables += [
                log.LoggedTable(table, format.name) for table in format.read(sources, wanted)
            ]
        return tables

    def tables_for(self, modes: Sequence[str] | None) -> list[Table]:
        """The tables of events, as they would be read for these modes."""
        return self.tables(wanted_columns(modes or ()))

    def has_columns(self, columns: Sequence[str], modes: Sequence[str] | None) -> bool:
        """Whether the first table has just these columns, in any order, case and spacing."""
        own = self.tables_for(modes)[0].columns
        return set(map(normalize_name, own)) == set(map(normalize_name, columns))

    def parquet_pieces(self, n_rows: int) -> list[Table]:
        """Parquet files as tables of about `n_rows` rows, which can be sent to other processes."""
        from sparse_io._table_formats import ParquetTable

        # A piece must not carry the paths of all the files beside its own.
        sources = [replace(source, neighbours=dict) for source, _ in self._files]
        files = [(source, ParquetTable(source)) for source in sources]
        refuse_copies(files)
        tables, partitions = [], []
        for source, table in files:
            for piece in table.pieces(n_rows):
                tables.append(piece)
                partitions.append(source.partition)
        return with_partitions(tables, partitions)

    def _is_one_parquet_file(self) -> bool:
        return self.formats == ["parquet"] and self.n_files == 1

    def _check_files_go_together(self) -> None:
        if self.holds_events or self.n_files == 1:
            return
        format = find_format(self.formats[0])
        if len(self.formats) == 1 and format is not None and format.joins_files:
            return
        other = next(source for source, name in self._files if not _is_table_format(name))
        raise InvalidDataError(
            f"Only event tables are counted together: read {other.name} by itself."
        )

    def _check_options_apply(self) -> None:
        for option in (*_TENSOR_OPTIONS, *_OPTIONS_OF_SOME_FORMATS):
            if getattr(self._options, option) is None:
                continue
            if option in _TENSOR_OPTIONS:
                names, kinds = [each.name for each in FORMATS if not each.holds_events], "tensor"
            else:
                names = [each.name for each in FORMATS if option in each.options]
                kinds = " and ".join(f".{name}" for name in names)
            if set(names).isdisjoint(self.formats):
                raise InvalidDataError(
                    f"{option} applies to {kinds} files, and {self.name} is read as "
                    f"{self.formats[0]}. Leave it out."
                )

    def _refuse_event_options(
        self, modes: Sequence[str] | None, count: Count, options: EventOptions
    ) -> None:
        defaults = vars(EventOptions())
        given = [name for name, value in (("modes", modes), ("count", count)) if value is not None]
        given += [name for name, value in vars(options).items() if value != defaults[name]]
        if given:
            raise InvalidDataError(
                f"{self.name} is a tensor, not a table of events. Leave out {' and '.join(given)}."
            )

    def _read_stored(self) -> Content:
        if self.holds_saved_model:
            raise self._model_is_no_data()
        format, sources = check_format(self.formats[0]), [source for source, _ in self._files]
        content: Content = format.read(sources if format.joins_files else self._first)
        if not isinstance(content, Kruskal):
            self._options.check_order(len(content.shape), self.name)
            if self._options.shape is not None and tuple(self._options.shape) != content.shape:
                raise InvalidDataError(
                    f"shape applies to lists of cells, and {self.name} is a dense array of shape "
                    f"{content.shape}. Leave it out."
                )
        log.log_content(self.name, format.name, content)
        return content

    def _read_list_of_cells(self, count: str | None, options: EventOptions) -> SparseTensor:
        """Read tables that have a row for each cell of a tensor, as `write` makes them."""
        has_plain_options = options in (EventOptions(), EventOptions(missing="keep"))
        if has_plain_options and self._is_one_parquet_file():
            from sparse_io._table_formats import read_parquet_tensor

            tensor = read_parquet_tensor(self._first, count)
            if tensor is not None:
                self._options.check_order(len(tensor.shape), self.name)
                log.log_content(self.name, "parquet", tensor)
                return tensor
        tables = self.tables([[VALUE_COLUMN if count is None else count]])
        modes, count = _columns_of_cells(tables[0], count)
        self._options.check_order(len(modes), self.name)
        specs = parse_modes(modes, tables[0].columns)
        return count_events(tables, specs, count, options, lists_cells=True)

    def _model_is_no_data(self) -> InvalidDataError:
        return InvalidDataError(
            f"{self.name} holds a model, not data. Open it with load() or 'poissontf show', or "
            "start a fit from it with init=..."
        )


def _open_tables(
    format: Format, source: Source, wanted: Wanted, usual_names: Sequence[str]
) -> list[Table]:
    takes_names = usual_names and "names" in format.options and source.options.names is None
    if takes_names and not _has_header(format, source, wanted):
        source = replace(source, options=replace(source.options, names=usual_names))
    tables: list[Table] = format.read(source, wanted)
    return tables


def _has_header(format: Format, source: Source, wanted: Wanted) -> bool:
    """Whether the file itself names all wanted columns. A flow log's default names do not count."""
    plain = check_format("csv") if format.name == "vpc" else format
    try:
        columns = plain.read(source, wanted)[0].columns
    except InvalidDataError:
        return False
    return all(find_any(columns, names) for names in wanted)


def _is_table_format(name: str) -> bool:
    format = find_format(name)
    return format is not None and format.holds_events


def _columns_of_cells(table: Table, count: str | None) -> tuple[list[str], str]:
    """The modes and the value column of a table that has a row per cell."""
    columns = [name for name in table.columns if not _UNNAMED.fullmatch(name)]
    if count is None and len(columns) > 2 and normalize_name(columns[-1]) == VALUE_COLUMN:
        count = columns[-1]
    if count is None:
        raise _needs_modes(table)
    unnamed = [k for k, name in enumerate(table.columns) if _UNNAMED.fullmatch(name)]
    if unnamed:
        _check_row_numbers(table, unnamed)
    if 0 in unnamed:
        warn(f"The first column of {table.name} has no name, and was left out as row numbers.")
    count = table.columns[find_column(table, count)]
    return [name for name in columns if name != count], count


def _check_row_numbers(table: Table, unnamed: Sequence[int]) -> None:
    """Refuse labels in the columns without a name, since those are left out."""
    for batch in itertools.islice(table.batches(unnamed), 1):
        for position, column in zip(unnamed, batch.columns, strict=True):
            is_label = as_numbers(column.distinct) % 1 != 0
            if is_label.any():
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
