"""Flags that several commands share."""

from __future__ import annotations

import argparse
import errno
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparse_io import SparseTensor

_READ_OPTIONS = (
    "modes",
    "count",
    "missing",
    "bad_dates",
    "date_format",
    "tz",
    "shared",
    "min_count",
    "format",
    "index_base",
    "shape",
)


def add_input(parser: argparse.ArgumentParser) -> None:
    """Add the input files, and a flag for each option of `read`."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="event tables (CSV, Parquet) or a .tns tensor"
    )
    parser.add_argument("--format", help="the files' format, if their names do not tell")
    add = parser.add_argument_group("event tables").add_argument
    add(
        "--modes",
        nargs="+",
        metavar="COL",
        help="the columns that become modes; for times, COL:day (minute, hour, week, month, "
        "quarter, year, a span such as 15min) or COL:hour_of_day (day_of_week, month_of_year)",
    )
    add("--count", metavar="COL", help="the column of counts (default: a row is one event)")
    add("--missing", choices=("error", "drop", "keep"), help="rows with an empty label")
    add("--bad-dates", choices=("error", "drop"), help="rows whose date cannot be read")
    add(
        "--date-format",
        metavar="FORMAT",
        help="how dates are written: dayfirst, monthfirst, epoch_s, or a pattern like %%d.%%m.%%Y",
    )
    add("--tz", metavar="ZONE", help="the time zone of the bins, such as Europe/Paris")
    add(
        "--shared",
        nargs="+",
        action="append",
        metavar="COL",
        help="modes that get one set of labels; repeat the flag for another group",
    )
    add("--min-count", type=number, metavar="N", help="drop labels with fewer events")
    add = parser.add_argument_group("tensor files").add_argument
    add("--index-base", type=int, choices=(0, 1), help="the first index (default: detected)")
    add("--shape", nargs="+", type=int, metavar="N", help="the size of each mode")


def read_input(args: argparse.Namespace) -> SparseTensor:
    """Read the files that `add_input` asked for."""
    from sparse_io import read

    given = {name: value for name in _READ_OPTIONS if (value := getattr(args, name)) is not None}
    return read(args.files, **given)


def add_top(parser: argparse.ArgumentParser, default: int = 5) -> None:
    """Add `--top`."""
    parser.add_argument(
        "--top",
        type=positive_integer,
        default=default,
        metavar="N",
        help="labels to list for each component and mode (default: %(default)s)",
    )


def positive_integer(text: str) -> int:
    """Parse a flag's value."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be an integer of at least 1, not {text!r}")
    return int(text)


def number(text: str) -> float:
    """Parse a flag's value, keeping an integer one."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, not {text!r}") from None


def check_output(path: str, inputs: Sequence[str]) -> None:
    """Raise now what writing to `path` would raise later, and refuse to replace an input."""
    if not path:
        raise ValueError("The output's name is empty. Name a file to write.")
    target = Path(path).expanduser()
    if target.is_dir() or path.endswith(os.sep):
        raise IsADirectoryError(errno.EISDIR, "Is a directory; name a file to write", path)
    if target.exists():
        sources = (Path(other).expanduser() for other in inputs)
        if any(source.exists() and target.samefile(source) for source in sources):
            raise ValueError(f"The output {path!r} is also an input. Choose another name.")
        if not target.is_file():
            return  # A pipe or a device, which is written directly.
    try:
        # The file is replaced by renaming, so it is the folder that must be writable.
        tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write there ({error.strerror})", path) from None
