"""The entry points for files, and the choice of a format."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sparse_io.convert import as_tensor
from sparse_io.errors import InvalidDataError, did_you_mean, show, warn
from sparse_io.tensor import SparseTensor

if TYPE_CHECKING:
    from datetime import tzinfo

    from sparse_io.options import EventOptions
    from sparse_io.table import Table

PathLike = str | os.PathLike[str]

_FORMATS = {
    "csv": "csv",
    "tsv": "tsv",
    "tab": "tsv",
    "parquet": "parquet",
    "pq": "parquet",
    "tns": "tns",
    "frostt": "tns",
}
_SEPARATORS = {"csv": ",", "tsv": "\t"}
_VALUE_COLUMN = "count"


def read(
    path: PathLike | Iterable[PathLike],
    modes: Sequence[str] | None = None,
    count: str | None = None,
    *,
    missing: str = "error",
    bad_dates: str = "error",
    date_format: str | None = None,
    tz: str | tzinfo | None = None,
    shared: Sequence[Sequence[str]] | None = None,
    min_count: float | Mapping[str, float] | None = None,
    format: str | None = None,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
) -> SparseTensor:
    """Read event tables (CSV, TSV, Parquet) or a tensor (FROSTT ``.tns``), gzipped or not.

    Parameters
    ----------
    path : path or sequence of paths
        Several event tables are counted together.
    modes, count, missing, bad_dates, date_format, tz, shared, min_count
        For tables, as in `from_events`. A table from `write` needs no `modes`.
    format : {"csv", "tsv", "parquet", "tns"}, optional
        By default taken from the file's name.
    index_base : {0, 1}, optional
        For ``.tns``: the first index. By default 1, but 0 in a mode that holds a 0 if the file
        declares no shape.
    shape : sequence of int, optional
        For ``.tns``: the shape, if the largest indices do not show it.
    """
    from sparse_io.options import EventOptions

    paths = _check_paths(path)
    formats = [_choose_format(each, format, has_modes=modes is not None) for each in paths]
    options = EventOptions(missing, bad_dates, date_format, tz, shared or None, min_count)
    if "tns" not in formats:
        if index_base is not None or shape is not None:
            raise InvalidDataError(
                f"index_base and shape are for .tns files, and {paths[0]} is read as a table."
            )
        return _read_tables(paths, formats, modes, count, options)

    if len(paths) > 1:
        raise InvalidDataError("Only event tables are counted together: read a .tns by itself.")
    defaults = vars(EventOptions())
    unused = [name for name, value in (("modes", modes), ("count", count)) if value is not None]
    unused += [name for name, value in vars(options).items() if value != defaults[name]]
    if unused:
        raise InvalidDataError(
            f"{paths[0]} is a tensor, not a table of events. Leave out {' and '.join(unused)}."
        )
    from sparse_io.formats.frostt import read_frostt

    return read_frostt(paths[0], index_base, shape)


def write(X: object, path: PathLike) -> None:
    """Write a tensor atomically, as ``.tns``, ``.csv``, ``.tsv`` or ``.parquet``; ``.gz`` gzips.

    `read` gives back the shape and the values from every format. Parquet also keeps labels
    with their types, CSV keeps them as text, and ``.tns`` has none.
    """
    tensor = as_tensor(X)
    if not isinstance(path, str | os.PathLike):
        raise InvalidDataError(f"Expected the path of a file to write; got {show(path)}.")
    target = Path(path).expanduser()
    format = _format_of_name(target)
    value_name = _VALUE_COLUMN
    while value_name in tensor.mode_names:
        value_name += "_"
    if format == "tns":
        from sparse_io.formats.frostt import write_frostt

        write_frostt(tensor, target)
    elif format == "parquet":
        from sparse_io.formats.parquet import write_parquet

        write_parquet(tensor, target, value_name)
    elif format in _SEPARATORS:
        from sparse_io.formats.delimited_writer import write_delimited

        write_delimited(tensor, target, value_name, _SEPARATORS[format])
    else:
        raise InvalidDataError(
            f"Cannot tell a format from the name {target}. End it in .tns, .csv, .tsv or .parquet."
        )


def _check_paths(given: PathLike | Iterable[PathLike]) -> list[Path]:
    if isinstance(given, io.IOBase):  # Iterating would take its lines for paths.
        raise InvalidDataError("Expected a path, not an open file or a buffer. Give a file's name.")
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    items = list(given) if is_many and not hasattr(given, "columns") else [given]  # type: ignore[arg-type]
    paths = []
    for item in items or [given]:
        if not isinstance(item, str | os.PathLike):
            raise InvalidDataError(
                f"Expected a path or a list of paths; got {show(item)}. "
                "For a DataFrame, use from_events()."
            )
        path = Path(item).expanduser()
        path.stat()  # A missing file is reported as such, whatever its name.
        if not path.is_file():
            raise InvalidDataError(f"{path} is a folder or a stream. Name regular files.")
        paths.append(path)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InvalidDataError("A file is named twice, so its events would be counted twice.")
    return paths


def _format_of_name(path: Path) -> str | None:
    return _FORMATS.get(path.name.lower().removesuffix(".gz").rpartition(".")[2])


def _choose_format(path: Path, given: str | None, has_modes: bool) -> str:
    if given is not None:
        if (format := _FORMATS.get(str(given).lower().lstrip("."))) is None:
            raise InvalidDataError(
                f"format cannot be {show(given)}.{did_you_mean(str(given), _FORMATS)} "
                "Use csv, tsv, parquet or tns."
            )
        return format
    from sparse_io.formats.streams import read_head

    if read_head(path).startswith(b"PAR1\x15"):
        return "parquet"
    if format := _format_of_name(path) or ("csv" if has_modes else None):
        return format
    raise InvalidDataError(
        f'Cannot tell the format of {path} from its name. Give format="tns" for a tensor, or '
        "the modes for a table of events."
    )


def _read_tables(
    paths: list[Path],
    formats: list[str],
    modes: Sequence[str] | None,
    count: str | None,
    options: EventOptions,
) -> SparseTensor:
    from sparse_io.counting import count_events
    from sparse_io.options import EventOptions, mode_texts, parse_modes

    is_plain = modes is None and options in (EventOptions(), EventOptions(missing="keep"))
    if is_plain and formats == ["parquet"]:
        from sparse_io.formats.parquet import read_parquet_tensor

        if (tensor := read_parquet_tensor(paths[0], count)) is not None:
            return tensor

    texts = [] if modes is None else mode_texts(modes)
    count = None if count is None else str(count)
    wanted = {*texts, *(text.rpartition(":")[0] for text in texts), count} - {"", None}
    names = [str(name) for name in wanted]
    tables = [_open_table(*source, names) for source in zip(paths, formats, strict=True)]
    if modes is not None:
        tensor = count_events(tables, parse_modes(texts, tables[0].columns), count, options)
        if count is None:
            _note_unused_counts(tables[0], names)
        return tensor

    texts, count = _columns_of_cells(tables[0], count)
    specs = parse_modes(texts, tables[0].columns)
    return count_events(tables, specs, count, options, lists_cells=True)


def _open_table(path: Path, format: str, wanted: Sequence[str]) -> Table:
    if format == "parquet":
        from sparse_io.formats.parquet import ParquetTable

        return ParquetTable(path)
    from sparse_io.formats.delimited import DelimitedTable

    return DelimitedTable(path, wanted, _SEPARATORS[format])


def _note_unused_counts(table: Table, used: Sequence[str]) -> None:
    """Warn if a table laid out as `write` does was counted by its rows."""
    from sparse_io.table import fold

    last = table.columns[-1]
    if fold(last) == _VALUE_COLUMN and _VALUE_COLUMN not in map(fold, used):
        warn(
            f"Each row of {table.name} was read as one event, and its column {last!r} was not "
            f'used. If that holds the counts, give count="{last}".'
        )


def _columns_of_cells(table: Table, count: str | None) -> tuple[list[str], str]:
    """The modes and the value column of a table that has a row per cell."""
    from sparse_io.table import find_column, fold, list_columns

    columns = list(table.columns)
    if count is None and len(columns) > 2 and fold(columns[-1]) == _VALUE_COLUMN:
        count = columns[-1]
    if count is None:
        raise InvalidDataError(
            f"{table.name} is a table: name the columns that become modes, as in "
            f'modes=["sender", "receiver", "time:day"]. The columns are {list_columns(table)}.'
        )
    del columns[find_column(table, count)]
    return columns, count
