"""Flags that several commands share."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

import sparse_io

_MULTIPLES = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


def path(text: str) -> str:
    """Mark a flag's value as a file's name, which a config file gives from its own folder."""
    return text


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Return those of the options that the user set, so that the library's defaults hold."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def add_top(parser: argparse.ArgumentParser, default: int = 5) -> None:
    """Add `--top`."""
    parser.add_argument(
        "--top",
        type=positive_integer,
        default=default,
        metavar="N",
        help="labels to list for each component and mode (default: %(default)s)",
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the name of a model file."""
    parser.add_argument(
        "model", type=path, metavar="MODEL", help="a model file, or the STATE of 'watch'"
    )


def add_memory(parser: argparse.ArgumentParser) -> None:
    """Add `--memory`."""
    parser.add_argument(
        "--memory",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="save the counts of the latest time bins with the model, for forecasts (default: on)",
    )


def add_progress(parser: argparse.ArgumentParser) -> None:
    """Add `--progress`."""
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="show progress on standard error (default: on)",
    )


def add_ignore(parser: argparse.ArgumentParser) -> None:
    """Add `--ignore`."""
    parser.add_argument(
        "--ignore",
        type=path,
        metavar="TABLE",
        help="a table of labels, networks and kinds that are no incidents",
    )


def add_running(add: Callable[..., object]) -> None:
    """Add `--seed`, `--threads` and `--scheduler`."""
    add("--seed", type=int, metavar="N", help="fixes every random choice (default: 0)")
    add("--threads", type=int, metavar="N", help="default: one per available core")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="work on this Dask cluster, such as tcp://127.0.0.1:8786; its workers read Parquet "
        "files themselves",
    )


def positive_integer(text: str) -> int:
    """Parse an integer of at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be an integer of at least 1, not {text!r}")
    return int(text)


def number(text: str) -> float:
    """Parse a number. An integer stays an `int`."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, not {text!r}") from None


def rank(text: str) -> int | str:
    """Parse a number of components, or "auto"."""
    return text if text == "auto" else positive_integer(text)


def duration(text: str) -> int:
    """Parse a length of time, such as 90min, into microseconds."""
    micros = 0 if text == "0" else sparse_io.grain_width(text.strip().lower())
    if micros is None:
        raise argparse.ArgumentTypeError(f"must be a time such as 30min, 2h or 1d, not {text!r}")
    return micros


def size(text: str) -> int:
    """Parse a number of bytes, such as 500M."""
    match = re.fullmatch(r"([0-9]{1,20}(?:\.[0-9]+)?) ?([kmgt]?)(?:i?b)?", text.lower())
    n_bytes = int(float(match[1]) * _MULTIPLES[match[2]]) if match else 0
    if n_bytes < 1:
        raise argparse.ArgumentTypeError(f"must be a number of bytes such as 500M, not {text!r}")
    return n_bytes


def number_by_mode(text: str) -> tuple[str, float]:
    """Parse [MODE=]N. The mode is empty if it was left out."""
    mode, _, value = text.rpartition("=")
    return mode, number(value)
