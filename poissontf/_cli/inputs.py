"""The input files: a flag for each option of `read`, and reading the files as those ask."""

from __future__ import annotations

import argparse
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import sparse_io
from poissontf import _events, _exchange, _models
from poissontf._cli import arguments, quoting
from poissontf._cli.arguments import positive_integer, size

EVENT_OPTIONS = (
    *("missing", "bad_dates", "date_format", "tz", "shared", "min_count", "split", "decimal"),
    *("start", "end", "max_bins", "where", "distinct"),
)
FILE_OPTIONS = (
    *("format", "encoding", "quotes", "names", "sheet", "variable", "index_base", "shape"),
    *("max_order", "max_line", "max_bytes"),
)
_OPTIONS_BESIDE_A_MODEL = ("missing", "bad_dates", "date_format", "decimal", "max_bins")
_FILES_HELP = (
    "event tables (CSV, edge lists, Parquet, JSON, xlsx, mail, and Zeek, W3C, Apache, nginx or VPC "
    "logs), folders, archives or URLs of them, or a tensor; - is standard input"
)


def add_flags(parser: argparse.ArgumentParser, files_help: str = _FILES_HELP) -> None:
    """Add the files, and all flags for reading and counting them."""
    _add_file_flags(parser, True, files_help)
    _add_event_flags(parser)


def add_flags_for_model(parser: argparse.ArgumentParser, needs_files: bool = True) -> None:
    """Add the files, and the flags that still matter when a model says how to count events."""
    _add_file_flags(parser, needs_files, _FILES_HELP)
    _add_row_flags(
        parser.add_argument_group("event tables (default: as for the model)").add_argument
    )
    add = parser.add_argument_group("the time covered, so that silence counts").add_argument
    add("--start", metavar="TIME", help="as in 2024-01-31 (default: the first event's bin)")
    add("--end", metavar="TIME", help="excluded (default: the end of the last event's bin)")


def _add_file_flags(parser: argparse.ArgumentParser, needs_files: bool, files_help: str) -> None:
    parser.add_argument(
        "files",
        nargs="+" if needs_files else "*",
        type=arguments.path,
        metavar="FILE",
        help=files_help,
    )
    add = parser.add_argument_group("files").add_argument
    add("--format", help="the files' format, if their content and names do not tell")
    add("--encoding", metavar="NAME", help="the code page of text that is not Unicode")
    add(
        "--quotes",
        action=argparse.BooleanOptionalAction,
        help="whether quotes enclose fields in CSV and TSV (default: they do)",
    )
    add(
        "--names",
        nargs="+",
        type=quoting.column,
        metavar="COL",
        help="the columns' names, for a table without a header (default: 1, 2, 3 and so on)",
    )
    add("--sheet", action="append", metavar="NAME", help="a workbook's sheet; repeat for several")
    add("--variable", metavar="NAME", help="the tensor to read from a .mat or .npz file")
    add("--index-base", type=int, choices=(0, 1), help="a tensor's first index (default: detected)")
    add("--shape", nargs="+", type=int, metavar="N", help="the size of each mode of a tensor")
    add = parser.add_argument_group("limits").add_argument
    add("--max-bins", type=positive_integer, metavar="N", help="time bins (default: 2000000)")
    add("--max-order", type=positive_integer, metavar="N", help="modes of a file (default: 32)")
    add("--max-line", type=size, metavar="BYTES", help="a line or record (default: 16M)")
    add("--max-bytes", type=size, metavar="BYTES", help="a file, decompressed (default: 256G)")


def _add_event_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("event tables").add_argument
    add(
        "--modes",
        nargs="+",
        type=quoting.column,
        metavar="COL",
        help="the columns that become modes; for times, COL:day (minute, hour, week, month, "
        "quarter, year, a span such as 15min) or COL:hour_of_day (day_of_week, month_of_year); "
        "for a date and a time of day, DATE+TIME:hour; "
        "for numbers, COL:log2, COL:log10, COL:WIDTH or COL:EDGE,EDGE,...; for addresses, COL:/24",
    )
    add("--count", metavar="COL", help="the column of counts (default: a row is one event)")
    add(
        "--no-count",
        dest="count",
        action="store_const",
        const=False,
        help="a row is one event, although a column is named count",
    )
    add(
        "--where",
        action="append",
        metavar="CONDITION",
        help="count only the rows that meet it, as in \"proto == 'tcp' and src in 10.0.0.0/8\"",
    )
    add(
        "--distinct",
        nargs="?",
        const=True,
        metavar="COL",
        help="count this column's distinct values in each cell; without a column, each cell once",
    )
    add(
        "--split",
        action="append",
        metavar="COL[=SEP]",
        help="a column whose cells list several labels, by default with ; between them",
    )
    _add_row_flags(add)
    add("--start", metavar="TIME", help="drop earlier events; as in 2024-01-31")
    add("--end", metavar="TIME", help="drop the events from this time on")
    add("--tz", metavar="ZONE", help="the time zone of the bins, such as Europe/Paris")
    add(
        "--shared",
        nargs="+",
        action="append",
        type=quoting.column,
        metavar="COL",
        help="modes that get one set of labels; repeat the flag for another group",
    )
    add(
        "--min-count",
        action="append",
        type=arguments.number_by_mode,
        metavar="[MODE=]N",
        help="drop labels with fewer events, in all modes or in this one",
    )


def _add_row_flags(add: Callable[..., object]) -> None:
    add("--missing", choices=("error", "drop", "keep"), help="rows with an empty label")
    add("--bad-dates", choices=("error", "drop"), help="rows whose date cannot be read")
    add(
        "--date-format",
        action="append",
        metavar="[COL=]FORMAT",
        help="how dates are written, in all columns or in this one: dayfirst, monthfirst, epoch_s, "
        "or a pattern like %%d.%%m.%%Y",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: detected)")


def _column_and_separator(text: str, modes: Sequence[str] | None) -> tuple[str, str | None]:
    """Read COL[=SEP]. The modes tell whether an equals sign is part of the column's name."""
    names = [name for mode in modes or () for name in (mode, mode.rpartition(":")[0])]
    fitting = [name for name in names if name and f"{text}=".startswith(f"{name}=")]
    column = max(fitting, key=len, default=text.partition("=")[0])
    return column, text[len(column) + 1 :] or None


def _date_formats(texts: str | Sequence[str]) -> str | dict[str, str]:
    """Read each [COL=]FORMAT. An equals sign after a percent sign belongs to the pattern."""
    by_column = {}
    for text in [texts] if isinstance(texts, str) else texts:  # A job may have stored one alone.
        column = text.partition("%")[0].rpartition("=")[0]
        by_column[column] = text.removeprefix(f"{column}=")
    if "" in by_column and len(by_column) > 1:
        raise ValueError("date_format takes one format for all columns, or COL=FORMAT for each.")
    return by_column.get("", by_column)


def _all_of(conditions: Sequence[str]) -> str:
    return conditions[0] if len(conditions) == 1 else " and ".join(f"({c})" for c in conditions)


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    options = arguments.given(args, names)
    if args.date_format:
        options["date_format"] = _date_formats(args.date_format)
    return options


def event_options(args: argparse.Namespace) -> sparse_io.EventOptions:
    """Return the options for counting events."""
    options = _given(args, EVENT_OPTIONS)
    if args.where:
        options["where"] = _all_of(args.where)
    if args.split:
        options["split"] = dict(_column_and_separator(text, args.modes) for text in args.split)
    if args.min_count:
        by_mode = dict(args.min_count)
        if "" in by_mode and len(by_mode) > 1:
            raise ValueError("min_count takes one number for all modes, or MODE=N for each.")
        options["min_count"] = by_mode.get("", by_mode)
    return sparse_io.EventOptions(**options)


def open_files(
    args: argparse.Namespace, keeps_dense: bool = False
) -> AbstractContextManager[sparse_io.Input]:
    """Find the files and their formats."""
    if "-" in args.files and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("Nothing is piped to standard input. Pipe a file in, or name one.")
    stdin = getattr(sys.stdin, "buffer", sys.stdin)
    files: list[Any] = [stdin if name == "-" else name for name in args.files]
    options = sparse_io.FileOptions(**arguments.given(args, FILE_OPTIONS), keeps_dense=keeps_dense)
    return sparse_io.open_input(files, options)


@contextmanager
def open_logs(args: argparse.Namespace) -> Iterator[_events.OpenLogs]:
    """Open the files for a model, which counts their events as it counted its own."""
    with open_files(args) as files:
        yield _events.OpenLogs(files, _given(args, _OPTIONS_BESIDE_A_MODEL))


def read_counts(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the data for a Poisson fit, and the options that say where and how to count it.

    The data is a tensor, except that a cluster's workers count Parquet files themselves.
    """
    options = event_options(args)
    cluster = {} if args.scheduler is None else {"client": args.scheduler}
    with open_files(args) as files:
        are_on_disk = all(map(_is_on_disk, args.files))
        can_divide = args.modes and not options.distinct
        if cluster and files.formats == ["parquet"] and can_divide and are_on_disk:
            given = {name: getattr(options, name) for name in EVENT_OPTIONS}
            return args.files, cluster | {"modes": args.modes, "count": args.count, **given}
        return files.tensor(args.modes, args.count, options), cluster


def read_values(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the data for another loss, and its options. A dense array stays dense.

    For such an array, `--missing` is about its NaN cells, and is left to the fit.
    """
    options = event_options(args)
    with open_files(args, keeps_dense=True) as files:
        if not files.holds_events:
            options = dataclasses.replace(options, missing="error")
        data = files.data(args.modes, args.count, options)
    is_sparse = isinstance(data, sparse_io.SparseTensor)
    return data, {} if is_sparse else arguments.given(args, ["missing"])


def read_tensor_or_model(
    files: sparse_io.Input, args: argparse.Namespace
) -> sparse_io.SparseTensor | _models.Model:
    """Read whichever of the two the files hold. Events are counted into a tensor."""
    if files.holds_saved_model:
        if not files.are_on_disk or files.is_compressed:
            raise ValueError(f"{files.name} holds a model. Save it as a plain file, and name that.")
        return cast("_models.Model", _models.load(files.name))
    content = files.content(args.modes, args.count, event_options(args))
    if isinstance(content, sparse_io.Kruskal):
        return cast("_models.Model", _models.model_of(_exchange.import_cp(content, files.name)))
    return sparse_io.as_tensor(content)


def _is_on_disk(name: str) -> bool:
    path = os.path.expanduser(name)
    return os.path.isfile(path) or os.path.isdir(path)
