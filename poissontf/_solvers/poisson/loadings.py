"""The best rows of one mode, with the other factors held fixed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Mask, Pool, Shares
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.problem import Problem
from poissontf._solvers.poisson.row import MU, NEWTON

_TOL, _WARM_UP, _MOST_STEPS = 1e-7, 4, 500


def solve_loadings(
    coords: Ints, values: Floats, factors: Sequence[Floats], mode: int, mask: Mask, pool: Pool
) -> Floats:
    """Each row's events by component. `factors[mode]` gives only the shape.

    The other factors are positive, and their columns sum to 1.
    """
    loadings = np.zeros(factors[mode].shape)
    if not values.size:
        return loadings
    problem, rank = Problem(coords, values, mask.shape, pool), factors[0].shape[1]
    rows = problem.slices[mode]
    kept = [factor[slices] for factor, slices in zip(factors, problem.slices, strict=True)]
    kept[mode] = np.full((rows.size, rank), 1.0 / rows.size)
    iterate = Iterate(problem, np.ones(rank), kept)
    shares = Shares(np.arange(rows.size), mask.rows_of(factors, mode, pool)[rows])
    for step in range(_MOST_STEPS):
        solver = MU if step < _WARM_UP else NEWTON
        settings = problem.measuring._replace(solver=solver, max_steps=1, tol=_TOL)
        if iterate.update(mode, settings, shares).violation <= _TOL and solver == NEWTON:
            break
    weights, solved = iterate.model()
    loadings[rows] = solved[mode] * weights * problem.unit
    return loadings
