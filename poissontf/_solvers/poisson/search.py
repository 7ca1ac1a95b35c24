"""Rounds of moves on a finished descent, each of which may end in a better minimum."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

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
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.moves import AFTER_MERGE, Moves, StoppedByCallbackError
from poissontf._solvers.poisson.problem import (
    Model,
    Problem,
    restore_outliers,
    with_outliers_reduced,
)

Offer = Callable[[Callable[[], tuple[State, Model, FitInfo]]], None]
"""Called wherever the fit could be resumed, with a function that gives its state and best model."""


class Search:
    """Improves on a finished descent. `model` and `info` are the best so far, and only get better.

    A round draws the same random numbers however many follow, so more rounds never do worse.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        info: FitInfo,
        driver: Driver,
        offer: Offer,
        first_round: int = 1,
    ) -> None:
        self.model, self.info = model, info
        self._problem, self._driver, self._offer, self._stage = problem, driver, offer, ""
        self._rng = np.random.default_rng([driver.options.seed, 1])
        self._capped = with_outliers_reduced(problem)
        self._moves = Moves(self._capped, driver.options.tol, self._rng, self._report)
        self._round = first_round
        self._gains: list[float] = []  # What each of the round's moves gained.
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
            except StoppedByCallbackError:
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

    def _report(self) -> bool:
        return self._driver.report(self._stage, self.info)

    def _make_moves(self) -> None:
        if not self._gains:
            self._best = self.model, self.info.objective
            self._offer_state()
            if self._capped is not self._problem:  # Swept as a move's result is, to compare them.
                self._best = self._moves.sweep(self.model, AFTER_MERGE)
        rank = len(self.model.weights)
        while move := self._moves.next_move(rank, self._moves.usual_splits(rank), self._gains):
            found = move(self._best[0])
            gain = self._best[1] - found[1]
            self._gains.append(gain if gain > 0.0 else 0.0)
            self._best = found if gain > 0.0 else self._best
            del found
            self._offer_state()
