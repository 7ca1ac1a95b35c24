"""The files that a command writes, and which existing files they may replace."""

from __future__ import annotations

import argparse
import enum
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path


class Kind(enum.Enum):
    """What a file holds. The value is how a message names it."""

    MODEL = "model"
    ALERTS = "table of scores"
    FACTORS = "export of factors"
    TENSOR = "tensor"
    PAGE = "report"


_MODEL_START = re.compile(rb"PK\x03\x04.{26}model\.json", re.DOTALL)
_PAGE_START = re.compile(rb"<!doctype html>.*\.ptf-card", re.DOTALL)
_KTENSOR_START = re.compile(rb"\s*ktensor\b")
_FACTOR_COLUMNS = ["component", "weight", "mode", "label", "share"]
_SCORE_COLUMNS = {"observed", "expected", "score", "log_p"}
_HEAD_BYTES = 1 << 13


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """Add `--overwrite`."""
    parser.add_argument(
        "--overwrite",
        action=argparse.BooleanOptionalAction,
        help="replace an existing output even if it holds something else than is written",
    )


def check_paths(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """Raise now what writing would raise later, and refuse to replace an input or write twice."""
    from sparse_io import check_writable, expanded, real

    sources = [expanded(source) for source in inputs if source]
    places = []
    for output in outputs:
        if output is None:
            continue
        if not output:
            raise ValueError("The output's name is empty. Name a file to write.")
        check_writable(output)
        target = expanded(output)
        if target.is_file() and any(s.exists() and target.samefile(s) for s in sources):
            raise ValueError(f"The output {output!r} is also an input. Choose another name.")
        place = real(target)
        if place in places:
            raise ValueError(f"Two outputs are named {output!r}. Choose another name for one.")
        if any(s.is_dir() and place.is_relative_to(real(s)) for s in sources):
            raise ValueError(
                f"The output {output!r} lies in a folder that is read, where the next run would "
                "take it for an input. Write it elsewhere."
            )
        places.append(place)


def check_kinds(args: argparse.Namespace, outputs: Mapping[Kind, str | None]) -> None:
    """Refuse to replace a file of another kind, unless `--overwrite` asks for that.

    If the output's name is forgotten, as in `-o logs/*.csv`, the shell puts a log in its place.
    """
    for kind, output in outputs.items():
        if output is None or args.overwrite or not has_content(output):
            continue
        if kind_of(output) is not kind:
            raise ValueError(
                f"The output {output!r} exists and is no {kind.value}, so it is left as it is. "
                "Was the output's name forgotten? Name another file, or give --overwrite."
            )


def has_content(output: str) -> bool:
    """Whether writing here would destroy anything."""
    from sparse_io import expanded, is_stream

    path = expanded(output)
    return path.is_file() and not is_stream(path) and path.stat().st_size > 0


def kind_of(name: str) -> Kind | None:
    """What an existing file holds, if it is something that a command writes."""
    from sparse_io import VALUE_COLUMN, detection

    format, head, columns = describe(name)
    if _MODEL_START.match(head):
        return Kind.MODEL
    if _PAGE_START.match(head):
        return Kind.PAGE
    if _KTENSOR_START.match(head) or columns[: len(_FACTOR_COLUMNS)] == _FACTOR_COLUMNS:
        return Kind.FACTORS
    if set(columns) >= _SCORE_COLUMNS:
        return Kind.ALERTS
    if format in detection.TENSORS or (columns and columns[-1].rstrip("_") == VALUE_COLUMN):
        return Kind.TENSOR
    return None


def describe(name: str) -> tuple[str | None, bytes, list[str]]:
    """An existing file's format, its first bytes and, for a table, its columns."""
    from sparse_io import FileOptions, open_input, streams

    try:
        with warnings.catch_warnings(action="ignore"), open_input(name, FileOptions()) as files:
            head = streams.read_head(files.files[0].source)
            is_table = files.holds_events and not _PAGE_START.match(head)
            return files.formats[0], head, list(files.tables()[0].columns) if is_table else []
    except ValueError:  # It may be a damaged model, which a new fit is to replace.
        with Path(name).expanduser().open("rb") as file:
            return None, file.read(_HEAD_BYTES), []
