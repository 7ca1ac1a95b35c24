"""What PDN-R and PQN-R share: the two-metric projection and the projected Armijo search.

See Hansen, Plantenga and Kolda, "Newton-based optimization for Kullback-Leibler nonnegative
tensor factorizations", section 3.1.
"""

from __future__ import annotations

import math

from poissontf._kernels import inline, routine
from poissontf._solvers.poisson.row import (
    CHANGE,
    GRADIENT,
    Row,
    loss_change,
    move_to_trial,
    multiply_by_phi,
)

_ARMIJO = 1e-4
_SHRINK = 0.5
_MAX_BACKTRACKS = 10


@routine
def partition(row: Row, margin: float) -> None:
    """List the free variables, and give the others their direction.

    A variable within `margin` of zero whose gradient pushes it there follows that gradient: a
    Newton direction, cut off at the bound, need not lead downhill.
    """
    distance = 0.0
    for r in range(row.rank):
        distance += min(row.point[r], 1.0 - row.sums.phi[r]) ** 2
    margin = min(margin, math.sqrt(distance))
    n_free = 0
    for r in range(row.rank):
        gradient = 1.0 - row.sums.phi[r]
        row.direction[r] = -gradient
        row.free[n_free] = r
        n_free += row.point[r] > margin or gradient <= 0.0
    row.state.n_free = n_free


@inline
def begin_search(row: Row) -> int:
    """Start a search along `direction`. Searches return CHANGE, or GRADIENT after a step."""
    row.state.length, row.state.backtracks = 1.0 / _SHRINK, -1
    return _backtrack(row)


@inline
def is_sufficient(row: Row, change: float) -> bool:
    """Armijo's test, which a NaN fails."""
    return bool(change <= _ARMIJO * row.state.slope)


@inline
def continue_search(row: Row) -> int:
    """Accept the trial point or shorten the step."""
    if is_sufficient(row, loss_change(row)):
        move_to_trial(row)
        return GRADIENT
    return _backtrack(row)


@routine
def _backtrack(row: Row) -> int:
    state = row.state
    while state.backtracks < _MAX_BACKTRACKS:
        state.backtracks += 1
        state.length *= _SHRINK
        slope = 0.0
        for r in range(row.rank):
            row.trial[r] = max(row.point[r] + state.length * row.direction[r], 0.0)
            row.step[r] = row.trial[r] - row.point[r]
            slope += (1.0 - row.sums.phi[r]) * row.step[r]
        state.slope = slope
        if slope < 0.0:  # Clipping at zero can turn a descent direction uphill.
            return CHANGE
    _take_safe_step(row)
    return GRADIENT


@inline
def _take_safe_step(row: Row) -> None:
    """Descend without a search: by a multiplicative step, or by raising a variable from near 0."""
    phi, best = row.sums.phi, 0
    for r in range(row.rank):
        if phi[r] > phi[best]:
            best = r
    if phi[best] - 1.0 >= row.state.violation and row.point[best] * phi[best] < row.state.smallest:
        # The gradient in this variable stays negative at least this far.
        row.point[best] += row.state.smallest * (1.0 - 1.0 / phi[best])
    else:
        multiply_by_phi(row)
