"""Gauss-Newton descent on all factors at once, in a trust region of Levenberg and Marquardt's form.

The region is set by a damping of the curvature's diagonal, which follows how well the last step
was foretold. A step that fails is shortened, which needs no new curvature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from poissontf._kernels import Array, Pool, balanced
from poissontf._solvers.common.driver import Figures
from poissontf._solvers.common.local import IndefiniteError, Local, Objective, inner, split
from poissontf._solvers.common.state import Resumable, State
from poissontf._solvers.common.steps import Step, Subproblem

_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e13
_BACKTRACKS, _ARMIJO = 12, 1e-4
_WIDEST_MARGIN = 0.1
_ACCURACY, _MOST_BEND = 0.05, 2.0


class TrustRegion(Resumable):
    """A `Descent`. It never writes to `point`, but replaces it.

    Under nonnegativity a variable keeps the share `_margin` of its value in one step, as most
    losses rise steeply towards 0 and a column of zeros seldom recovers. The margin vanishes
    as steps succeed, so that the zeros of the result are exact. `products` limits the
    conjugate gradients of an ordinary step.
    """

    _KEPT: ClassVar[tuple[str, ...]] = ("point", "_damping", "_margin")

    def __init__(
        self,
        objective: Objective,
        point: Array,
        shape: Sequence[int],
        nonnegative: bool,
        pool: Pool,
        products: int = 15,
        damping: float = 0.1,
    ) -> None:
        self.point, self._objective, self._shape = point.copy(), objective, shape
        self._nonnegative, self._pool, self._products = nonnegative, pool, products
        self._damping, self._margin = damping, _WIDEST_MARGIN
        self._local: Local | None = None

    @property
    def local(self) -> Local:
        """The objective at `point`."""
        if self._local is None:
            self._local = self._objective(self.point)
        return self._local

    @property
    def misfit(self) -> float:
        return self.local.misfit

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
            damping = self._damping
            self._search(local, figures.kkt, *step)
            if step[0].is_fallback:  # However well that went, the bounds defeated the full step.
                self._damping = min(max(10 * damping, 1e-4), _MOST_DAMPING / 10)
        return self.settle()

    def _balanced(self, point: Array) -> Array:
        return np.vstack(balanced(1.0, split(point, self._shape)))

    def _figures(self, local: Local, point: Array) -> Figures:
        kkt = local.violation(point, len(self._shape), self._nonnegative)
        return Figures(local.value, kkt)

    def _step(self, local: Local, kkt: float) -> tuple[Step, Array | None] | None:
        lower = (self._margin - 1) * self.point if self._nonnegative else None
        # Near an exact fit, an exact step squares the error. Otherwise a rough one does as well.
        is_closing = kkt < 0.01 and local.misfit < 30 * kkt
        accuracy = max(kkt, 1e-5) if is_closing else _ACCURACY
        budget = self._products * (8 if is_closing else 1)
        while self._damping < _MOST_DAMPING:
            try:
                ridge = self._ridge(local, kkt)
                problem = Subproblem(local, ridge, accuracy, budget, self._pool)
                step = problem.solve(lower)
                return step, problem.correction(step.move, lower)
            except IndefiniteError:
                self._damping = max(8 * self._damping, 1e-9 / min(kkt, 1.0))
        return None

    def _ridge(self, local: Local, kkt: float) -> Array:
        """In proportion to the gradient, which keeps convergence quadratic for an exact fit."""
        return max(self._damping * min(kkt, 1.0), _LEAST_DAMPING) * local.diagonal

    def _search(self, local: Local, kkt: float, step: Step, correction: Array | None) -> None:
        move, bend = step.move, np.zeros(1)
        if correction is not None:
            sizes = [inner(each, local.diagonal * each) for each in (correction, move)]
            bend = correction if sizes[0] <= _MOST_BEND**2 * sizes[1] else bend
        slope = -inner(local.gradient, move)
        foretold = (slope + inner(move, step.residual + self._ridge(local, kkt) * move)) / 2
        length = 1.0
        for _ in range(_BACKTRACKS):
            point = self._balanced(self.point + length * (move + length * bend))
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
