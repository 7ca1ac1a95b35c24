"""PDN-R: projected damped Newton steps on a row.

Algorithm 3 of Hansen, Plantenga and Kolda, "Newton-based optimization for Kullback-Leibler
nonnegative tensor factorizations", with their constants.

A row takes at most 10 steps in a sweep. The ratio of their equation 3.6 is that of the step tried,
after projection.
"""

from __future__ import annotations

from poissontf._kernels import inline, round_to_lanes, routine
from poissontf._solvers.poisson.line_search import begin_search, continue_search, partition
from poissontf._solvers.poisson.row import (
    GRADIENT,
    HESSIAN,
    Row,
    loss_change,
    multiply_by_phi,
    spare_matrix,
)
from poissontf._solvers.poisson.small_systems import mirror, solve_in_place

_MARGIN = 1e-3
_FIRST_DAMPING = 1e-5
_DAMPING_FACTOR = 3.5
_DAMPING_TRIES = 40


@routine
def advance(row: Row) -> int:
    """Use the answered request and return the next."""
    state = row.state
    if state.request == GRADIENT:
        if state.steps == 0:
            state.damping = _FIRST_DAMPING
        partition(row, _MARGIN)
        return HESSIAN
    if state.request == HESSIAN:
        if _find_direction(row):
            return begin_search(row)
        multiply_by_phi(row)
        return GRADIENT
    change = loss_change(row)
    request = continue_search(row)
    if request == GRADIENT:
        _adjust_damping(row, change)
    return request


@inline
def _find_direction(row: Row) -> bool:
    """Solve the damped system over the free variables. False if the Hessian overflowed."""
    n, hessian = row.state.n_free, row.sums.hessian
    stride = round_to_lanes(n)
    matrix = spare_matrix(row)
    solution = row.vectors
    mirror(hessian, n, stride)
    for _ in range(_DAMPING_TRIES):
        for k in range(n * stride):
            matrix[k] = hessian[k]
        for k in range(n):
            matrix[k * stride + k] += row.state.damping
            solution[k] = row.sums.phi[row.free[k]] - 1.0
        if solve_in_place(matrix, n, stride, solution):
            for k in range(n):
                row.direction[row.free[k]] = solution[k]
            return True
        row.state.damping *= _DAMPING_FACTOR  # Rounding left a singular Hessian indefinite.
    return False


@inline
def _adjust_damping(row: Row, change: float) -> None:
    """Levenberg and Marquardt's rule: compare the change with the undamped model's prediction."""
    n, stride = row.state.n_free, round_to_lanes(row.state.n_free)
    predicted = 0.0
    for i in range(n):
        curvature = 0.0
        for k in range(n):
            curvature += row.sums.hessian[i * stride + k] * row.step[row.free[k]]
        predicted += row.step[row.free[i]] * (1.0 - row.sums.phi[row.free[i]] + 0.5 * curvature)
    ratio = change / predicted
    if not (change < 0.0 and ratio >= 0.25):
        row.state.damping *= _DAMPING_FACTOR
    elif ratio > 0.75:
        row.state.damping /= _DAMPING_FACTOR
