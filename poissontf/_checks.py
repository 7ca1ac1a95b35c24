"""Checks of single arguments, shared by the entry points."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Sequence
from pathlib import Path

from sparse_io import expand_user


def check_integer(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int. Bools and floats are refused: they are usually slips."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_path(name: str, value: object) -> Path:
    """Return `value` as a path, with `~` expanded."""
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a file's name or a Path, not {value!r:.60}.")
    return expand_user(value)


def check_number(name: str, value: object, *, zero: bool = True, infinite: bool = False) -> float:
    """Return `value` as a positive float; `zero` and `infinite` admit those ends of the range."""
    number = math.nan
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = -math.inf if value < 0 else math.inf
    if not (0 < number < math.inf or (zero and number == 0) or (infinite and number == math.inf)):
        kind = "number" if infinite else "finite number"
        bound = "of at least 0" if zero else "above 0"
        raise ValueError(f"{name} must be a {kind} {bound}, not {value!r}.")
    return number


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return `value`, which is one of some words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_flag(name: str, value: object) -> bool | None:
    """Return True, False or None. NumPy's bools count too."""
    if value is not None and type(value).__name__ not in ("bool", "bool_"):
        raise ValueError(f"{name} must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def check_threads(threads: object) -> int | None:
    """Each thread has a workspace, so absurdly many are cut down."""
    most = max(64, os.cpu_count() or 1)
    return None if threads is None else min(check_integer("threads", threads, 1), most)


def is_auto(rank: object) -> bool:
    """Whether the rank is left to the library."""
    return isinstance(rank, str) and rank == "auto"


def check_level(level: object) -> float:
    """The chance that an interval holds the truth."""
    share = check_number("level", level, zero=False)
    if not share < 1:
        raise ValueError(f"level must be a share between 0 and 1, such as 0.9, not {level!r}.")
    return share
