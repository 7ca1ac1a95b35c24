"""The outer loop of every solver: when to stop, what to record and whom to tell."""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from poissontf.kernels.pool import OutOfTimeError, Pool
from poissontf.solvers.common.info import FitInfo, StopReason, Sweep
from poissontf.solvers.common.options import Options

_PATIENCE = 200
_ROUNDING = 1e-14


class Figures(NamedTuple):
    """How good a model is."""

    objective: float
    kkt: float


class Descent(Protocol):
    """A solver at work on one model."""

    def sweep(self) -> Figures:
        """Update every mode once. The violation is the largest met on the way, so an estimate."""

    def settle(self) -> Figures:
        """Bring the model into the state in which it would be returned, and measure it exactly."""


class Driver:
    """Runs the descents of one call, which share its time limit and its callback."""

    def __init__(self, options: Options, pool: Pool) -> None:
        self.options, self._pool = options, pool
        self._deadline = math.inf if options.max_time is None else options.max_time - options.spent

    def seconds(self) -> float:
        return self.options.spent + self._pool.now()

    @contextmanager
    def time_limit(self) -> Iterator[None]:
        """Within this, kernels raise `OutOfTimeError` once the time is up."""
        self._pool.deadline = self._deadline
        try:
            yield
        finally:
            self._pool.deadline = math.inf

    def run(self, descent: Descent, stage: str = "descent") -> FitInfo:
        """Sweep until there is a reason to stop."""
        options, sweeps = self.options, list[Sweep]()
        best, last_gain = Figures(math.inf, math.inf), 0
        while True:
            try:
                with self.time_limit():
                    figures = descent.sweep()
            except OutOfTimeError:  # The model is whole, but partly updated.
                return self._end(descent.settle(), "max_time", sweeps)
            iteration, exact = len(sweeps) + 1, figures.kkt <= options.tol
            if exact:
                figures = descent.settle()
            sweeps.append(Sweep(iteration, self.seconds(), *figures))
            gain = best.objective - figures.objective
            if gain > _ROUNDING * abs(figures.objective) or figures.kkt < best.kkt:
                best, last_gain = Figures(*map(min, best, figures)), iteration

            reason: StopReason | None = None
            history = tuple(sweeps) if options.callback else ()
            if self.tell(stage, self._info(figures, None, iteration, history)):
                reason = "callback"
            elif figures.kkt <= options.tol:
                reason = "converged"
            elif iteration >= options.max_iter:
                reason = "max_iter"
            elif iteration - last_gain >= _PATIENCE and not _is_falling(sweeps):
                reason = "stalled"
            if reason:
                return self._end(figures if exact else descent.settle(), reason, sweeps)

    def tell(self, stage: str, info: FitInfo) -> bool:
        """Show a running fit to the progress display and the callback; True means stop."""
        options = self.options
        if options.progress is None and options.callback is None:
            return False
        info = dataclasses.replace(info, stop_reason=None, seconds=self.seconds())
        if options.progress:
            options.progress(stage, info)
        return bool(options.callback and options.callback(info))

    def _end(self, figures: Figures, reason: StopReason, sweeps: list[Sweep]) -> FitInfo:
        if figures.kkt <= self.options.tol and reason != "callback":
            reason = "converged"
        if sweeps:
            sweeps[-1] = Sweep(len(sweeps), self.seconds(), *figures)
        return self._info(figures, reason, len(sweeps), tuple(sweeps))

    def _info(
        self, figures: Figures, reason: StopReason | None, iterations: int, sweeps: Sequence[Sweep]
    ) -> FitInfo:
        method, converged = self.options.method, figures.kkt <= self.options.tol
        return FitInfo(method, converged, reason, iterations, *figures, self.seconds(), sweeps)


def _is_falling(sweeps: Sequence[Sweep]) -> bool:
    """Whether the objective still falls, though perhaps not below an early, rough estimate."""
    objectives = [sweep.objective for sweep in sweeps[-_PATIENCE:]]
    before = statistics.median(objectives[: _PATIENCE // 2])
    return before - statistics.median(objectives[_PATIENCE // 2 :]) > _ROUNDING * abs(before)
