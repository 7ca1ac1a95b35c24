"""Linear systems and bounded quadratic problems of the rank's size, solved inside a kernel."""

from __future__ import annotations

from poissontf._kernels import LANES, Span, fma, inline, load, round_to_lanes, routine, store

_MAX_SOLVES = 6


@inline
def mirror(matrix: Span, n: int, stride: int) -> None:
    """Copy the lower triangle to the upper, and clear the rows' padding."""
    for i in range(n):
        for k in range(n, stride):
            matrix[i * stride + k] = 0.0
        for k in range(i):
            matrix[k * stride + i] = matrix[i * stride + k]


@routine
def solve_in_place(matrix: Span, n: int, stride: int, vector: Span) -> bool:
    """Overwrite `vector` with the solution, by Cholesky's method without square roots.

    Reads and destroys the upper triangle; `stride` is a multiple of `LANES`. Returns False if the
    matrix is not positive definite. Numba's `np.linalg` would allocate, raise on failure and take
    seconds to compile.
    """
    for k in range(n):
        pivots = matrix + k * stride
        if not pivots[k] > 0.0:
            return False
        inverse = 1.0 / pivots[k]
        for i in range(k + 1, n):
            factor, target = -pivots[i] * inverse, matrix + i * stride
            j = i & -LANES
            vector[i] += factor * vector[k]
            while j < n:
                store(target, j, fma(load(pivots, j), factor, load(target, j)))
                j += LANES
        pivots[k] = inverse
    for k in range(n - 1, -1, -1):
        solved = vector[k] * matrix[k * stride + k]
        vector[k] = solved
        for i in range(k):
            vector[i] -= matrix[i * stride + k] * solved
    return True


@routine
def minimise_quadratic(
    hessian: Span, n: int, point: Span, gradient: Span, vector: Span, matrix: Span, inner: Span
) -> None:
    """Move `point` towards a convex quadratic's nonnegative minimum, and update `gradient`.

    A pass of coordinate descent picks the positive variables cheaply, and a linear solve then
    moves them together, which coordinate descent does badly when they are correlated. Every
    move is downhill, so stopping early is safe. The last three arguments are workspace.
    """
    stride, solves = round_to_lanes(n), 0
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
            pitch = round_to_lanes(size)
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
    column = hessian + k * round_to_lanes(n)
    shift = target - point[k]
    j = 0
    point[k] = target
    while j < n:
        store(gradient, j, fma(load(column, j), shift, load(gradient, j)))
        j += LANES
