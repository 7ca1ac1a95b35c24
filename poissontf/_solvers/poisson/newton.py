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
    where_below,
    zero,
)
from poissontf._solvers.poisson.line_search import begin_search, continue_search
from poissontf._solvers.poisson.row import (
    GRADIENT,
    HESSIAN,
    LEAST_CURVATURE,
    STEP,
    Row,
    Settings,
    copy_vector,
    move_to_trial,
    multiply_by_phi,
    spare_matrix,
)
from poissontf._solvers.poisson.small_systems import minimise_quadratic, mirror

_RIDGE = 1e-5  # Relative to the diagonal; well above the rounding of single precision.
_SAFE_DROP = 0.4

MANY_VARIABLES = 24
"""With more free ones, coordinate descent on a row's Π is quicker than forming its Hessian."""

# The row's spare vectors.
_TARGET, _GRADIENT, _SPARE, _START = range(4)


@routine
def advance(row: Row, settings: Settings) -> int:
    """Use the answered request and return the next."""
    request = row.state.request
    if request & GRADIENT:
        copy_vector(row, row.point, start(row))
    if request & GRADIENT and not (request & HESSIAN and _is_guess_right(row, settings)):
        return _choose_variables(row)
    if request & HESSIAN:
        return _step(row, settings)
    if request == STEP:
        return _take_step(row, settings, row.sums.logs[0])
    return continue_search(row)


@inline
def has_hessian(row: Row) -> bool:
    """Whether the step over the free variables comes from their Hessian."""
    return bool((row.state.n_free <= MANY_VARIABLES) | (not row.state.is_kept))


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
    slopes = zero(shift)
    for r in range(0, row.rank, LANES):
        slopes = fma(load(row.point, r) - load(before, r), 1.0 - load(row.sums.phi, r), slopes)
    slope: float = total(slopes)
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
        if has_hessian(row):
            return HESSIAN
        copy_vector(row, point, row.trial)
        return STEP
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
        hessian[k * stride + k] = hessian[k * stride + k] * (1.0 + _RIDGE) + LEAST_CURVATURE
        trace += hessian[k * stride + k]
        target[k], gradient[k] = row.point[free[k]], 1.0 - row.sums.phi[free[k]]
    if not trace < math.inf:
        multiply_by_phi(row)
        return GRADIENT
    minimise_quadratic(hessian, n, target, gradient, spare, spare_matrix(row), row.spare_list)

    for r in range(row.rank):
        row.trial[r] = 0.0
    curvature = 0.0
    for k in range(n):
        r = free[k]
        row.trial[r] = target[k]
        curvature += (gradient[k] - 1.0 + row.sums.phi[r]) * (target[k] - row.point[r])
    return _take_step(row, settings, curvature)


@routine
def _take_step(row: Row, settings: Settings, curvature: float) -> int:
    """Move to `trial`, or begin a line search towards it."""
    if not curvature < math.inf:
        multiply_by_phi(row)
        return GRADIENT
    slopes = steep_drops = zero(row.point)
    for r in range(0, row.rank, LANES):
        shift = load(row.trial, r) - load(row.point, r)
        store(row.direction, r, shift)
        slopes = fma(1.0 - load(row.sums.phi, r), shift, slopes)
        margin = fma(load(row.point, r), _SAFE_DROP, shift)
        steep_drops = where_below(margin, 0.0, 1.0, steep_drops)
    slope = total(slopes)
    # No rate falls by a larger share than any variable does, nor than sqrt(curvature / x). If
    # that share is below one half, the quadratic model is good enough to prove a descent.
    if slope + 0.9 * curvature < 0.0 and (
        total(steep_drops) == 0.0 or curvature < _SAFE_DROP**2 * settings.smallest
    ):
        move_to_trial(row)
        return GRADIENT
    return begin_search(row)
