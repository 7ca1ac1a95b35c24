"""A step on a row's quadratic model that never forms the Hessian.

A pass over `n` variables costs the row's nonzeros times `n`, where the Hessian costs them times
`n²` and its factors `n³`. So this is the step for rows with many free variables.
"""

from __future__ import annotations

from poissontf._kernels import (
    STRIDE,
    TILE,
    Span,
    fma,
    inline,
    lanes,
    load,
    routine,
    store,
    total,
    zero,
)
from poissontf._solvers.poisson.row import LEAST_CURVATURE, Row

# The lines below a kept tile's Π, which have an entry for each nonzero.
VALUES, INVERSES, _CURVATURES, _SLOPES, LINES_BELOW = range(5)

_PASSES = 2  # With one, collinear components take twice the sweeps.


@routine
def descend_by_coordinates(tiles: Span, width: int, nnz: int, row: Row) -> float:
    """Move `trial` from `point` towards the model's minimum over the free variables.

    Returns the model's curvature along the move. `tiles` hold all of the row's Π.
    """
    size, step = (width + LINES_BELOW) * STRIDE, lanes(tiles)
    values, inverses = tiles + (width + VALUES) * STRIDE, tiles + (width + INVERSES) * STRIDE
    # Of each nonzero's loss in its rate: the curvature, and how the move has changed the slope.
    curvatures, slopes = tiles + (width + _CURVATURES) * STRIDE, tiles + (width + _SLOPES) * STRIDE
    n_vectors = (nnz + step - 1) // step
    for v in range(n_vectors):
        j = _place(v * step, size)
        store(curvatures, j, load(values, j) * load(inverses, j) * load(inverses, j))
        store(slopes, j, zero(tiles))
    curvature = 0.0
    for _ in range(_PASSES):
        for k in range(row.state.n_free):
            r = row.free[k]
            line, slope, square = tiles + r * STRIDE, zero(tiles), zero(tiles)
            for v in range(n_vectors):
                j = _place(v * step, size)
                slope = fma(load(line, j), load(slopes, j), slope)
                square = fma(load(line, j) * load(curvatures, j), load(line, j), square)
            added, diagonal = total(slope), total(square) + LEAST_CURVATURE
            move = max((row.sums.phi[r] - 1.0 - added) / diagonal, -row.trial[r])
            row.trial[r] += move
            curvature += move * (2.0 * added + move * diagonal)
            for v in range(n_vectors if move else 0):
                j = _place(v * step, size)
                store(slopes, j, fma(load(line, j) * load(curvatures, j), move, load(slopes, j)))
    return curvature


@inline
def _place(nonzero: int, size: int) -> int:
    """Where a nonzero is in a line that goes on from tile to tile, when those have this size."""
    return nonzero + nonzero // TILE * (size - TILE)
