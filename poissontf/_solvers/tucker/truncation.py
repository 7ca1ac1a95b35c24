"""The truncated higher-order SVD, at given ranks or at those that meet a target."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._kernels import (
    Array,
    Dense,
    Pool,
    Sparse,
    Unfolding,
    dense_ttm,
    dense_unfolding,
    identity_factor,
    sparse_unfolding,
)
from poissontf._solvers.common import (
    LARGEST_GRAM,
    NEGLIGIBLE,
    Spectrum,
    exact_spectrum,
    leading_eigenpairs,
    orthonormal,
    sketched_spectrum,
)
from poissontf._solvers.tucker.layout import Layout

_SHORT_SPARSE_MODE, _FIRST_COUNT = 300, 16


class Truncation(NamedTuple):
    """A rank of 0 leaves a mode uncompressed. With a target, ranks are only the most allowed.

    `error` bounds the model's relative error, and `energy` is the share of the squared norm that
    each mode's basis must hold by itself. `randomized` of None decides by cost, and `is_start`
    says that the bases are only a start.
    """

    ranks: Sequence[int]
    error: float | None = None
    energy: float | None = None
    randomized: bool | None = None
    is_start: bool = False


def hosvd_bases(
    tensor: Dense | Sparse, plan: Truncation, rng: np.random.Generator
) -> tuple[list[Array], bool]:
    """An orthonormal factor for each mode, and whether a rank was too low for its mode's target.

    Dense data is truncated sequentially, after Vannieuwenhoven, Vandebril and Meerbergen. That
    would fill a sparse tensor in, so each of its modes is taken from the data itself.
    """
    factors = [identity_factor(size) for size in tensor.shape]
    modes = [mode for mode, rank in enumerate(plan.ranks) if rank]
    data = tensor.array if isinstance(tensor, Dense) else tensor
    norm = tensor.squared_norm / (tensor.scale**2 if isinstance(tensor, Dense) else 1.0)
    left, budget = norm, (plan.error or 0.0) ** 2 * norm
    least, falls_short = norm, False
    for done, mode in enumerate(modes):
        needed = math.inf if plan.energy is None else plan.energy * norm
        if plan.error is not None:
            needed = left - budget / (len(modes) - done) + NEGLIGIBLE * norm
        squares, factors[mode] = _leading(data, mode, plan, needed, rng, tensor.pool)
        is_capped = needed < math.inf and len(squares) == plan.ranks[mode] < tensor.shape[mode]
        least = min(least, squares.sum())
        if is_capped and squares.sum() < needed:
            falls_short = True
        budget = max(budget - (left - squares.sum()), 0.0)
        if isinstance(data, np.ndarray) and plan.energy is None and mode != modes[-1]:
            data = dense_ttm(data, factors[mode], mode, tensor.pool)
            left = squares.sum()
    if isinstance(tensor, Sparse):
        held = float(np.linalg.norm(tensor.ttm(factors))) ** 2
        if held < (0.5 if plan.is_start else 0.01) * least:
            coupled = _coupled_bases(tensor, factors, rng)
            if np.linalg.norm(tensor.ttm(coupled)) ** 2 > held:
                factors = coupled
    return factors, falls_short


def _coupled_bases(
    tensor: Sparse, factors: Sequence[Array], rng: np.random.Generator
) -> list[Array]:
    """Bases that are found apart may meet in no nonzero, and a core of zeros is stationary.

    Here each is taken from the nonzeros as far as the bases before it hold their labels.
    """
    found, values, weights = list(factors), tensor.values, None
    for mode in Layout(factors).modes:
        if weights is not None:
            values = values * weights
            view = tensor.view_of(values, mode)
            unfolding = sparse_unfolding(view, tensor.pool)
            found[mode] = sketched_spectrum(unfolding, found[mode].shape[1], rng).vectors
        weights = np.sum(found[mode] ** 2, axis=1)[tensor.coords[:, mode]]
        weights /= weights.max() or 1.0
    return found


def complete_basis(basis: Array, rank: int, spare: Array) -> Array:
    """Extend a basis to `rank` columns from `spare`, if the data has too few directions."""
    if basis.shape[1] >= rank:
        return basis
    return orthonormal(np.hstack([basis, spare[:, : rank - basis.shape[1]]]))


def _leading(
    data: Array | Sparse,
    mode: int,
    plan: Truncation,
    needed: float,
    rng: np.random.Generator,
    pool: Pool,
) -> Spectrum:
    """The fewest vectors that capture what is `needed`, or else as many as the rank."""
    rank, size = plan.ranks[mode], data.shape[mode]
    if isinstance(data, Sparse):
        unfolding = sparse_unfolding(data.views[mode], pool)
        side, longest = size, _SHORT_SPARSE_MODE
    else:
        unfolding = dense_unfolding(data, mode, pool)
        side, longest = min(unfolding.shape), LARGEST_GRAM
    count = rank if needed == math.inf else min(rank, _FIRST_COUNT)
    is_sketched = plan.randomized
    if is_sketched is None:  # Four products with a block cost as much as a Gram matrix this wide.
        is_sketched = plan.is_start and side > min(16 * (count + 10), longest)
    while True:
        if is_sketched:
            squares, vectors = sketched_spectrum(unfolding, count, rng)
        elif side > longest and 3 * count < size:
            squares, vectors = _lanczos(unfolding, count, rng)
        elif isinstance(data, Sparse):
            count = rank
            squares, vectors = leading_eigenpairs(unfolding.gram(), count)
        else:
            count = rank
            squares, vectors = exact_spectrum(data, mode, count, pool)
        kept = 1 + int(np.count_nonzero(np.cumsum(squares) < needed))
        if kept <= len(squares):
            return Spectrum(squares[:kept], vectors[:, :kept].copy())
        if count == rank:
            rank = rank if needed == math.inf else len(squares)
            return Spectrum(squares, complete_basis(vectors, rank, np.eye(size, rank)))
        count = min(2 * count, rank)


def _lanczos(unfolding: Unfolding, count: int, rng: np.random.Generator) -> Spectrum:
    from scipy.sparse.linalg import LinearOperator, eigsh

    size = unfolding.shape[0]
    operator = LinearOperator((size, size), matvec=unfolding.gram_times, dtype=np.float64)
    squares, vectors = eigsh(operator, count, v0=rng.standard_normal(size), tol=1e-10)
    return Spectrum(squares[::-1], vectors[:, ::-1].copy())
