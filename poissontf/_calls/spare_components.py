"""A rank that the data cannot fill. One component for each nonzero cell already fits it exactly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats
from poissontf._calls.starts import Start
from sparse_io import SparseTensor

_ALWAYS_FITTED = 32  # So few components are quick, and may still share out the cells among them.


def useful_rank(rank: int, nnz: int) -> int:
    """How many of the components are worth fitting."""
    return min(rank, max(nnz, _ALWAYS_FITTED))


def one_per_cell(X: SparseTensor) -> Start:
    """The exact model with a component for each nonzero."""
    factors = [np.zeros((size, X.nnz)) for size in X.shape]
    for factor, rows in zip(factors, X.coords.T, strict=True):
        factor[rows, np.arange(X.nnz)] = 1.0
    return X.values.copy(), factors


def padded(weights: Floats, factors: Sequence[Floats], rank: int) -> Start:
    """The model with components of weight 0 added. They have the columns of its first."""
    columns = np.pad(np.arange(weights.size), (0, rank - weights.size))
    return np.pad(weights, (0, rank - weights.size)), [factor[:, columns] for factor in factors]
