"""The remedies for negative curvature: which curvature to use, and which easier losses first.

Outside betas 1 to 2, a cell's curvature can be negative. The cures are those of section III-A of
Vandecappelle, Vervliet and De Lathauwer, but for the first.

auto
    Uses the expected curvature, which is positive. On data with zeros it clips.
clip, damp
    Sets negative curvatures to 0; or keeps them, and damps until the sum is positive definite.
ls, wls
    Starts with least squares; or with that weighted by `m^(β-2)`, for the rank-one model of the
    slices' means. With weights or missing cells, `m` is the data itself.
temper
    Moves beta from 2 to its value, a half at a time.
shift
    Adds one number to all cells of data and model, and cuts it to at most a quarter in each step.
"""

from __future__ import annotations

import math

import numpy as np

from poissontf._kernels import Array, Rescaled
from poissontf._solvers.common import DenseData, TrustRegion, split
from poissontf._solvers.cp import LeastSquares
from poissontf._solvers.ggn.losses import (
    CLIPPED,
    PLAIN,
    TRUE,
    Beta,
    Correntropy,
    Loss,
    RelativeSquares,
    Vectorised,
    ZeroTruncatedPoisson,
)
from poissontf._solvers.ggn.problem import Problem, raised_from_zero
from poissontf._solvers.ggn.rank_one import RankOneObjective

BETA_CURES = ("temper", "wls", "shift")
CURES = ("auto", "clip", "damp", "ls", *BETA_CURES)

_SQUARES = Beta(2.0)


def with_curvature(problem: Problem, cure: str) -> Loss:
    """The loss with the curvature that the main descent uses.

    The plain curvature is best far from a fit, and as good near one; but at zeros it overstates
    the true one without bound.
    """
    loss = problem.loss
    if cure in ("clip", "damp"):
        return loss.clamped(CLIPPED if cure == "clip" else TRUE)
    if isinstance(loss, Vectorised):
        return loss.clamped((0.1, math.inf))
    if isinstance(loss, ZeroTruncatedPoisson):  # It is convex, and its counts of 1 act as zeros.
        return loss.clamped(CLIPPED)
    if loss.needs_nonnegative and problem.data.has_zeros():
        return loss.clamped((0.0, 1e4) if (loss.degree or 0) > 1 else CLIPPED)
    return loss.clamped(PLAIN)


def _suits_squares(problem: Problem, point: Array) -> bool:
    """Whether a weighted least-squares start is cheap, and near the loss's own minimum."""
    loss, data = problem.loss, problem.data
    is_plain = isinstance(loss, Beta) and isinstance(data, DenseData) and not data.is_weighted
    return is_plain and loss.parameter != 2 and point.shape[1] > 1 and not data.has_zeros()


def is_far(problem: Problem, point: Array) -> bool:
    """Whether a given start is no better than a guess: it explains less than the slices' means."""
    if not _suits_squares(problem, point):
        return False
    objective = problem.objective(problem.loss)
    simple = RankOneObjective(problem.tensor, problem.loss.parameter)
    return objective(point).value > simple(problem.mean_model).value


class WarmUp:
    """Descends on easier losses. `point` is valid at any time, and `iterations` counts steps."""

    def __init__(self, problem: Problem, point: Array) -> None:
        self._problem, self.iterations = problem, 0
        self._unit = np.ones((len(point), 1))  # What reweighting multiplies each label's row by.
        self._region = TrustRegion(
            problem.objective(problem.loss), point, problem.shape, problem.nonnegative, problem.pool
        )

    @property
    def point(self) -> Array:
        return self._region.point / self._unit

    def run(self, cure: str) -> None:
        """Warm up in the way that the option `cure` names."""
        loss = self._problem.loss
        if cure == "auto" and isinstance(loss, Correntropy):
            self._narrow(loss)
        elif cure == "auto" and _suits_squares(self._problem, self.point):
            self._reweight(loss.parameter)
        elif cure == "ls":
            self._descend(_SQUARES, 30)
        elif cure == "wls":
            self._reweight(loss.parameter)
        elif cure == "temper":
            stages = math.ceil(abs(loss.parameter - 2) / 0.5)
            for beta in np.linspace(2, loss.parameter, stages, endpoint=False).tolist():
                self._descend(Beta(beta, CLIPPED), 2)
        elif cure == "shift":
            self._unshift(loss.parameter)

    def _reweight(self, beta: float) -> None:
        """Least squares with the weights `m^(β-2)` of a rank-one model, which scale the factors."""
        problem = self._problem
        if problem.data.is_weighted:
            self._descend(RelativeSquares(beta), 30)
            return
        self._unit = np.where(problem.mean_model > 0, problem.mean_model, 1.0) ** (beta / 2 - 1)
        tensor = Rescaled(problem.tensor, split(self._unit, problem.shape))
        self._region.move(self._region.point * self._unit, LeastSquares(tensor))
        self._steps(30)

    def _descend(self, loss: Loss, most: int) -> None:
        self._region.move(self.point, self._problem.objective(loss))
        if self._region.local.value == math.inf and self._problem.nonnegative:
            self._region.move(raised_from_zero(self._problem, self.point, 0.01))
        self._steps(most)

    def _steps(self, most: int) -> None:
        """Stop early, by the rule of the paper's starts."""
        region = self._region
        for _ in range(most):
            point, value = self.point, region.local.value
            gain = value - region.sweep().objective
            self.iterations += 1
            moved = np.linalg.norm(self.point - point) / np.linalg.norm(point)
            if moved <= 1e-2 or gain <= 1e-4 * value:
                return

    def _narrow(self, loss: Correntropy) -> None:
        """A cell far from the model has no pull, so start with a width that takes in most."""
        width = 2 * self._problem.scale * float(np.quantile(abs(self._problem.data.sample()), 0.7))
        while width > 2 * loss.parameter:
            self._descend(Correntropy(width), 10)
            width /= 3

    def _unshift(self, beta: float) -> None:
        """Add to data and model twice what keeps each curvature positive, and less in each step."""

        def needed(data: Array, model: Array) -> Array:
            return (beta - 2) * data - (beta - 1) * model

        shift = 2 * self._problem.largest(needed, self.point)
        while shift > 0.01:
            self._descend(Beta(beta, CLIPPED, shift), 1)
            shift = min(2 * self._problem.largest(needed, self.point), shift / 4)
