"""Joins a start, a warm-up, a method and the driver into one fit.

`auto` adds to generalized Gauss-Newton what is faster where it applies:

- On positive dense data, the `wls` start, unless `init` is already better than a rank-one model.
- On sparse data at beta 1, the solver and search of `fit`. Gauss-Newton then only confirms.
- For zero-truncated Poisson with its prior, a start on a sample, if labels have many nonzeros. With
  either method, that fit ends with Newton steps, since low counts leave large residuals.
- At rank one, without weights or missing cells, the contractions of `rank_one`.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np

from poissontf._kernels import Array, normalised
from poissontf._solvers import poisson
from poissontf._solvers.common import (
    LEAST_TOLERANCE,
    Data,
    DenseData,
    FitInfo,
    Model,
    ModelDescent,
    MultiStart,
    Options,
    SparseData,
    TrustRegion,
    dense_fit_pool,
    fit_roughly,
    split,
    until_time_limit,
)
from poissontf._solvers.ggn.listed import ListedObjective
from poissontf._solvers.ggn.losses import Beta, Loss
from poissontf._solvers.ggn.methods import METHODS
from poissontf._solvers.ggn.prior import InteriorDescent, WithPrior
from poissontf._solvers.ggn.problem import (
    Problem,
    Separable,
    given_start,
    raised_from_zero,
    random_start,
)
from poissontf._solvers.ggn.rank_one import RankOneDescent, RankOneObjective
from poissontf._solvers.ggn.warm_up import WarmUp, is_far, with_curvature

_SAMPLE_TOL = 0.01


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
    """Fit a CP model. Columns have length 1, and the heaviest component comes first."""
    if _is_poisson(task, options):
        if not options.resumed:
            start, seconds = _poisson_start(task, options, start)
            options = dataclasses.replace(options, spent=seconds)
        options = dataclasses.replace(options, search=0)
    with dense_fit_pool(options) as pool:
        is_general = options.method == "ggn" and isinstance(task.data, DenseData)
        by_contraction = task.rank == 1 and not is_general
        problem = Problem(task.data.contiguous(), task.loss, task.nonnegative, pool, by_contraction)
        family = _Family(task, problem, options)
        point, info = MultiStart(family, options, pool).run(start)
        if isinstance(family.objective, RankOneObjective) and isinstance(task.data, DenseData):
            # Contractions leave few digits of a close fit's loss.
            value = problem.cell_by_cell(family.loss)(point).value
            info = dataclasses.replace(info, objective=value * family.unit)
        return *family.model(point), info


def gauss_newton(problem: Problem, objective: Separable, point: Array) -> ModelDescent:
    """Generalized Gauss-Newton steps; at rank one, with closed-form updates between them."""
    if isinstance(objective, RankOneObjective):
        return RankOneDescent(objective, point, problem.pool)
    if problem.loss.prior and isinstance(objective, ListedObjective):
        weights = problem.data.weights  # Their unit must not matter.
        strength = problem.loss.prior * (1.0 if weights is None else float(weights.mean()))
        with_prior = WithPrior(objective, strength, problem.shape, problem.exposure)
        return InteriorDescent(with_prior, point, problem.pool)
    return TrustRegion(objective, point, problem.shape, problem.nonnegative, problem.pool)


def _is_poisson(task: Task, options: Options) -> bool:
    is_plain = isinstance(task.data, SparseData) and not task.data.is_weighted
    is_free = options.method == task.cure == "auto"
    return is_plain and is_free and task.rank > 1 and task.loss == Beta(1.0)


def _poisson_start(task: Task, options: Options, start: Model | None) -> tuple[Model, float]:
    """The row solvers and their search are the fastest way to a good minimum on sparse counts."""
    tol = 1e-5 if task.scales_tol else max(options.tol, 1e-5)
    own = dataclasses.replace(options, tol=tol, callback=None, checkpointer=None, earlier=0.0)
    data = cast("SparseData", task.data)
    weights, factors, info = poisson.solve(
        data.coords, data.values, data.shape, task.rank, own, start
    )
    return (weights, factors), info.seconds


class _Family:
    """The `Family` of CP under any loss."""

    def __init__(self, task: Task, problem: Problem, options: Options) -> None:
        self._task, self._problem, self._options = task, problem, options
        self._method = METHODS[options.method]
        self.loss = (
            with_curvature(problem, task.cure) if self._method.second_order else problem.loss
        )
        self.objective, self.unit = problem.objective(self.loss), float(problem.unit)

    def model(self, point: Array) -> tuple[Array, list[Array]]:
        weights, factors = normalised(split(point * self._problem.is_observed, self._problem.shape))
        return weights / self._problem.scale, factors

    def needs_another_start(self, starts: int, point: Array, best: FitInfo) -> bool:
        return False

    def tolerance(self, misfit: float) -> float:
        return max(1e-6 * misfit, LEAST_TOLERANCE) if self._task.scales_tol else self._options.tol

    def descent(
        self, number: int, rng: np.random.Generator, start: Model | None, warms_up: bool
    ) -> ModelDescent:
        problem, rank = self._problem, self._task.rank
        point = random_start(problem, rank, rng) if start is None else given_start(problem, *start)
        point = self._warmed_up(point, start is None) if warms_up else point
        own = self._descent(point)
        if own.measure().objective == math.inf and problem.nonnegative:
            own = self._descent(raised_from_zero(problem, point, 0.1))
        if own.measure().objective == math.inf:
            raise ValueError(
                "The loss or its derivatives are not finite at the start. Give another init, "
                "or rescale the data if its values span hundreds of powers of ten."
            )
        return own

    def _warmed_up(self, point: Array, is_random: bool) -> Array:
        problem, cure = self._problem, self._task.cure
        is_automatic = is_random and cure == self._options.method == "auto"
        if is_automatic and self.loss.prior and (sample := problem.thinned(self._task.rank)):
            descent = gauss_newton(sample, sample.objective(self.loss), point)
            return fit_roughly(descent, _SAMPLE_TOL, self._options, problem.pool)
        if cure == "auto":
            is_plain = self._options.method != "auto" and isinstance(problem.loss, Beta)
            if is_plain or not (is_random or is_far(problem, point)):
                return point
        warm_up = WarmUp(problem, point)
        with until_time_limit(self._options, problem.pool):
            warm_up.run(cure)
        return warm_up.point

    def _descent(self, point: Array) -> ModelDescent:
        descent: ModelDescent = self._method.load()(self._problem, self.objective, point)
        return descent
