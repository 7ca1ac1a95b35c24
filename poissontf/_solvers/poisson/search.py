"""Leaves local minima by raising the rank and merging back the pairs that cost least.

In a poor minimum one component covers two patterns, or a small pattern has none, while two
components share one. Splitting all components helps with the first and adding new ones with the
second. Merging by cost then moves a component to where it is needed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from poissontf._kernels import OutOfTimeError
from poissontf._solvers.common import (
    Descent,
    Driver,
    FitInfo,
    State,
    StopReason,
    info_state,
    resumed_info,
)
from poissontf._solvers.poisson.auto import AutoDescent
from poissontf._solvers.poisson.components import merge_down, new_components
from poissontf._solvers.poisson.iterate import Iterate, smooth
from poissontf._solvers.poisson.problem import (
    Model,
    Problem,
    restore_outliers,
    with_outliers_reduced,
)

# A round opens with splits, each of which doubles the rank this many times. The short list is for
# factors that are very large, or large for their few nonzeros: there, wide models cost too much.
_SPLITS, _SHORT_SPLITS = (2, 2, 1), (1, 1)
MOST_WIDENING = 2 ** max(_SPLITS)
_SMALL_MODEL, _LARGE_MODEL = 1 << 16, 1 << 21  # Entries.
_UNEVENNESS = 0.2  # A half gets from 0.3 to 0.7 of each entry.

# A model of higher rank has more small patterns to miss.
_FEWEST_ADDED, _RANK_PER_ADDED = 3, 10
_FEWEST_REPEATS, _RANK_PER_REPEAT = 2, 25


class _Sweeps(NamedTuple):
    """Smoothing lets labels change components, and multiplicative sweeps take it out again."""

    smoothing: float
    mu: int
    newton: int  # A few tell whether a move has found a better minimum.


_AFTER_SPLIT = _Sweeps(smoothing=0.5, mu=6, newton=0)
_AFTER_MERGE = _Sweeps(smoothing=0.2, mu=4, newton=4)
_AFTER_ADDING = _Sweeps(smoothing=0.01, mu=1, newton=5)


class _StoppedByCallbackError(Exception):
    """The callback asked to stop."""


Offer = Callable[[Callable[[], tuple[State, Model, FitInfo]]], None]
"""Called wherever the fit could be resumed, with a function that gives its state and best model."""


class Search:
    """Improves on a finished descent. `model` and `info` are the best so far, and only get better.

    A round draws the same random numbers however many follow, so more rounds never do worse.
    """

    def __init__(
        self, problem: Problem, model: Model, info: FitInfo, driver: Driver, offer: Offer
    ) -> None:
        self.model, self.info = model, info
        self._problem, self._driver, self._offer, self._stage = problem, driver, offer, ""
        self._rng = np.random.default_rng([driver.options.seed, 1])
        self._capped = with_outliers_reduced(problem)
        self._round, self._gains = 1, list[float]()  # What each of the round's moves gained.
        self._best = model, info.objective  # Of the round, with outliers reduced.
        self._resumed_descent: State | None = None

    @classmethod
    def resumed(cls, problem: Problem, state: State, driver: Driver, offer: Offer) -> Search:
        """The search that offered this state."""
        search = cls(problem, Model(*state["model"]), resumed_info(state["info"]), driver, offer)
        search._rng.bit_generator.state = state["rng"]
        search._round, search._gains = state["round"], list(state["gains"])
        search._best = Model(*state["best"][0]), state["best"][1]
        search._resumed_descent = state["descent"]
        return search

    def run(self, rounds: int, descent: Callable[[Iterate], Descent]) -> None:
        """Each round makes its moves, and lets `descent` finish the best if it beats `model`."""
        while self._round <= rounds:
            self._stage = f"search {self._round}/{rounds}"
            reason: StopReason | None = None
            try:
                with self._driver.time_limit():
                    self._make_moves()
            except OutOfTimeError:
                reason = "max_time"
            except _StoppedByCallbackError:
                reason = "callback"
            if any(self._gains) and reason != "callback":
                ending = self._finish(descent)
                reason = ending if ending in ("max_time", "callback") else reason
            if reason:
                self.info = dataclasses.replace(self.info, stop_reason=reason)
                return
            self._round, self._gains = self._round + 1, []

    def _finish(self, descent: Callable[[Iterate], Descent]) -> StopReason | None:
        iterate = Iterate(
            self._problem, *restore_outliers(self._best[0], self._capped, self._problem)
        )
        resumed, self._resumed_descent = self._resumed_descent, None
        info = self._driver.run(descent(iterate), self._stage, resumed, self._offer_state)
        if info.objective < self.info.objective:
            self.model, self.info = iterate.model(), info
        return info.stop_reason

    def _offer_state(
        self, descent: Callable[[], State | None] = lambda: None, _: object = None
    ) -> None:
        """Models are never changed in place, so the state need not copy them."""

        def take() -> tuple[State, Model, FitInfo]:
            state = {
                "model": self.model,
                "info": info_state(self.info),
                "rng": self._rng.bit_generator.state,
                "round": self._round,
                "gains": self._gains.copy(),
                "best": self._best,
                "descent": descent(),
            }
            info = dataclasses.replace(self.info, seconds=self._driver.seconds())
            return {"search": state}, self.model, info

        self._offer(take)

    def _make_moves(self) -> None:
        if not self._gains:
            self._best = self.model, self.info.objective
            self._offer_state()
            if self._capped is not self._problem:  # Swept as a move's result is, to compare them.
                self._best = self._sweep(self.model, _AFTER_MERGE)
        while move := self._next_move():
            found = move()
            gain = self._best[1] - found[1]
            self._gains.append(gain if gain > 0.0 else 0.0)
            self._best = found if gain > 0.0 else self._best
            del found
            self._offer_state()

    def _next_move(self) -> Callable[[], tuple[Model, float]] | None:
        entries = sum(factor.size for factor in self.model.factors)
        thin_rows = self._problem.nnz < 4 * sum(self._problem.shape)
        short = entries > (_SMALL_MODEL if thin_rows else _LARGE_MODEL)
        splits = _SHORT_SPLITS if short else _SPLITS
        gains = self._gains

        if len(gains) < len(splits):
            return partial(self._split_and_merge, splits[len(gains)])
        if len(gains) == len(splits):
            return self._add_and_merge
        # The rest of the round goes to the kind of move that last gained more, if either gained.
        by_split, by_adding, *repeats = gains[len(splits) - 1 :]
        if by_adding > by_split:
            most = _FEWEST_REPEATS + len(self.model.weights) // _RANK_PER_REPEAT
            return self._add_and_merge if gains[-1] and len(repeats) < most else None
        return partial(self._split_and_merge, 1) if by_split and not repeats else None

    def _split_and_merge(self, doublings: int) -> tuple[Model, float]:
        model = self._best[0]
        for level in range(doublings):
            sweeps = _AFTER_SPLIT._replace(smoothing=0.0) if level else _AFTER_SPLIT
            model, _ = self._sweep(_split(model, self._rng), sweeps)
        for level in reversed(range(doublings)):
            model = merge_down(self._capped, model, len(model.weights) // 2)
            sweeps = _AFTER_MERGE._replace(newton=0) if level else _AFTER_MERGE
            model, reached = self._sweep(model, sweeps)
        return model, reached

    def _add_and_merge(self) -> tuple[Model, float]:
        model, rank = self._best[0], len(self.model.weights)
        added = new_components(
            self._capped, model, _FEWEST_ADDED + rank // _RANK_PER_ADDED, self._rng
        )
        model, _ = self._sweep(model.join(added), _AFTER_ADDING)
        return self._sweep(merge_down(self._capped, model, rank), _AFTER_ADDING)

    def _sweep(self, model: Model, sweeps: _Sweeps) -> tuple[Model, float]:
        """The model after these sweeps, and its objective."""
        weights, factors = model
        smoothing, mu, newton = sweeps
        if smoothing:
            factors = smooth(self._capped, factors, smoothing)
            # No multiplication revives a weight of zero.
            weights = np.maximum(weights, 1e-3 * self._capped.typical_total / weights.size)
        iterate = Iterate(self._capped, weights, factors)
        descent = AutoDescent(iterate, self._driver.options.tol, mu)
        for _ in range(mu + newton):
            objective = descent.sweep().objective
            if self._driver.report(self._stage, self.info):
                raise _StoppedByCallbackError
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
