"""Minimises a small convex quadratic over nonnegative variables."""

from __future__ import annotations

from poissontf._kernels import LANES, Span, fma, inline, load, routine, store, whole_vectors
from poissontf._solvers.poisson.cholesky import solve_in_place

_MAX_SOLVES = 6


@routine
def minimise(
    hessian: Span, n: int, point: Span, gradient: Span, vector: Span, matrix: Span, inner: Span
) -> None:
    """Move `point` to, or towards, the minimum, and keep `gradient` up to date.

    A pass of coordinate descent picks the positive variables cheaply, and a linear solve then
    moves them together, which coordinate descent does badly when they are correlated. Every
    move is downhill, so stopping early is safe. The last three arguments are workspace.
    """
    stride, solves = whole_vectors(n), 0
    while solves < _MAX_SOLVES:
        for k in range(n):
            target = max(point[k] - gradient[k] / hessian[k * stride + k], 0.0)
            _move(hessian, n, point, gradient, k, target)
        blocked = True
        while blocked and solves < _MAX_SOLVES:
            solves += 1
            size = 0
            for k in range(n):
                inner[size] = k
                size += point[k] > 0.0
            pitch = whole_vectors(size)
            for i in range(size):
                vector[i] = -gradient[inner[i]]
                store(matrix, (i + 1) * pitch - LANES, load(hessian, 0))
                for k in range(i & -LANES, size):
                    matrix[i * pitch + k] = hessian[inner[i] * stride + inner[k]]
            if not solve_in_place(matrix, size, pitch, vector):
                return
            length, blocker = 1.0, -1
            for i in range(size):
                if point[inner[i]] + length * vector[i] < 0.0:
                    length, blocker = -point[inner[i]] / vector[i], i
            for i in range(size):
                target = 0.0 if i == blocker else max(point[inner[i]] + length * vector[i], 0.0)
                _move(hessian, n, point, gradient, inner[i], target)
            blocked = blocker >= 0
        optimal = True
        for k in range(n):
            optimal &= point[k] > 0.0 or gradient[k] >= 0.0
        if optimal:
            return


@inline
def _move(hessian: Span, n: int, point: Span, gradient: Span, k: int, target: float) -> None:
    column, shift, j = hessian + k * whole_vectors(n), target - point[k], 0
    point[k] = target
    while j < n:
        store(gradient, j, fma(load(column, j), shift, load(gradient, j)))
        j += LANES
