"""Joins starts, a cure, a method and the driver into one fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from poissontf.kernels.blas import serial_blas
from poissontf.kernels.kruskal import Array, normalised
from poissontf.kernels.pool import OutOfTimeError
from poissontf.solvers import poisson
from poissontf.solvers.common.data import Data, Grid, Listed
from poissontf.solvers.common.driver import Driver, Figures, fit_pool
from poissontf.solvers.common.info import FitInfo
from poissontf.solvers.common.local import split
from poissontf.solvers.common.options import Options
from poissontf.solvers.common.state import Snapshot, State, info_state, resumed_info
from poissontf.solvers.common.trust import TrustRegion
from poissontf.solvers.ggn.cures import WarmUp, cured, is_far
from poissontf.solvers.ggn.losses import Beta, Loss
from poissontf.solvers.ggn.multiplicative import MultiplicativeDescent
from poissontf.solvers.ggn.problem import Problem
from poissontf.solvers.ggn.rank_one import RankOneDescent, RankOneObjective
from poissontf.solvers.ggn.start import given_start, lifted, random_start

METHODS = ("auto", "ggn", "mu")

Model = tuple[Array, Sequence[Array]]

_SHARE_OF_MISFIT, _LEAST_TOLERANCE = 1e-6, 1e-12
_PATIENCE = 20


class Task(NamedTuple):
    """What to fit. With `scales_tol` the tolerance follows the misfit, in place of the options'."""

    data: Data
    rank: int
    loss: Loss
    nonnegative: bool
    cure: str = "auto"
    scales_tol: bool = False


def solve(
    task: Task, options: Options, start: Model | None = None
) -> tuple[Array, list[Array], FitInfo]:
    """Columns have length 1, and the heaviest component comes first."""
    resumed = (options.keeper and options.keeper.resumed) or {}
    if _is_poisson(task, options):
        if not resumed:
            start, seconds = _poisson_start(task, options, start)
            options = dataclasses.replace(options, spent=seconds)
        options = dataclasses.replace(options, search=0)
    with fit_pool(options) as pool, serial_blas(), np.errstate(all="ignore"):
        is_general = options.method == "ggn" and isinstance(task.data, Grid)
        by_contraction = task.rank == 1 and not is_general
        problem = Problem(task.data, task.loss, task.nonnegative, pool, by_contraction)
        point, info = _Starts(task, problem, options).run(start, resumed)
        return *_model(problem, point), info


def _is_poisson(task: Task, options: Options) -> bool:
    is_plain = isinstance(task.data, Listed) and not task.data.is_weighted
    is_free = options.method == task.cure == "auto"
    return is_plain and is_free and task.rank > 1 and task.loss == Beta(1.0)


def _poisson_start(task: Task, options: Options, start: Model | None) -> tuple[Model, float]:
    """The row solvers and their search are the fastest way to a good minimum on sparse counts."""
    tol = 1e-5 if task.scales_tol else max(options.tol, 1e-5)
    own = dataclasses.replace(options, tol=tol, callback=None, keeper=None, earlier=0.0)
    problem = task.data.coords, task.data.values, task.data.shape, task.rank  # type: ignore[union-attr]
    weights, factors, info = poisson.solve(*problem, own, start)
    return (weights, factors), info.seconds


def _model(problem: Problem, point: Array) -> tuple[Array, list[Array]]:
    weights, factors = normalised(split(point * problem.is_seen, problem.shape))
    return weights / problem.scale, factors


class _InUnits:
    """A `Descent` whose objective is in the caller's units."""

    def __init__(self, own: TrustRegion | MultiplicativeDescent, unit: float) -> None:
        self.own, self._unit, self.state, self.resume = own, unit, own.state, own.resume

    def sweep(self) -> Figures:
        return self._converted(self.own.sweep())

    def settle(self) -> Figures:
        return self._converted(self.own.settle())

    def _converted(self, figures: Figures) -> Figures:
        return Figures(float(figures.objective * self._unit), figures.kkt)


class _Starts:
    """Descends from the first start, then from `search` random ones, and keeps the best."""

    def __init__(self, task: Task, problem: Problem, options: Options) -> None:
        self._task, self._problem, self._options = task, problem, options
        self._loss = problem.loss if options.method == "mu" else cured(problem, task.cure)
        self._objective = problem.objective(self._loss)
        self._clock = Driver(options, problem.pool)
        self._best: tuple[Array, FitInfo] | None = None

    def run(self, start: Model | None, resumed: State) -> tuple[Array, FitInfo]:
        if "best" in resumed:
            self._best = resumed["best"][0], resumed_info(resumed["best"][1])
        state = resumed.get("first", resumed.get("later"))
        for number in range(resumed.get("number", 0), 1 + (self._options.search or 0)):
            point = self._first_point(number, None if number else start, state is None)
            point, info = self._descend(number, point, state)
            if self._best is None or info.objective < self._best[1].objective:
                self._best = point, info
            state = None
            if info.stop_reason in ("max_time", "callback"):
                break
        point, best = self._best or (point, info)
        if info.stop_reason in ("max_time", "callback"):
            best = dataclasses.replace(best, stop_reason=info.stop_reason)
        if isinstance(self._objective, RankOneObjective) and isinstance(self._problem.data, Grid):
            # Contractions leave few digits of a close fit's loss.
            value = self._problem.cell_by_cell(self._loss)(point).value
            best = dataclasses.replace(best, objective=float(value * self._problem.unit))
        return point, dataclasses.replace(best, seconds=self._clock.seconds())

    def _first_point(self, number: int, start: Model | None, warms_up: bool) -> Array:
        problem, cure = self._problem, self._task.cure
        if start is None:
            rng = np.random.default_rng([self._options.seed, number])
            point = random_start(problem, self._task.rank, rng)
        else:
            point = given_start(problem, *start)
        if cure == "auto" and warms_up:
            is_wanted = self._options.method == "auto" or not isinstance(problem.loss, Beta)
            warms_up = is_wanted and (start is None or is_far(problem, point))
        if warms_up:
            warm_up = WarmUp(problem, point)
            with suppress(OutOfTimeError), self._clock.time_limit():
                warm_up.run(cure)
            point = warm_up.point
        return point

    def _descent(self, point: Array) -> TrustRegion | MultiplicativeDescent:
        problem, objective = self._problem, self._objective
        if self._options.method == "mu":
            point = lifted(problem, point, 1e-12)
            return MultiplicativeDescent(objective, point, problem.shape, self._loss.parameter)
        if isinstance(objective, RankOneObjective):
            return RankOneDescent(objective, point, problem.pool)
        return TrustRegion(objective, point, problem.shape, problem.nonnegative, problem.pool)

    def _descend(self, number: int, point: Array, state: State | None) -> tuple[Array, FitInfo]:
        problem, options, own = self._problem, self._options, self._descent(point)
        if own.settle().objective == math.inf and problem.nonnegative:
            own = self._descent(lifted(problem, point, 0.1))
        if own.settle().objective == math.inf:
            raise ValueError(
                "The loss or its derivatives are not finite at the start. Give another init, "
                "or rescale the data if its values span hundreds of powers of ten."
            )

        def tolerance() -> float:
            return max(_SHARE_OF_MISFIT * own.local.misfit, _LEAST_TOLERANCE)

        def keep(take: Callable[[], State], info: FitInfo) -> None:
            if options.keeper:
                options.keeper.offer(lambda: self._snapshot(number, take(), own.point.copy(), info))

        driver = Driver(
            options, problem.pool, tolerance if self._task.scales_tol else None, _PATIENCE
        )
        stage = f"search {number}/{options.search}" if number else "descent"
        info = driver.run(_InUnits(own, problem.unit), stage, state, keep)
        return own.point, info

    def _snapshot(self, number: int, descent: State, point: Array, info: FitInfo) -> Snapshot:
        state: State = {"number": number, "later" if number else "first": descent}
        if self._best is not None:
            state["best"] = self._best[0], info_state(self._best[1])
            point, info = min((point, info), self._best, key=lambda each: each[1].objective)
        return Snapshot(state, lambda: _model(self._problem, point), info)
