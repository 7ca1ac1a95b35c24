"""The blocks of `JᵀZJ`, for the model's Jacobian `J` and the cells' curvatures `Z`.

Each is an MTTKRP of `Z` with the products of pairs of a factor's columns.

`J` is never formed. A small problem forms `JᵀZJ` and factorises it. A larger one uses conjugate
gradients, preconditioned by each label's block. A count of operations decides. Unlike in the paper
of Vandecappelle, Vervliet and De Lathauwer, there are no dimension trees.
"""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import Array, khatri_rao
from poissontf._solvers.common import MOST_BLOCK_ENTRIES, Inverse, Quadratic, block_inverse

_PAIRS_AT_ONCE = 64


class RowPreconditioned(Quadratic):
    """One whose preconditioner is the curvature's block for each row, unless those are too many."""

    @property
    @abstractmethod
    def row_blocks(self) -> Array:
        """A (rank, rank) matrix for each label."""

    def inverse(self, ridge: Array, free: Flags | None) -> Inverse:
        if ridge.size * ridge.shape[1] > MOST_BLOCK_ENTRIES:
            return super().inverse(ridge, free)
        return block_inverse(self.row_blocks, self.diagonal, ridge, free)


def row_blocks(mttkrps: Callable[[Sequence[Array]], Array], factors: Sequence[Array]) -> Array:
    """A (rank, rank) matrix for each label. `mttkrps` gives those of `Z`, stacked."""
    rank = factors[0].shape[1]
    blocks = np.empty((sum(map(len, factors)), rank, rank))
    first, second = np.triu_indices(rank)
    for chosen in np.array_split(np.arange(len(first)), -(-len(first) // _PAIRS_AT_ONCE)):
        r, s = first[chosen], second[chosen]
        blocks[:, r, s] = blocks[:, s, r] = mttkrps([a[:, r] * a[:, s] for a in factors])
    return blocks


def full_matrix(curvature: Array, factors: Sequence[Array]) -> Array:
    """All of `JᵀZJ` for a dense `Z`, in the order of the flattened point."""
    shape, rank = curvature.shape, factors[0].shape[1]
    first, second = np.triu_indices(rank)
    place = np.empty((rank, rank), np.intp)
    place[first, second] = place[second, first] = np.arange(len(first))
    pairs = [factor[:, first] * factor[:, second] for factor in factors]
    ends = list(itertools.accumulate(shape, initial=0))
    matrix = np.zeros((ends[-1], rank, ends[-1], rank))

    def fill_diagonal(mode: int, sums: Array) -> None:
        rows = np.arange(ends[mode], ends[mode + 1])
        matrix[rows, :, rows, :] = sums[:, place]

    for n, m in itertools.combinations(range(len(shape)), 2):
        others = [pair for k, pair in enumerate(pairs) if k not in (n, m)]
        rest = khatri_rao(others or [np.ones((1, len(first)))])
        unfolded = np.moveaxis(curvature, (n, m), (0, 1)).reshape(shape[n] * shape[m], -1)
        sums = (unfolded @ rest.T).reshape(shape[n], shape[m], -1)
        if n == 0:
            fill_diagonal(m, np.einsum("ijp,ip->jp", sums, pairs[0]))
        if (n, m) == (0, 1):
            fill_diagonal(0, np.einsum("ijp,jp->ip", sums, pairs[1]))
        # Entry (i, r), (j, s) is A[i, s] B[j, r] times the sum for the pair r, s.
        rows, columns = slice(ends[n], ends[n + 1]), slice(ends[m], ends[m + 1])
        block = sums[:, :, place].transpose(0, 2, 1, 3) * factors[m].T[:, :, None]
        np.multiply(block, factors[n][:, None, None, :], out=matrix[rows, :, columns, :])
        matrix[columns, :, rows, :] = matrix[rows, :, columns, :].transpose(2, 3, 0, 1)
    return matrix.reshape(ends[-1] * rank, -1)
