"""The step that minimises a damped quadratic model, within lower bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import Array, Pool
from poissontf._solvers.common.local import IndefiniteError, Inverse, Local, inner

_ROUNDS, _MOST_ROUNDS = 3, 6


class Step(NamedTuple):
    """A move, and the model's negative gradient after it."""

    move: Array
    residual: Array
    is_fallback: bool = False


class Subproblem:
    """Minimises `g·p + ½ p·(H + ridge)·p`, raising `IndefiniteError` if that is not convex.

    Conjugate gradients stop when the residual has fallen by the factor `accuracy`, or when
    `budget` products are spent. With an exact inverse as the preconditioner they take one.
    SciPy's `cg` would neither report negative curvature nor return the residual.
    """

    def __init__(
        self, local: Local, ridge: Array, accuracy: float, budget: int, pool: Pool
    ) -> None:
        self._local, self._ridge, self._pool = local, ridge, pool
        self._accuracy, self._budget, self._goal = accuracy, budget, math.nan
        self._rest = Step(np.zeros_like(local.gradient), -local.gradient)
        self._inverse: Inverse | None = None
        self._free: Flags | None = None

    def solve(self, lower: Array | None) -> Step:
        """With bounds, guess which of them bind, solve for the rest, and correct the guess."""
        if lower is None:
            return self._conjugate_gradients(self._rest, None)
        gradient = self._local.gradient
        alone = -gradient / (self._local.diagonal + self._ridge)
        # Variables share their effect, so each moves much less than it would alone.
        held = (gradient > 0) & (alone <= 2 * gradient.shape[1] * lower)
        step, best = self._at(np.where(held, lower, 0.0)), self._rest
        for rounds in range(1, _MOST_ROUNDS + 1):
            step = self._conjugate_gradients(step, ~held)
            crossed, released = step.move < lower, held & (step.residual > 0)
            if crossed.any():
                step = self._at(np.maximum(step.move, lower))
            gain, before = self._gain(step), self._gain(best)
            best = step if gain > before else best
            is_settled = abs(gain - before) <= self._accuracy**2 * before
            is_settled |= rounds >= _ROUNDS and best is not self._rest
            if is_settled or not (crossed.any() or released.any()):
                break
            held = (held & ~released) | crossed
        return best if best is not self._rest else self._cauchy(np.maximum(alone, lower))

    def correction(self, move: Array, lower: Array | None) -> Array | None:
        """What keeps the model on a straight line as the variables go along `move`, if known.

        This is the geodesic acceleration of Transtrum and Sethna. A swamp is a narrow, bent
        valley, which a straight step soon leaves.
        """
        if (bend := self._local.bend(move)) is None:
            return None
        self._goal = math.nan
        correction = self._conjugate_gradients(Step(self._rest.move, -bend), self._free).move
        return correction if lower is None else np.maximum(correction, lower - move)

    def _product(self, direction: Array) -> Array:
        self._pool.check_time()
        product: Array = self._local.product(direction) + self._ridge * direction
        return product

    def _at(self, move: Array) -> Step:
        return Step(move, self._rest.residual - self._product(move)) if move.any() else self._rest

    def _gain(self, step: Step) -> float:
        return inner(step.move, step.residual - self._local.gradient) / 2

    def _cauchy(self, move: Array) -> Step:
        """The best part of a feasible, downhill move."""
        product = self._product(move)
        slope, bend = -inner(self._local.gradient, move), inner(move, product)
        length = slope / bend if bend > slope else 1.0
        return Step(length * move, self._rest.residual - length * product, is_fallback=True)

    def _conjugate_gradients(self, step: Step, free: Flags | None) -> Step:
        if self._inverse is None or free is not self._free:
            self._inverse, self._free = self._local.inverse(self._ridge, free), free
        inverse, (move, residual, _) = self._inverse, step
        direction = inverse(residual)
        size = inner(residual, direction)
        if math.isnan(self._goal):
            self._goal = self._accuracy**2 * size
        for _ in range(self._budget):
            if not size >= 0:
                raise IndefiniteError
            if size <= self._goal:
                break
            product = self._product(direction)
            if not (bend := inner(direction, product)) > 0:
                raise IndefiniteError
            move, residual = move + size / bend * direction, residual - size / bend * product
            scaled = inverse(residual)
            size, before = inner(residual, scaled), size
            direction = scaled + size / before * direction
        return Step(move, residual)
