"""Ways to lower `½ tr(A Q Aᴴ) - Re tr(Bᴴ A)` over one factor `A`, for the block methods."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from poissontf._kernels import Array, Pool
from poissontf._solvers.common.nonnegative_rows import nnls

Update = Callable[[Array, Array, Array], Array]
"""Maps `Q`, the gradient `A Q - B` and the factor, which it leaves as it is, to a better factor."""

_REPEATS = 8


def at_once(matrix: Array, gradient: Array, factor: Array) -> Array:
    """The exact minimum. Where `Q` is singular, the one nearest to the factor."""
    ridge = np.diag(1e-13 * np.maximum(matrix.diagonal().real, 1e-200))
    moved: Array = gradient @ -np.linalg.inv(matrix + ridge)
    moved += factor
    return moved


def by_columns(nonnegative: bool) -> Update:
    """HALS. The passes cost little beside an MTTKRP, so they are repeated while they gain."""

    def update(matrix: Array, gradient: Array, factor: Array) -> Array:
        target = factor @ matrix - gradient
        inverse = 1 / np.maximum(matrix.diagonal().real, 1e-200)[:, None]
        columns, mixing, goals = factor.T.copy(), matrix.T * inverse, target.T * inverse
        first = 0.0
        for _ in range(_REPEATS):
            before = columns.copy()
            for r, column in enumerate(columns):
                column += goals[r] - mixing[r] @ columns
                if nonnegative:
                    np.maximum(column, 0.0, out=column)
            change = float(np.linalg.norm(columns - before))
            if change <= 0.1 * (first := first or change):
                break
        return columns.T

    return update


def by_groups(size: int | None, pool: Pool) -> Update:
    """QALS: exact nonnegative least squares for `size` columns at a time, or for all.

    The groups overlap, as columns that were never solved together would converge slowly.
    """

    def update(matrix: Array, gradient: Array, factor: Array) -> Array:
        target = factor @ matrix - gradient
        if size is None or size >= len(matrix):
            return nnls(matrix, target, factor, pool)
        factor = factor.copy()
        for first in range(len(matrix)):
            group = np.arange(first, first + size) % len(matrix)
            own = matrix[np.ix_(group, group)]
            rest = target[:, group] - factor @ matrix[:, group] + factor[:, group] @ own
            factor[:, group] = nnls(own, rest, factor[:, group], pool)
        return factor

    return update
