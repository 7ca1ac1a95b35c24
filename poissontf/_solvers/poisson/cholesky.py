"""Small symmetric positive definite systems, solved inside a kernel.

Numba's `np.linalg` allocates, raises on failure and takes seconds to compile.
"""

from __future__ import annotations

from poissontf._kernels import LANES, Span, fma, inline, load, routine, store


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
    matrix is not positive definite.
    """
    for k in range(n):
        pivots = matrix + k * stride
        if not pivots[k] > 0.0:
            return False
        inverse = 1.0 / pivots[k]
        for i in range(k + 1, n):
            factor, target, j = -pivots[i] * inverse, matrix + i * stride, i & -LANES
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
