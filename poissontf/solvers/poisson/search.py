"""Leaves local minima by raising the rank and merging back the pairs that cost least.

In a poor minimum one component covers two patterns, or a small pattern has none, while two
components share one. Splitting all components helps with the first and adding new ones with the
second. Merging by cost then moves a component to where it is needed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poissontf.kernels.pool import OutOfTimeError
from poissontf.solvers.common.driver import Descent, Driver
from poissontf.solvers.common.info import FitInfo, StopReason
from poissontf.solvers.poisson.auto import AutoDescent
from poissontf.solvers.poisson.births import newborns
from poissontf.solvers.poisson.floods import release, with_small_floods
from poissontf.solvers.poisson.iterate import Iterate
from poissontf.solvers.poisson.merging import merge_down
from poissontf.solvers.poisson.problem import Model, Problem
from poissontf.solvers.poisson.start import smooth

# A round opens with splits, each of which doubles the rank this many times. The short list is for
# factors that are very large, or large for their few nonzeros: there, wide models cost too much.
_SPLITS, _SHORT_SPLITS = (2, 2, 1), (1, 1)
_SMALL_MODEL, _LARGE_MODEL = 1 << 16, 1 << 21  # Entries.
_UNEVENNESS = 0.2  # A half gets from 0.3 to 0.7 of each entry.

# A model of higher rank has more small patterns to miss.
_FEWEST_BORN, _RANK_PER_NEWBORN = 3, 10
_FEWEST_REPEATS, _RANK_PER_REPEAT = 2, 25


class _Sweeps(NamedTuple):
    """Smoothing lets labels change components, and multiplicative sweeps take it out again."""

    smoothing: float
    mu: int
    newton: int  # A few tell whether a move has found a better minimum.


_AFTER_SPLIT, _AFTER_MERGE, _GENTLY = _Sweeps(0.5, 6, 0), _Sweeps(0.2, 4, 4), _Sweeps(0.01, 1, 5)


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
        self._best = model, info.objective  # Of the round, on the tamed problem.
        self._found: Model | None = None  # The same, once a move has gained.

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
        self._best = self.model, self.info.objective
        if self._tamed is not self._problem:  # Swept as a move's result is, so that they compare.
            self._best = self._sweep(self.model, _AFTER_MERGE)
        entries = sum(factor.size for factor in self.model.factors)
        thin_rows = self._problem.values.size < 4 * sum(self._problem.shape)
        short = entries > (_SMALL_MODEL if thin_rows else _LARGE_MODEL)
        splits = _SHORT_SPLITS if short else _SPLITS
        gains = [self._offer(*self._split_and_merge(doublings)) for doublings in splits]
        # The rest of the round goes to the kind of move that last gained more, if either gained.
        if self._offer(*self._add_and_merge()) > gains[-1]:
            for _ in range(_FEWEST_REPEATS + len(self.model.weights) // _RANK_PER_REPEAT):
                if not self._offer(*self._add_and_merge()):
                    break
        elif gains[-1]:
            self._offer(*self._split_and_merge(1))

    def _offer(self, model: Model, objective: float) -> float:
        """Keep a model if it is the round's best. Returns the gain."""
        gain = self._best[1] - objective
        if not gain > 0.0:
            return 0.0
        self._best, self._found = (model, objective), model
        return gain

    def _split_and_merge(self, doublings: int) -> tuple[Model, float]:
        model = self._best[0]
        for level in range(doublings):
            sweeps = _AFTER_SPLIT._replace(smoothing=0.0) if level else _AFTER_SPLIT
            model, _ = self._sweep(_split(model, self._rng), sweeps)
        for level in reversed(range(doublings)):
            model = merge_down(self._tamed, model, len(model.weights) // 2)
            sweeps = _AFTER_MERGE._replace(newton=0) if level else _AFTER_MERGE
            model, reached = self._sweep(model, sweeps)
        return model, reached

    def _add_and_merge(self) -> tuple[Model, float]:
        model, rank = self._best[0], len(self.model.weights)
        born = newborns(self._tamed, model, _FEWEST_BORN + rank // _RANK_PER_NEWBORN, self._rng)
        model, _ = self._sweep(model.join(born), _GENTLY)
        return self._sweep(merge_down(self._tamed, model, rank), _GENTLY)

    def _sweep(self, model: Model, sweeps: _Sweeps) -> tuple[Model, float]:
        """The model after these sweeps, and its objective."""
        (weights, factors), (smoothing, mu, newton) = model, sweeps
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
