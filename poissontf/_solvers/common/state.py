"""Copies of a solver's state, from which a fit goes on exactly as if it had not been stopped."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from poissontf._solvers.common.info import FitInfo, Sweep

State = dict[str, Any]
"""Nested dicts and sequences of numbers, text and arrays. Tuples come back as lists."""


class Resumable:
    """An object that changes between sweeps only in the attributes that `_KEPT` names."""

    _KEPT: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        """A copy, which later sweeps leave as it is."""
        return {name: _copy(getattr(self, name)) for name in self._KEPT}

    def resume(self, state: State) -> None:
        """Take on the state of an object that was made for the same problem."""
        for name in self._KEPT:
            if isinstance(held := getattr(self, name), Resumable):
                held.resume(state[name])
            elif isinstance(held, np.ndarray):
                held[...] = state[name]
            else:
                setattr(self, name, _copy(state[name]))


def _copy(value: object) -> object:
    if isinstance(value, Resumable):
        return value.state()
    return value.copy() if isinstance(value, np.ndarray | list) else value


class Snapshot(NamedTuple):
    """A state, with the best model so far as `(weights, factors)` and its figures."""

    state: State
    model: Callable[[], tuple[Any, Sequence[Any]]]
    info: FitInfo


class Checkpointer(Protocol):
    """Where a solver leaves its state, and finds that of an earlier call."""

    @property
    def resumed(self) -> State | None:
        """The state to go on from."""

    def offer(self, take: Callable[[], Snapshot]) -> None:
        """Mark a point from which the fit can go on. `take` is called now or never."""


def info_state(info: FitInfo) -> State:
    """A record as a part of a state."""
    return {field.name: getattr(info, field.name) for field in dataclasses.fields(info)}


def resumed_info(state: State) -> FitInfo:
    """Invert `info_state`."""
    return FitInfo(**{**state, "_sweeps": tuple(Sweep(*sweep) for sweep in state["_sweeps"])})
