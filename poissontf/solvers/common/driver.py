"""The outer loop of every solver: when to stop, what to record and whom to tell."""

from __future__ import annotations

import math
from collections.abc import Sequence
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

    def out_of_time(self) -> bool:
        return self._pool.now() >= self._deadline

    def run(self, descent: Descent, stage: str = "descent") -> FitInfo:
        """Sweep until there is a reason to stop."""
        options, sweeps = self.options, list[Sweep]()
        best, last_gain = Figures(math.inf, math.inf), 0
        while True:
            figures = self.sweep(descent)
            if figures is None:
                return self._end(descent.settle(), "max_time", sweeps)
            iteration, exact = len(sweeps) + 1, figures.kkt <= options.tol
            if exact:
                figures = descent.settle()
            sweeps.append(Sweep(iteration, self.seconds(), *figures))
            gain = best.objective - figures.objective
            if gain > _ROUNDING * abs(figures.objective) or figures.kkt < best.kkt:
                best, last_gain = Figures(*map(min, best, figures)), iteration

            reason: StopReason | None = None
            if self.report(stage, sweeps):
                reason = "callback"
            elif figures.kkt <= options.tol:
                reason = "converged"
            elif iteration >= options.max_iter:
                reason = "max_iter"
            elif iteration - last_gain >= _PATIENCE:
                reason = "stalled"
            if reason:
                return self._end(figures if exact else descent.settle(), reason, sweeps)

    def sweep(self, descent: Descent) -> Figures | None:
        """One sweep, or None if time ran out; the model is then whole, but partly updated."""
        self._pool.deadline = self._deadline
        try:
            return descent.sweep()
        except OutOfTimeError:
            return None
        finally:
            self._pool.deadline = math.inf

    def report(self, stage: str, sweeps: Sequence[Sweep]) -> bool:
        """Show the latest sweep to the progress display and the callback; True means stop."""
        options, last = self.options, sweeps[-1]
        if options.progress is None and options.callback is None:
            return False
        history = tuple(sweeps) if options.callback else ()
        info = self._info(Figures(last.objective, last.kkt), None, last.iteration, history)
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
