"""The record of a run: where it stood after each sweep or step."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.truth import Floats, Model


class Point(NamedTuple):
    """`zeros` and `passes` are None where they were not counted."""

    seconds: float
    iterations: int
    objective: float
    kkt: float
    zeros: int | None = None
    passes: float | None = None


@dataclass(frozen=True)
class Trace:
    """The last point describes `model`, and is measured exactly."""

    points: Sequence[Point]
    model: Model

    @property
    def end(self) -> Point:
        return self.points[-1]

    def reaching(self, tol: float) -> Point:
        """The first point within the tolerance; the last if the run was stopped short of it."""
        return next((point for point in self.points if point.kkt <= tol), self.end)

    def at(self, seconds: float) -> Point | None:
        """The last point up to this time."""
        return next((point for point in reversed(self.points) if point.seconds <= seconds), None)


class Clock:
    """A stopwatch that starts at once."""

    def __init__(self) -> None:
        self._origin = time.perf_counter()

    def now(self) -> float:
        return time.perf_counter() - self._origin

    @contextmanager
    def paused(self) -> Iterator[float]:
        """Yields the time at which it stands."""
        seconds = self.now()
        yield seconds
        self._origin = time.perf_counter() - seconds


def count_zeros(factors: Sequence[Floats]) -> int:
    return sum(int(np.count_nonzero(factor == 0.0)) for factor in factors)
