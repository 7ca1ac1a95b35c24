"""The row solver of `auto`: a step to the minimum of the quadratic model within the bounds."""

from __future__ import annotations

import math

from poissontf._kernels import (
    LANES,
    Span,
    fma,
    inline,
    load,
    round_to_lanes,
    routine,
    store,
    total,
    zero,
)
from poissontf._solvers.poisson.line_search import begin_search, continue_search
from poissontf._solvers.poisson.row import (
    GRADIENT,
    HESSIAN,
    Row,
    Settings,
    move_to_trial,
    multiply_by_phi,
    spare_matrix,
)
from poissontf._solvers.poisson.small_systems import minimise_quadratic, mirror

_RIDGE = 1e-5  # Relative to the diagonal; well above the rounding of single precision.
_LEAST_CURVATURE = 1e-36  # Less may have underflowed.
_SAFE_DROP = 0.4

# The row's spare vectors.
_TARGET, _GRADIENT, _SPARE, _START = range(4)


@routine
def advance(row: Row, settings: Settings) -> int:
    """Use the answered request and return the next."""
    request = row.state.request
    if request & GRADIENT:
        for r in range(0, row.rank, LANES):
            store(row.vectors, _START * row.pitch + r, load(row.point, r))
    if request & GRADIENT and not (request & HESSIAN and _is_guess_right(row, settings)):
        return _choose_variables(row)
    if request & HESSIAN:
        return _step(row, settings)
    return continue_search(row)


@inline
def start(row: Row) -> Span:
    """Where the row was when its gradient was taken."""
    return row.vectors + _START * row.pitch


@inline
def predicted_change(row: Row) -> float:
    """The change of loss since the gradient was taken, by the quadratic model.

    Near the optimum this is far more precise than a difference of two losses.
    """
    n, before, shift = row.state.n_free, start(row), row.vectors
    slope = 0.0
    for r in range(row.rank):
        slope += (row.point[r] - before[r]) * (1.0 - row.sums.phi[r])
    if n == 0:  # Solved in closed form.
        return 0.5 * slope
    store(shift, (n - 1) & -LANES, zero(shift))
    for k in range(n):
        shift[k] = row.point[row.free[k]] - before[row.free[k]]
    curvature = zero(shift)
    for i in range(n):
        for k in range(0, n, LANES):
            entries = load(row.sums.hessian, i * round_to_lanes(n) + k)
            curvature = fma(entries, load(shift, k) * shift[i], curvature)
    change: float = slope + 0.5 * total(curvature)
    return change


@inline
def guess_variables(row: Row) -> int:
    """Ask for the Hessian with the first gradient, betting that no variable is to leave zero."""
    for k in range(row.state.n_support):
        row.free[k] = row.support[k]
    row.state.n_free = row.state.n_support
    return HESSIAN


@inline
def _is_guess_right(row: Row, settings: Settings) -> bool:
    """Whether every variable at zero is within the tolerance of staying there."""
    wanted = 0.0
    for r in range(row.rank):
        if row.point[r] == 0.0:
            wanted = max(wanted, row.sums.phi[r] - 1.0)
    return wanted <= settings.tol


@inline
def _choose_variables(row: Row) -> int:
    """Free the variables that are positive, or that the gradient would raise from zero."""
    point, phi = row.point, row.sums.phi
    n_free = 0
    for r in range(row.rank):
        row.free[n_free] = r
        n_free += (point[r] > 0.0) | (phi[r] > 1.0)
    row.state.n_free = n_free
    if n_free > 1 and row.state.nnz > 1:
        return HESSIAN
    # With one nonzero, or one candidate, the best component takes the whole row.
    best = row.free[0]
    for k in range(n_free):
        point[row.free[k]] = 0.0
        if phi[row.free[k]] > phi[best]:
            best = row.free[k]
    point[best], row.state.n_free = row.state.total, 0
    return GRADIENT


@inline
def _step(row: Row, settings: Settings) -> int:
    """Move to the quadratic model's minimum, or begin a line search towards it."""
    n, free, hessian, pitch = row.state.n_free, row.free, row.sums.hessian, row.pitch
    target, gradient = row.vectors + _TARGET * pitch, row.vectors + _GRADIENT * pitch
    stride, spare = round_to_lanes(n), row.vectors + _SPARE * pitch
    mirror(hessian, n, stride)
    trace = 0.0
    for k in range(n):
        hessian[k * stride + k] = hessian[k * stride + k] * (1.0 + _RIDGE) + _LEAST_CURVATURE
        trace += hessian[k * stride + k]
        target[k], gradient[k] = row.point[free[k]], 1.0 - row.sums.phi[free[k]]
    if not trace < math.inf:
        multiply_by_phi(row)
        return GRADIENT
    minimise_quadratic(hessian, n, target, gradient, spare, spare_matrix(row), row.spare_list)

    for r in range(row.rank):
        row.trial[r] = row.direction[r] = 0.0
    slope = curvature = drop = 0.0
    for k in range(n):
        r = free[k]
        shift, old_gradient = target[k] - row.point[r], 1.0 - row.sums.phi[r]
        row.trial[r], row.direction[r] = target[k], shift
        slope += old_gradient * shift
        curvature += (gradient[k] - old_gradient) * shift
        if shift < -drop * row.point[r]:
            drop = -shift / row.point[r]
    # No rate falls by a larger share than any variable does, nor than sqrt(curvature / x). If
    # that share is below one half, the quadratic model is good enough to prove a descent.
    if slope + 0.9 * curvature < 0.0 and (
        drop < _SAFE_DROP or curvature < _SAFE_DROP**2 * settings.smallest
    ):
        move_to_trial(row)
        return GRADIENT
    return begin_search(row)
