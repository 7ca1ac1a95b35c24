"""The objective and the KKT violation in plain NumPy, by which every program's model is judged."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from sparse_io import SparseTensor

Floats = npt.NDArray[np.float64]
Model = tuple[Floats, Sequence[Floats]]


def normalised(weights: Floats, factors: Sequence[Floats]) -> Model:
    """The same model with columns that sum to 1, or to 0."""
    sums = np.array([factor.sum(axis=0) for factor in factors])
    columns = [f / np.where(s > 0, s, 1.0) for f, s in zip(factors, sums, strict=True)]
    return weights * sums.prod(axis=0), columns


def pi(X: SparseTensor, factors: Sequence[Floats], skip: int | None = None) -> Floats:
    """The product of the factors' rows at each nonzero, but for one mode's; (nnz, rank)."""
    product = np.ones((X.nnz, factors[0].shape[1]))
    for mode, factor in enumerate(factors):
        if mode != skip:
            product *= factor[X.coords[:, mode]]
    return product


def phi(X: SparseTensor, weights: Floats, factors: Sequence[Floats], mode: int) -> Floats:
    """One minus the gradient in `factors[mode] * weights`."""
    ratios, rows = X.values / (pi(X, factors) @ weights), X.coords[:, mode]
    columns = pi(X, factors, mode).T
    return np.column_stack([np.bincount(rows, ratios * c, X.shape[mode]) for c in columns])


def objective(X: SparseTensor, weights: Floats, factors: Sequence[Floats]) -> float:
    """For a normalised model. Infinite if it gives an event no rate."""
    with np.errstate(divide="ignore"):
        return float(weights.sum() - X.values @ np.log(pi(X, factors) @ weights))


def kkt(X: SparseTensor, weights: Floats, factors: Sequence[Floats]) -> float:
    """For a normalised model. Infinite if it gives an event no rate."""
    if objective(X, weights, factors) == np.inf:
        return np.inf
    scale = min(1.0, X.values.mean())
    return max(
        float(np.abs(np.minimum(f * weights / scale, 1 - phi(X, weights, factors, mode))).max())
        for mode, f in enumerate(factors)
    )


def divergence(x: Floats, m: Floats, beta: float) -> Floats:
    """Each cell's beta-divergence, by the textbook formula."""
    from scipy.special import kl_div

    if beta == 1:
        return np.asarray(kl_div(x, m))
    if beta == 0:
        return np.asarray(x / m - np.log(x / m) - 1)
    crossed = x * np.where(x == 0, 1.0, m) ** (beta - 1)
    return np.asarray((x**beta + (beta - 1) * m**beta - beta * crossed) / (beta * (beta - 1)))
