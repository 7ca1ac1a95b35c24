"""The options that all fits share, and the rules by which options must suit each other."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from poissontf._checks import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_path,
    check_threads,
)
from poissontf._data import find_mode
from poissontf._solvers.common import FitInfo, Method, Options
from poissontf._solvers.cp import Penalties

_RECORDED = ("method", "tol", "max_iter", "max_time", "search", "seed")


class FitOptions(NamedTuple):
    """Checked options: the `solver`'s, and those that leave the result as it is.

    `tol` and `max_iter` are None unless the caller set them. `started` is when the call began.
    """

    solver: Options
    tol: float | None
    max_iter: int | None
    progress: bool | None
    checkpoint: Path | None
    checkpoint_every: float
    max_memory: int | None
    started: float

    def recorded(self) -> dict[str, Any]:
        """The options that shape the result, as a model keeps them."""
        return {name: getattr(self.solver, name) for name in _RECORDED} | {"tol": self.tol}


def check_options(
    methods: Mapping[str, Method],
    *,
    default_tol: float = Options.tol,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    search: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    callback: Callable[[FitInfo], object] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    max_memory: int | None = None,
) -> FitOptions:
    """Check a fit's arguments, and start its clock. A ValueError names the first bad one."""
    started = perf_counter()
    check_choice("method", method, list(methods))
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of the fit's info, not {callback!r}.")
    if tol is not None:
        tol = check_number("tol", tol)
    if max_iter is not None:
        max_iter = check_integer("max_iter", max_iter, 1)
    if max_time is not None:
        max_time = check_number("max_time", max_time, zero=False, infinite=True)
    solver = Options(
        method=method,
        tol=default_tol if tol is None else tol,
        max_iter=max_iter or methods[method].max_iter,
        max_time=None if max_time == math.inf else max_time,
        search=None if search is None else check_integer("search", search, 0),
        seed=check_integer("seed", seed, 0),
        threads=check_threads(threads),
        callback=callback,
    )
    return FitOptions(
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        progress=check_flag("progress", progress),
        checkpoint=None if checkpoint is None else check_path("checkpoint", checkpoint),
        checkpoint_every=check_number("checkpoint_every", checkpoint_every, infinite=True),
        max_memory=None if max_memory is None else check_integer("max_memory", max_memory, 1),
        started=started,
    )


def changed_fields(options: Any) -> list[str]:
    """The names of the fields of a dataclass that differ from their defaults."""
    changed = []
    for option in dataclasses.fields(options):
        value = getattr(options, option.name)
        is_default = value is option.default or (np.isscalar(value) and value == option.default)
        if not is_default:
            changed.append(option.name)
    return changed


def check_nonnegative(nonnegative: object, needed_by: str | None) -> bool | None:
    """Check the argument. `needed_by` names a loss or method that only has nonnegative models."""
    nonnegative = check_flag("nonnegative", nonnegative)
    if needed_by is None:
        return nonnegative
    if nonnegative is False:
        raise ValueError(f"{needed_by} needs a nonnegative model. Leave out nonnegative=False.")
    return True


def read_penalties(options: Any, modes: Sequence[str]) -> Penalties:
    """Read the penalties among some options. Each is one number, or a mapping by mode."""
    penalties = Penalties(*np.zeros((len(Penalties._fields), len(modes))))
    for name, by_position in zip(Penalties._fields, penalties, strict=True):
        given = getattr(options, name)
        by_mode = given if isinstance(given, Mapping) else dict.fromkeys(modes, given)
        for mode, penalty in by_mode.items():
            by_position[find_mode(modes, mode, name)] = check_number(name, penalty)
    return penalties


def recorded_penalties(penalties: Penalties | None) -> list[list[float]] | None:
    """The penalties as a model keeps them."""
    return None if penalties is None else [by_mode.tolist() for by_mode in penalties]
