"""PQN-R: projected limited-memory BFGS steps on a row.

Algorithm 4 of Hansen, Plantenga and Kolda, "Newton-based optimization for Kullback-Leibler
nonnegative tensor factorizations", with their constants.

A row takes at most 10 steps in a sweep, with 3 pairs. The first is scaled by the row's total.
"""

from __future__ import annotations

from poissontf._kernels import Span, inline, routine
from poissontf._solvers.poisson.line_search import begin_search, continue_search, partition
from poissontf._solvers.poisson.row import GRADIENT, LBFGS_PAIRS, Row

_MARGIN = 1e-8

# The row's spare vectors. The pairs (s, y) follow, in a ring.
_OLD_POINT, _OLD_PHI, _PRODUCT, _ALPHAS, _CURVATURES, _PAIRS = range(6)


@routine
def advance(row: Row) -> int:
    """Use the answered request and return the next."""
    if row.state.request != GRADIENT:
        return continue_search(row)
    _remember(row)
    partition(row, _MARGIN)
    _find_direction(row)
    return begin_search(row)


@inline
def _pair(row: Row, number: int) -> tuple[Span, Span]:
    shift = row.vectors + (_PAIRS + 2 * (number % LBFGS_PAIRS)) * row.pitch
    return shift, shift + row.pitch


@inline
def _dot(left: Span, right: Span, n: int) -> float:
    product = 0.0
    for r in range(n):
        product += left[r] * right[r]
    return product


@inline
def _remember(row: Row) -> None:
    """Store the last step and its change of gradient, unless they show no positive curvature."""
    state, phi = row.state, row.sums.phi
    old_point, old_phi = row.vectors + _OLD_POINT * row.pitch, row.vectors + _OLD_PHI * row.pitch
    curvature = 0.0
    if state.steps == 0:
        state.n_pairs = 0
    else:
        for r in range(row.rank):
            curvature += (row.point[r] - old_point[r]) * (old_phi[r] - phi[r])
    if curvature > 0.0:
        shift, gradient_change = _pair(row, state.n_pairs)
        for r in range(row.rank):
            shift[r], gradient_change[r] = row.point[r] - old_point[r], old_phi[r] - phi[r]
        row.vectors[_CURVATURES * row.pitch + state.n_pairs % LBFGS_PAIRS] = curvature
        state.n_pairs += 1
    for r in range(row.rank):
        old_point[r], old_phi[r] = row.point[r], phi[r]


@inline
def _find_direction(row: Row) -> None:
    """The two-loop recursion over all variables, applied to the free part of the gradient."""
    state, rank = row.state, row.rank
    product, alphas = row.vectors + _PRODUCT * row.pitch, row.vectors + _ALPHAS * row.pitch
    curvatures = row.vectors + _CURVATURES * row.pitch
    for r in range(rank):
        product[r] = 0.0
    for k in range(state.n_free):
        product[row.free[k]] = row.direction[row.free[k]]
    oldest, newest = max(state.n_pairs - LBFGS_PAIRS, 0), state.n_pairs - 1
    for number in range(newest, oldest - 1, -1):
        shift, gradient_change = _pair(row, number)
        alpha = _dot(shift, product, rank) / curvatures[number % LBFGS_PAIRS]
        alphas[number % LBFGS_PAIRS] = alpha
        for r in range(rank):
            product[r] -= alpha * gradient_change[r]
    # The Hessian's curvature along the point itself is about 1 / total, so that sets the scale
    # of the first step.
    scale = state.total / max(state.n_support, 1)
    if newest >= 0:
        gradient_change = _pair(row, newest)[1]
        scale = curvatures[newest % LBFGS_PAIRS] / _dot(gradient_change, gradient_change, rank)
    for r in range(rank):
        product[r] *= scale
    for number in range(oldest, newest + 1):
        shift, gradient_change = _pair(row, number)
        beta = _dot(gradient_change, product, rank) / curvatures[number % LBFGS_PAIRS]
        for r in range(rank):
            product[r] += (alphas[number % LBFGS_PAIRS] - beta) * shift[r]
    for k in range(state.n_free):
        row.direction[row.free[k]] = product[row.free[k]]
