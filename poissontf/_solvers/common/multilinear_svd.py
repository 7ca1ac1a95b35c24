"""The leading singular vectors of unfoldings, and a dense tensor compressed to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._kernels import (
    Array,
    Dense,
    Pool,
    Unfolding,
    dense_ttm,
    dense_unfolding,
    identity_factor,
    unfolded,
)

LARGEST_GRAM = 3000
"""The largest Gram matrix that is worth forming."""

NEGLIGIBLE = 1e-14
"""Of the largest squared singular value: what rounding leaves of a zero."""

_OVERSAMPLING, _POWERS = 10, 3


class Spectrum(NamedTuple):
    """Squared singular values, largest first, and their left vectors."""

    squares: Array
    vectors: Array


def leading_eigenpairs(matrix: Array, count: int) -> Spectrum:
    """Return the `count` leading eigenvalues and eigenvectors of a symmetric matrix."""
    from scipy.linalg import eigh

    size = len(matrix)
    if 5 * count < size:
        squares, vectors = eigh(
            matrix, subset_by_index=(size - count, size - 1), check_finite=False
        )
    if 5 * count >= size or len(squares) < count:  # LAPACK can miss some of a tight cluster.
        squares, vectors = np.linalg.eigh(matrix)
    return Spectrum(squares[: -count - 1 : -1], vectors[:, : -count - 1 : -1].copy())


def exact_spectrum(array: Array, mode: int, count: int, pool: Pool) -> Spectrum:
    """Find an unfolding's leading singular vectors from the Gram matrix of its shorter side.

    There are no more of them than that side is long.
    """
    if array.shape[mode] ** 2 <= array.size:
        return leading_eigenpairs(dense_unfolding(array, mode, pool).gram(), count)
    tall = unfolded(array, mode)
    squares, right = leading_eigenpairs(dense_unfolding(tall, 1, pool).gram(), count)
    return Spectrum(squares, orthonormal(dense_ttm(tall, right.conj(), 1, pool)))


def sketched_spectrum(unfolding: Unfolding, count: int, rng: np.random.Generator) -> Spectrum:
    """Estimate them by randomized subspace iteration, after Halko, Martinsson and Tropp.

    The values are exactly the squared norms that the vectors capture.
    """
    size = unfolding.shape[0]
    product = rng.standard_normal((size, min(size, count + _OVERSAMPLING)))
    for _ in range(_POWERS + 1):
        basis = orthonormal(product)
        product = unfolding.gram_times(basis)
    squares, rotation = leading_eigenpairs(basis.T @ product, count)
    return Spectrum(squares, basis @ rotation)


def orthonormal(matrix: Array) -> Array:
    """A basis whose first `k` columns span the matrix's, for each `k`."""
    from scipy.linalg import qr

    basis: Array = np.ascontiguousarray(qr(matrix, mode="economic", check_finite=False)[0])
    return basis


def hosvd(array: Array, ranks: Sequence[int], pool: Pool) -> tuple[Array, list[Array | None]]:
    """Return a core, and each mode's orthonormal basis; None for a mode that is not compressed."""
    bases: list[Array | None] = [None] * array.ndim
    for mode, (size, rank) in enumerate(zip(array.shape, ranks, strict=True)):
        if min(size, array.size // size) <= LARGEST_GRAM:
            squares, vectors = exact_spectrum(array, mode, rank, pool)
            kept = max(1, np.count_nonzero(squares > NEGLIGIBLE * squares[0]))
            if kept < size:
                bases[mode] = vectors[:, :kept]
                array = dense_ttm(array, vectors[:, :kept].conj(), mode, pool)
    return np.ascontiguousarray(array), bases


def refine_hosvd(
    array: Array, bases: Sequence[Array | None], pool: Pool
) -> tuple[Array, list[Array | None]]:
    """The result of `hosvd` after a sweep of orthogonal iteration.

    Each basis is then found with the other modes' noise projected out, so it keeps weaker parts.
    """
    factors = [
        identity_factor(n) if u is None else u.conj()
        for n, u in zip(array.shape, bases, strict=True)
    ]
    modes = [mode for mode, basis in enumerate(bases) if basis is not None]
    for projection in Dense(array, pool).projections(factors, modes):
        part, mode = projection
        rank = factors[mode].shape[1]
        factors[mode] = exact_spectrum(part, mode, rank, pool).vectors.conj()
    core = projection.core(factors[mode]) if modes else array
    return np.ascontiguousarray(core), [u.conj() if u.size else None for u in factors]
