"""Leaves local minima by splitting every component and merging back the pairs that cost least.

In a poor minimum one component covers two patterns while two share one. Split, the first gains
much and the others little, so merging by cost moves a component to where it is needed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from poissontf.kernels.pool import OutOfTimeError
from poissontf.solvers.common.driver import Descent, Driver
from poissontf.solvers.common.info import FitInfo, StopReason
from poissontf.solvers.poisson.auto import AutoDescent
from poissontf.solvers.poisson.floods import release, with_small_floods
from poissontf.solvers.poisson.iterate import Iterate
from poissontf.solvers.poisson.merging import merge_down
from poissontf.solvers.poisson.problem import Model, Problem
from poissontf.solvers.poisson.start import smooth

# How often each move of a round doubles the rank. Where the factors and not the nonzeros set the
# cost, a round is shorter, so that it still takes about three descents and little more memory.
_ROUND, _SHORT_ROUND = (2, 2, 1, 1), (1, 1, 1)
_SMALL_MODEL, _LARGE_MODEL = 1 << 16, 1 << 21  # Entries.
_UNEVENNESS = 0.2  # A half gets from 0.3 to 0.7 of each entry.

# Smoothing lets labels change components. Multiplicative sweeps then take it out again.
_SMOOTHING_TO_SPLIT, _SWEEPS_AFTER_SPLIT = 0.5, 6
_SMOOTHING_AFTER_MERGE, _SWEEPS_AFTER_MERGE = 0.2, 4
_NEWTON_SWEEPS = 4  # Enough to tell whether a move has found a better minimum.


class _CalledOffError(Exception):
    """The callback asked to stop."""


class Search:
    """Improves on a finished descent. `model` and `info` are the best so far, and only get better.

    A round draws the same random numbers however many follow, so more rounds never do worse.
    """

    def __init__(self, problem: Problem, model: Model, info: FitInfo, driver: Driver) -> None:
        self.model, self.info = model, info
        self._problem, self._driver, self._stage = problem, driver, ""
        self._rng = np.random.default_rng([driver.options.seed, 1])
        self._tamed = with_small_floods(problem)
        self._found: Model | None = None

    def run(self, rounds: int, descent: Callable[[Iterate], Descent]) -> None:
        """Each round makes its moves, and lets `descent` finish the best if it beats `model`."""
        for number in range(1, rounds + 1):
            self._stage, self._found = f"search {number}/{rounds}", None
            reason: StopReason | None = None
            try:
                with self._driver.time_limit():
                    self._make_moves()
            except OutOfTimeError:
                reason = "max_time"
            except _CalledOffError:
                reason = "callback"
            if self._found is not None and reason != "callback":
                iterate = Iterate(self._problem, *release(self._found, self._tamed, self._problem))
                info = self._driver.run(descent(iterate), self._stage)
                if info.objective < self.info.objective:
                    self.model, self.info = iterate.model(), info
                if info.stop_reason in ("max_time", "callback"):
                    reason = info.stop_reason
            if reason:
                self.info = dataclasses.replace(self.info, stop_reason=reason)
                return

    def _make_moves(self) -> None:
        best, objective = self.model, self.info.objective
        if self._tamed is not self._problem:
            best, objective = self._sweep(best, 0.0, _SWEEPS_AFTER_MERGE, _NEWTON_SWEEPS)
        entries = sum(factor.size for factor in best.factors)
        thin = 4 * sum(self._problem.shape) > self._problem.values.size and entries > _SMALL_MODEL
        for doublings in _SHORT_ROUND if thin or entries > _LARGE_MODEL else _ROUND:
            model, reached = self._move(best, doublings)
            if reached < objective:
                best, objective, self._found = model, reached, model

    def _move(self, model: Model, doublings: int) -> tuple[Model, float]:
        for level in range(doublings):
            smoothing = 0.0 if level else _SMOOTHING_TO_SPLIT
            model, _ = self._sweep(_split(model, self._rng), smoothing, _SWEEPS_AFTER_SPLIT, 0)
        for level in reversed(range(doublings)):
            model = merge_down(self._tamed, model, len(model.weights) // 2)
            newton = 0 if level else _NEWTON_SWEEPS
            model, reached = self._sweep(model, _SMOOTHING_AFTER_MERGE, _SWEEPS_AFTER_MERGE, newton)
        return model, reached

    def _sweep(self, model: Model, smoothing: float, mu: int, newton: int) -> tuple[Model, float]:
        """Smooth a model, take multiplicative and then Newton sweeps, and give the objective."""
        weights, factors = model
        if smoothing:
            factors = smooth(self._tamed, factors, smoothing)
            # No multiplication revives a weight of zero.
            weights = np.maximum(weights, 1e-3 * self._tamed.usual_total / weights.size)
        iterate = Iterate(self._tamed, weights, factors)
        descent = AutoDescent(iterate, self._driver.options.tol, mu)
        for _ in range(mu + newton):
            objective = descent.sweep().objective
            if self._driver.tell(self._stage, self.info):
                raise _CalledOffError
        return iterate.model(), objective


def _split(model: Model, rng: np.random.Generator) -> Model:
    """Two random halves of each component."""
    factors = []
    for factor in model.factors:
        half = factor * rng.uniform(0.5 - _UNEVENNESS, 0.5 + _UNEVENNESS, factor.shape)
        halves = np.hstack([half, factor - half])
        halves /= halves.sum(axis=0)
        factors.append(halves)
    return Model(np.tile(model.weights / 2, 2), factors)
