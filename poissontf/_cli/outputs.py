"""The files that a command writes, and which existing files they may replace.

An output never replaces an input. Without `--overwrite` it replaces only an empty file or one with
the same kind of `Content`; a tensor, only one in the same format. A folder that is absent,
read-only or full, or a write-protected file, is an error before the input is read.
"""

from __future__ import annotations

import argparse
import enum
import glob
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import sparse_io


class Content(enum.Enum):
    """What a file holds. The value is how a message names it."""

    MODEL = "model"
    ALERTS = "table of scores"
    INCIDENTS = "table of incidents"
    FORECAST = "forecast"
    PROFILE = "profile"
    FACTORS = "export of factors"
    TENSOR = "tensor"
    PAGE = "report"


_MODEL_START = re.compile(rb"PK\x03\x04.{26}model\.json", re.DOTALL)
_PAGE_START = re.compile(rb"<!doctype html>.*\.ptf-card", re.DOTALL)
_KTENSOR_START = re.compile(rb"\s*ktensor\b")
_FACTOR_COLUMNS = ["component", "weight", "mode", "label", "share"]
_SCORE_COLUMNS = {"observed", "expected", "score", "log_p"}
_INCIDENT_COLUMNS = {"kind", "observed", "expected", "false_alarms", "summary"}
_FORECAST_COLUMNS = ["expected", "low", "high"]
_PROFILE_COLUMNS = ["component", "events", "share", "low", "high"]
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
    sources = [path for source in inputs if source for path in _local_paths(source)]
    places = []
    for output in outputs:
        if output is None:
            continue
        if not output:
            raise ValueError("The output's name is empty. Name a file to write.")
        sparse_io.check_writable(output)
        target = sparse_io.expand_user(output)
        if target.is_file() and any(s.exists() and target.samefile(s) for s in sources):
            raise ValueError(f"The output {output!r} is also an input. Choose another name.")
        place = sparse_io.real_path(target)
        if place in places:
            raise ValueError(f"Two outputs are named {output!r}. Choose another name for one.")
        if any(s.is_dir() and place.is_relative_to(sparse_io.real_path(s)) for s in sources):
            raise ValueError(
                f"The output {output!r} lies in a folder that is read, where the next run would "
                "take it for an input. Write it elsewhere."
            )
        places.append(place)


def _local_paths(source: str) -> list[Path]:
    """What an input means on this machine. A `file://` URL may hold a pattern."""
    name = sparse_io.local_part(source)
    if name is None:
        return []
    path = sparse_io.expand_user(name)
    matches = glob.glob(str(path), recursive=True) if sparse_io.is_url(source) else []
    return [path, *map(Path, matches)]


def check_contents(args: argparse.Namespace, outputs: Mapping[Content, str | None]) -> None:
    """Refuse to replace a file of another kind, unless `--overwrite` asks for that.

    If the output's name is forgotten, as in `-o logs/*.csv`, the shell puts a log in its place.
    """
    for content, output in outputs.items():
        if output is None or args.overwrite or not has_content(output):
            continue
        if _content_of(output) is not content:
            raise ValueError(
                f"The output {output!r} exists and is no {content.value}, so it is left as it is. "
                "Was the output's name forgotten? Name another file, or give --overwrite."
            )


def has_content(output: str) -> bool:
    """Whether writing here would destroy anything."""
    path = sparse_io.expand_user(output)
    return path.is_file() and not sparse_io.is_stream(path) and path.stat().st_size > 0


def _content_of(name: str) -> Content | None:
    """What an existing file holds, if it is something that a command writes."""
    format, head, columns = describe_file(name)
    if _MODEL_START.match(head):
        return Content.MODEL
    if _PAGE_START.match(head):
        return Content.PAGE
    if _KTENSOR_START.match(head) or columns[: len(_FACTOR_COLUMNS)] == _FACTOR_COLUMNS:
        return Content.FACTORS
    if set(columns) >= _SCORE_COLUMNS:
        return Content.ALERTS
    if set(columns) >= _INCIDENT_COLUMNS:
        return Content.INCIDENTS
    if columns[1:] == _PROFILE_COLUMNS:
        return Content.PROFILE
    if columns[-3:] == _FORECAST_COLUMNS:
        return Content.FORECAST
    ends_in_counts = bool(columns) and columns[-1].rstrip("_") == sparse_io.VALUE_COLUMN
    if ends_in_counts or (format is not None and sparse_io.is_tensor_format(format)):
        return Content.TENSOR
    return None


def describe_file(name: str) -> tuple[str | None, bytes, list[str]]:
    """An existing file's format, its first bytes and, for a table, its columns."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            sparse_io.open_input(name, sparse_io.FileOptions()) as files,
        ):
            head = files.first_bytes()
            is_table = files.holds_events and not _PAGE_START.match(head)
            return files.formats[0], head, list(files.tables()[0].columns) if is_table else []
    except ValueError:  # It may be a damaged model, which a new fit is to replace.
        with Path(name).expanduser().open("rb") as file:
            return None, file.read(_HEAD_BYTES), []
