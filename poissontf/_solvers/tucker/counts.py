"""A descent on a Poisson Tucker model, whose columns sum to 1 and whose core counts events."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, aligned_zeros, along, rescaled, slice_sums, stack, through
from poissontf._solvers.common import Figures, Resumable
from poissontf._solvers.poisson import (
    MU,
    NEWTON,
    NO_SINGLES,
    Momentum,
    Outcome,
    Problem,
    Settings,
    Stacks,
    ThreadedModes,
)
from poissontf._solvers.tucker.count_core import CoreProblem
from poissontf._solvers.tucker.layout import Layout, Tucker, joined

_ROUNDING = 1e-15


def with_shares(core: Array, factors: Sequence[Array]) -> Tucker:
    """The same model with columns that sum to 1. One of zeros becomes constant."""
    core, columns = rescaled(core, factors, [factor.sum(axis=0) for factor in factors])
    return core, [np.where(a.any(axis=0), a, 1 / len(a)) for a in columns]


class CountDescent(Resumable):
    """A `Fitting`: one Newton step for each row of each factor, and one for the core.

    The first `warm_up` sweeps are multiplicative, and set nothing to zero.
    """

    _KEPT = ("point", "_carried", "_momentum", "_warm_up", "_objective")
    misfit = 1.0

    def __init__(self, problem: Problem, start: Tucker, tol: float, warm_up: int = 0) -> None:
        core, factors = with_shares(*start)
        self._problem, self._layout = problem, Layout(factors)
        self.point = joined(core * (problem.total / core.sum()), factors)
        self._carried, self._momentum = np.zeros_like(self.point), Momentum()
        self._settings = problem.stepping(tol)
        self._warm_up, self._objective = warm_up, math.inf
        ranks = {core.shape[mode] for mode in self._layout.modes}
        self._solvers = {rank: ThreadedModes(problem.views, rank, problem.pool) for rank in ranks}

    def model(self) -> Tucker:
        """A copy."""
        return self._layout.split(self.point.copy())

    def settle(self) -> Figures:
        core, factors = self._layout.split(self.point)
        core *= self._problem.total / core.sum()
        modes, measuring = self._layout.modes, self._problem.measuring
        worst = [self._rows(core, factors, mode, measuring)[0].violation for mode in modes]
        own = CoreProblem(self._problem, core, factors)
        return Figures(own.objective, max(own.violation, *worst))

    def sweep(self) -> Figures:
        (core, factors), share = self._layout.split(self.point), self._momentum.share
        settings = self._settings._replace(solver=MU if self._warm_up else NEWTON, momentum=share)
        worst = 0.0
        for mode in self._layout.modes:
            outcome, core, factors[mode] = self._rows(core, factors, mode, settings)
            worst = max(worst, outcome.violation)
        own = CoreProblem(self._problem, core, factors)
        if self._warm_up:
            core, self._warm_up = own.multiplied(), self._warm_up - 1
        else:
            solved = own.stepped()
            carried = self._layout.split(self._carried)[0]
            push = share * (solved - carried)
            carried[...] = solved
            # Falling entries shrink by a ratio, as in the rows.
            core = np.where(push < 0, solved * solved / (solved - push), solved + push)
            self._momentum.adapt(own.objective - self._objective - _ROUNDING * abs(own.objective))
        self.point = joined(core * (self._problem.total / core.sum()), factors)
        self._objective = own.objective
        return Figures(own.objective, max(worst, own.violation))

    def _rows(
        self, core: Array, factors: Sequence[Array], mode: int, settings: Settings
    ) -> tuple[Outcome, Array, Array]:
        """Solve a factor's rows, for the core's slices scaled to a sum of 1."""
        problem, rank, totals = self._problem, core.shape[mode], slice_sums(core, mode)
        # An empty slice takes the shape of all others, through which its column may come back.
        is_live = along(totals > 1e-100, mode, core.ndim)
        usual = core.sum(mode, keepdims=True) / totals.sum()
        shapes = np.where(is_live, core / along(totals, mode, core.ndim), usual)
        rows, carried = stack([factors[mode]]), self._layout.split(self._carried)[1][mode]
        stacks, scales = (
            Stacks(rows, NO_SINGLES, stack([carried])),
            aligned_zeros((3, rows.shape[1])),
        )
        scales[:, :rank], scales[1, :rank] = 1.0, totals
        parts = through(problem.views[mode], shapes, factors, problem.pool)
        outcome = self._solvers[rank].solve(mode, stacks, scales, settings, None, parts)
        if settings.solver == NEWTON:
            carried[...] = stacks.carried[:, :rank]
        sums = outcome.column_sums
        factor = np.where(sums > 1e-100, rows[:, :rank] / sums, factors[mode])
        return outcome, shapes * along(sums, mode, core.ndim), factor
