"""The outer loop of every solver: when to stop, what to record and whom to tell."""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from poissontf._kernels import OutOfTimeError, Pool
from poissontf._solvers.common.info import FitInfo, StopReason, Sweep
from poissontf._solvers.common.options import Options
from poissontf._solvers.common.state import State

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

    def state(self) -> State:
        """A copy of all that the next sweeps depend on."""

    def resume(self, state: State) -> None:
        """Take on such a state."""


Keep = Callable[[Callable[[], State], FitInfo], None]
"""Told between sweeps how to get the state from which `Driver.run` would go on."""


class _Headway:
    """The lowest figures so far, and the sweep that last lowered one."""

    def __init__(self) -> None:
        self._best, self.last_gain = Figures(math.inf, math.inf), 0

    def add(self, sweep: Sweep) -> None:
        gain = self._best.objective - sweep.objective
        if gain > _ROUNDING * abs(sweep.objective) or sweep.kkt < self._best.kkt:
            self._best = Figures(*map(min, self._best, (sweep.objective, sweep.kkt)))
            self.last_gain = sweep.iteration


class Driver:
    """Runs the descents of one call, which share its time limit and its callback.

    `tolerance` gives that of the model last measured, in place of the options' own. A descent
    has stalled after `patience` sweeps without a gain.
    """

    def __init__(
        self,
        options: Options,
        pool: Pool,
        tolerance: Callable[[], float] | None = None,
        patience: int = 200,
    ) -> None:
        self.options, self._pool, self._patience = options, pool, patience
        self._tolerance = tolerance or (lambda: options.tol)
        self._deadline = math.inf if options.max_time is None else options.max_time - options.spent

    def seconds(self) -> float:
        return self.options.earlier + self.options.spent + self._pool.now()

    @contextmanager
    def time_limit(self) -> Iterator[None]:
        """Within this, kernels raise `OutOfTimeError` once the time is up."""
        self._pool.deadline = self._deadline
        try:
            yield
        finally:
            self._pool.deadline = math.inf

    def run(
        self,
        descent: Descent,
        stage: str = "descent",
        resumed: State | None = None,
        keep: Keep | None = None,
    ) -> FitInfo:
        """Sweep until there is a reason to stop."""
        options, sweeps, headway = self.options, list[Sweep](), _Headway()
        if resumed is not None:
            descent.resume(resumed["descent"])
            for sweep in resumed["sweeps"]:
                sweeps.append(Sweep(*sweep))
                headway.add(sweeps[-1])
        while True:
            try:
                with self.time_limit():
                    figures = descent.sweep()
            except OutOfTimeError:  # The model is whole, but partly updated.
                return self._end(descent.settle(), "max_time", sweeps)
            iteration, exact = len(sweeps) + 1, figures.kkt <= self._tolerance()
            if exact:
                figures = descent.settle()
            sweeps.append(Sweep(iteration, self.seconds(), *figures))
            headway.add(sweeps[-1])

            reason: StopReason | None = None
            if figures.kkt <= self._tolerance():
                reason = "converged"
            elif iteration >= options.max_iter:
                reason = "max_iter"
            elif iteration - headway.last_gain >= self._patience and not self._is_falling(sweeps):
                reason = "stalled"
            history = tuple(sweeps) if options.callback or options.checkpointer else ()
            info = self._info(figures, None, iteration, history)
            if keep and not reason:
                keep(lambda: {"descent": descent.state(), "sweeps": tuple(sweeps)}, info)
            if self.tell(stage, info):
                reason = "callback"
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
        # With a checkpoint, the next call is to take the sweeps that an unbroken fit would.
        is_broken_off = reason == "callback" or (reason == "max_time" and self.options.checkpointer)
        if figures.kkt <= self._tolerance() and not is_broken_off:
            reason = "converged"
        if sweeps:
            sweeps[-1] = Sweep(len(sweeps), self.seconds(), *figures)
        return self._info(figures, reason, len(sweeps), tuple(sweeps))

    def _info(
        self, figures: Figures, reason: StopReason | None, iterations: int, sweeps: Sequence[Sweep]
    ) -> FitInfo:
        method, converged = self.options.method, figures.kkt <= self._tolerance()
        return FitInfo(method, converged, reason, iterations, *figures, self.seconds(), sweeps)

    def _is_falling(self, sweeps: Sequence[Sweep]) -> bool:
        """Whether the objective still falls, though perhaps not below an early, rough estimate."""
        objectives = [sweep.objective for sweep in sweeps[-self._patience :]]
        before = statistics.median(objectives[: self._patience // 2])
        after = statistics.median(objectives[self._patience // 2 :])
        return before - after > _ROUNDING * abs(before)


def fit_pool(options: Options) -> Pool:
    """The threads of a fit, which tell the progress display when they have to compile."""

    def announce() -> None:
        if options.progress:
            blank = FitInfo(options.method, False, None, 0, math.nan, math.nan, options.spent)
            options.progress("compiling", blank)

    return Pool(options.threads, announce)
