"""Gauss-Newton descent on all factors at once, in a trust region of Levenberg and Marquardt's form.

The region is set by a damping of the curvature's diagonal, which follows how well the last step
was foretold. A step that fails is shortened, which needs no new curvature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf.kernels.kruskal import Array, balanced
from poissontf.kernels.pool import Pool
from poissontf.solvers.common.driver import Figures
from poissontf.solvers.common.local import IndefiniteError, Local, Objective, inner, split
from poissontf.solvers.common.state import Resumable, State
from poissontf.solvers.common.steps import Step, Subproblem

_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e13
_BACKTRACKS, _ARMIJO = 12, 1e-4
_FIRST_DAMPING, _WIDEST_MARGIN = 0.1, 0.1
_ACCURACY, _PRODUCTS = 0.05, 15


class TrustRegion(Resumable):
    """A `Descent`. It never writes to `point`, but replaces it.

    Under nonnegativity a variable keeps the share `_margin` of its value in one step, as most
    losses rise steeply towards 0 and a column of zeros seldom recovers. The margin vanishes
    as steps succeed, so that the zeros of the result are exact.
    """

    _KEPT = ("point", "_damping", "_margin")

    def __init__(
        self,
        objective: Objective,
        point: Array,
        shape: Sequence[int],
        nonnegative: bool,
        pool: Pool,
    ) -> None:
        self.point, self._objective, self._shape = point.copy(), objective, shape
        self._nonnegative, self._pool = nonnegative, pool
        self._damping, self._margin = _FIRST_DAMPING, _WIDEST_MARGIN
        self._local: Local | None = None

    @property
    def local(self) -> Local:
        """The objective at `point`."""
        if self._local is None:
            self._local = self._objective(self.point)
        return self._local

    def move(self, point: Array, objective: Objective | None = None) -> None:
        """Go on from another point, or on another objective, with the same trust."""
        self.point, self._objective, self._local = point, objective or self._objective, None

    def resume(self, state: State) -> None:
        super().resume(state)
        self._local = None

    def settle(self) -> Figures:
        return self._figures(self.local, self.point)

    def sweep(self) -> Figures:
        local, figures = self.local, self.settle()
        if 0 < figures.kkt < math.inf and (step := self._step(local, figures.kkt)):
            self._search(local, figures.kkt, step)
        return self.settle()

    def _figures(self, local: Local, point: Array) -> Figures:
        kkt = local.violation(point, len(self._shape), self._nonnegative)
        return Figures(local.value, kkt)

    def _step(self, local: Local, kkt: float) -> Step | None:
        lower = (self._margin - 1) * self.point if self._nonnegative else None
        # Near an exact fit, an exact step squares the error. Otherwise a rough one does as well.
        is_closing = kkt < 0.01 and local.misfit < 30 * kkt
        accuracy, budget = (max(kkt, 1e-5), 8 * _PRODUCTS) if is_closing else (_ACCURACY, _PRODUCTS)
        while self._damping < _MOST_DAMPING:
            try:
                ridge = self._ridge(local, kkt)
                return Subproblem(local, ridge, accuracy, budget, self._pool).solve(lower)
            except IndefiniteError:
                self._damping = max(8 * self._damping, 1e-9 / min(kkt, 1.0))
        return None

    def _ridge(self, local: Local, kkt: float) -> Array:
        """In proportion to the gradient, which keeps convergence quadratic for an exact fit."""
        return max(self._damping * min(kkt, 1.0), _LEAST_DAMPING) * local.diagonal

    def _search(self, local: Local, kkt: float, step: Step) -> None:
        move = step.move
        slope = -inner(local.gradient, move)
        foretold = (slope + inner(move, step.residual + self._ridge(local, kkt) * move)) / 2
        length = 1.0
        for _ in range(_BACKTRACKS):
            point = np.vstack(balanced(1.0, split(self.point + length * move, self._shape)))
            trial = self._objective(point)
            gain = local.value - trial.value
            if length * slope <= local.rounding and gain >= -local.rounding:
                # The values cannot tell, so the gradient decides.
                if self._figures(trial, point).kkt < kkt:
                    self._adapt(0.5 if length == 1 else 0.0)
                    break
            elif gain >= _ARMIJO * length * slope:
                self._adapt(gain / foretold if length == 1 and foretold > 0 else 0.0)
                break
            vertex = length * slope / (2 * (length * slope - gain)) if gain < 0 else 0.5
            length *= min(max(vertex, 0.2), 0.5)
        else:
            self._damping, self._margin = min(100 * self._damping, _MOST_DAMPING), _WIDEST_MARGIN
            self._local = None
            return
        self.point, self._local = point, trial

    def _adapt(self, ratio: float) -> None:
        """Nielsen's rule, by the ratio of the gain to the one foretold."""
        factor = max(0.1, 1 - (2 * min(ratio, 1.0) - 1) ** 3) if ratio > 0 else 4.0
        self._damping = max(self._damping * factor, 1e-6)
        if ratio > 0.25:
            self._margin = self._margin / 4 if self._margin > 1e-3 else 0.0
        else:
            self._margin = min(max(10 * self._margin, 0.01), _WIDEST_MARGIN)
