"""A descent on a Poisson Tucker model, whose columns sum to 1 and whose core counts events.

A factor's rows are the row subproblems of `fit`, with Π taken through the core. The objective and
the KKT violation are those of `fit`, with the core's entries among the variables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import (
    Array,
    SparseTTM,
    broadcast_along,
    mode_product,
    offsets,
    prepare_tucker_pi,
    rescaled,
    slice_sums,
    stack,
    table_mode,
)
from poissontf._solvers.common import Metrics, Resumable, inner
from poissontf._solvers.poisson import (
    MU,
    NEWTON,
    NO_SINGLES,
    ModeResult,
    ModeUpdate,
    Momentum,
    Problem,
    Scaling,
    Settings,
    StackedFactors,
    ThreadedModeSolver,
)
from poissontf._solvers.tucker.layout import Layout, Tucker, to_point

_ROUNDING = 1e-15

_PRODUCTS, _ACCURACY = 6, 0.2
_BACKTRACKS, _ARMIJO = 8, 1e-4


def with_unit_sums(core: Array, factors: Sequence[Array]) -> Tucker:
    """The same model with columns that sum to 1. One of zeros becomes constant."""
    core, columns = rescaled(core, factors, [factor.sum(axis=0) for factor in factors])
    return core, [np.where(a.any(axis=0), a, 1 / len(a)) for a in columns]


class PoissonDescent(Resumable):
    """A `ModelDescent`: one Newton step for each row of each factor, and one for the core.

    The first `warm_up` sweeps are multiplicative, and set nothing to zero.
    """

    _STATE = ("point", "_carried", "_momentum", "_warm_up", "_objective")
    misfit = 1.0

    def __init__(self, problem: Problem, start: Tucker, tol: float, warm_up: int = 0) -> None:
        core, factors = with_unit_sums(*start)
        self._problem, self._layout = problem, Layout(factors)
        self.point = to_point(core * (problem.total / core.sum()), factors)
        self._carried, self._momentum = np.zeros_like(self.point), Momentum()
        self._settings = problem.one_step_settings(tol)
        self._warm_up, self._objective = warm_up, math.inf
        starts = offsets(problem.shape).tolist()
        self._solvers = {
            mode: ThreadedModeSolver(problem.tasks, core.shape[mode], problem.pool, -starts[mode])
            for mode in self._layout.modes
        }

    def model(self) -> Tucker:
        """A copy."""
        return self._layout.split(self.point.copy())

    def measure(self) -> Metrics:
        core, factors = self._layout.split(self.point)
        core *= self._problem.total / core.sum()
        modes, exact = self._layout.modes, self._problem.settings
        worst = [self._rows(core, factors, mode, exact)[0].violation for mode in modes]
        own = CoreProblem(self._problem, core, factors)
        return Metrics(own.objective, max(own.violation, *worst))

    def sweep(self) -> Metrics:
        core, factors = self._layout.split(self.point)
        share = self._momentum.share
        settings = self._settings._replace(solver=MU if self._warm_up else NEWTON, momentum=share)
        worst = 0.0
        for mode in self._layout.modes:
            result, core, factors[mode] = self._rows(core, factors, mode, settings)
            worst = max(worst, result.violation)
        own = CoreProblem(self._problem, core, factors)
        if self._warm_up:
            core, self._warm_up = own.multiplied(), self._warm_up - 1
        else:
            solved = own.stepped()
            carried = self._layout.split(self._carried)[0]
            shift = share * (solved - carried)
            carried[...] = solved
            # Falling entries shrink by a ratio, as in the rows.
            core = np.where(shift < 0, solved * solved / (solved - shift), solved + shift)
            self._momentum.adapt(own.objective - self._objective - _ROUNDING * abs(own.objective))
        self.point = to_point(core * (self._problem.total / core.sum()), factors)
        self._objective = own.objective
        return Metrics(own.objective, max(worst, own.violation))

    def _rows(
        self, core: Array, factors: Sequence[Array], mode: int, settings: Settings
    ) -> tuple[ModeResult, Array, Array]:
        """Solve a factor's rows, for the core's slices scaled to a sum of 1."""
        problem = self._problem
        rank = core.shape[mode]
        totals = slice_sums(core, mode)
        # An empty slice takes the shape of all others, through which its column may come back.
        has_events = broadcast_along(totals > 1e-100, mode, core.ndim)
        usual = core.sum(mode, keepdims=True) / totals.sum()
        shapes = np.where(has_events, core / broadcast_along(totals, mode, core.ndim), usual)
        rows = stack([factors[mode]])
        carried = self._layout.split(self._carried)[1][mode]
        stacks = StackedFactors(rows, NO_SINGLES, stack([carried]))
        scaling = Scaling(np.where(totals > 1e-100, totals, 0.0), np.ones((core.ndim, rank)))
        parts = prepare_tucker_pi(problem.views[mode], shapes, factors, problem.pool)
        update = ModeUpdate(stacks, scaling, settings, settings, None, parts)
        (result,) = self._solvers[mode].solve(range(mode, mode + 1), update)
        if settings.solver == NEWTON:
            carried[...] = stacks.carried[:, :rank]
        totals, sums = scaling.weights, scaling.column_sums[mode]
        factor = np.where(totals > 1e-100, rows[:, :rank] / sums, factors[mode])
        return result, shapes * broadcast_along(totals, mode, core.ndim), factor


class CoreProblem:
    """The core's convex problem at one model, whose factors are fixed and sum to 1 in each column.

    Its Hessian is too large to form, so Newton's step comes from conjugate gradients. They need
    none of `Subproblem`'s checks and rounds: a poor direction only fails the line search.
    """

    def __init__(self, problem: Problem, core: Array, factors: Sequence[Array]) -> None:
        self._mode = table_mode(factors, problem.nnz)
        self._view, self._pool = problem.views[self._mode], problem.pool
        self._core, self._factors = core, factors
        self._chain = SparseTTM(self._view, factors, self._pool)
        self._counts, self._rates = self._view.values / problem.unit, self._values(core)
        self._phi = self._contract(self._counts / self._rates)
        logs = inner(self._counts, np.log(self._rates)) + problem.total * math.log(problem.unit)
        scaled = core * problem.settings.kkt_scale
        self.objective = problem.unit * (float(core.sum()) - logs)
        self.violation = float(np.abs(np.minimum(scaled, 1 - self._phi)).max())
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
            slope = inner(gradient, step)
            if slope < 0:
                # A difference of two objectives would drown a small gain in rounding.
                ratios = self._values(step) / self._rates
                change = float(step.sum()) - inner(self._counts, np.log1p(ratios))
                if change <= _ARMIJO * slope and ratios.min() > -0.99:
                    return np.asarray(self._core + step)
        return self.multiplied()

    def _direction(self) -> Array:
        core, gradient = self._core, 1 - self._phi
        weights = self._counts / self._rates**2
        squares = [factor * factor for factor in self._factors]
        table = SparseTTM(self._view, squares, self._pool).contract(weights)
        diagonal = np.maximum(mode_product(table, squares[self._mode], self._mode), 1e-200)
        is_held = core * diagonal <= gradient
        move = np.where(is_held, -core, 0.0)
        inverse = np.where(is_held, 0.0, 1 / diagonal)
        residual = -gradient
        if move.any():
            residual -= self._contract(weights * self._values(move))
        direction = inverse * residual
        size = first = inner(residual, direction)
        for _ in range(_PRODUCTS):
            if not size > _ACCURACY**2 * first:
                break
            product = self._contract(weights * self._values(direction))
            product = product + 1e-4 * diagonal * direction
            length = size / inner(direction, product)
            move, residual = move + length * direction, residual - length * product
            size, before = inner(residual, inverse * residual), size
            direction = inverse * residual + size / before * direction
        return move

    def _values(self, core: Array) -> Array:
        return self._chain.values(mode_product(core, self._factors[self._mode].T, self._mode))

    def _contract(self, values: Array) -> Array:
        return mode_product(self._chain.contract(values), self._factors[self._mode], self._mode)
