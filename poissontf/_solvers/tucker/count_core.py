"""The core of a Poisson Tucker model, with the factors fixed: a convex problem like a row's.

Its Hessian is too large to form, so Newton's step comes from conjugate gradients. They need none
of `Subproblem`'s checks and rounds: a poor direction only fails the line search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, SparseChain, table_mode, times
from poissontf._solvers.common import inner
from poissontf._solvers.poisson import Problem

_PRODUCTS, _ACCURACY = 6, 0.2
_BACKTRACKS, _ARMIJO = 8, 1e-4


class CoreProblem:
    """The objective and the core's KKT violation at one model, whose columns sum to 1."""

    def __init__(self, problem: Problem, core: Array, factors: Sequence[Array]) -> None:
        self._mode = table_mode(factors, problem.nnz)
        self._view, self._pool = problem.views[self._mode], problem.pool
        self._core, self._factors = core, factors
        self._chain = SparseChain(self._view, factors, self._pool)
        self._counts, self._rates = self._view.values / problem.unit, self._values(core)
        self._phi = self._contract(self._counts / self._rates)
        logs = inner(self._counts, np.log(self._rates)) + problem.total * math.log(problem.unit)
        room = core * problem.measuring.kkt_scale
        self.objective = problem.unit * (float(core.sum()) - logs)
        self.violation = float(np.abs(np.minimum(room, 1 - self._phi)).max())
        if not math.isfinite(self.objective + self.violation):
            self.objective = self.violation = math.inf

    def multiplied(self) -> Array:
        """The multiplicative step, which never raises the objective."""
        core: Array = self._core * self._phi
        return core

    def stepped(self) -> Array:
        """A projected Newton step, or failing that the multiplicative one."""
        gradient, move = 1 - self._phi, self._direction()
        for length in 0.4 ** np.arange(_BACKTRACKS):
            step = np.maximum(length * move, -self._core)
            if (slope := inner(gradient, step)) < 0:
                # A difference of two objectives would drown a small gain in rounding.
                ratios = self._values(step) / self._rates
                change = float(step.sum()) - inner(self._counts, np.log1p(ratios))
                if change <= _ARMIJO * slope and ratios.min() > -0.99:
                    return np.asarray(self._core + step)
        return self.multiplied()

    def _direction(self) -> Array:
        core, gradient, weights = self._core, 1 - self._phi, self._counts / self._rates**2
        squares = [factor * factor for factor in self._factors]
        table = SparseChain(self._view, squares, self._pool).contract(weights)
        diagonal = np.maximum(times(table, squares[self._mode], self._mode), 1e-200)
        is_held = core * diagonal <= gradient
        move, inverse = np.where(is_held, -core, 0.0), np.where(is_held, 0.0, 1 / diagonal)
        residual = -gradient
        if move.any():
            residual -= self._contract(weights * self._values(move))
        direction = inverse * residual
        size = first = inner(residual, direction)
        for _ in range(_PRODUCTS):
            if not size > _ACCURACY**2 * first:
                break
            product = (
                self._contract(weights * self._values(direction)) + 1e-4 * diagonal * direction
            )
            length = size / inner(direction, product)
            move, residual = move + length * direction, residual - length * product
            size, before = inner(residual, inverse * residual), size
            direction = inverse * residual + size / before * direction
        return move

    def _values(self, core: Array) -> Array:
        return self._chain.values(times(core, self._factors[self._mode].T, self._mode))

    def _contract(self, values: Array) -> Array:
        return times(self._chain.contract(values), self._factors[self._mode], self._mode)
