"""Keeps a flood, a cell that outweighs whole components, from capturing several of them.

Every component that gets a share of such a cell shrinks onto it, and the copies then satisfy the
KKT conditions. So the components find their places on capped counts, and what was cut off is
handed to just one of them.
"""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import ModeView, Pool
from poissontf._solvers.poisson.problem import Model, Problem


def without_floods(problem: Problem, rank: int) -> Problem:
    """The problem with counts cut to the usual, if any outweighs an average component."""
    flooded = problem.largest > max(problem.usual_total / rank, 10 * problem.usual_top)
    return problem.capped(problem.usual_top) if flooded and rank > 1 else problem


def with_small_floods(problem: Problem) -> Problem:
    """The problem with floods that still earn a component, but drown nothing in rounding."""
    return problem.capped(problem.usual_total) if problem.largest > problem.usual_total else problem


def release(model: Model, capped: Problem, problem: Problem) -> Model:
    """Add what was cut from each cell to the component with the highest rate there."""
    if capped is problem:
        return model
    found = problem.each_view(0, _above, np.float64(capped.largest * problem.unit))
    cells, values = map(np.concatenate, zip(*found, strict=True))
    rows, excess = cells.T, values / problem.unit - capped.largest
    rates = model.weights * np.prod(
        [f[r] for f, r in zip(model.factors, rows, strict=True)], axis=0
    )
    winners = rates.argmax(axis=1)
    weights = model.weights + np.bincount(winners, excess, len(model.weights))
    factors = []
    for factor, row in zip(model.factors, rows, strict=True):
        counts = factor * model.weights
        np.add.at(counts, (row, winners), excess)
        factors.append(np.divide(counts, weights, out=factor.copy(), where=weights > 0.0))
    return Model(weights, factors)


def _above(view: ModeView, _: Pool, limit: np.float64) -> tuple[Ints, Floats]:
    positions = np.flatnonzero(view.stored > limit)
    return view.cells(positions), view.stored[positions].astype(np.float64)
