"""What the simple forecasts, or *experts*, have in common.

An expert gives each combination of labels a share of a bin's events. On each axis, one position
beyond the model's labels stands for all the labels that it lacks.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from poissontf._arrays import Floats, Ints
from poissontf._forecast.shares.kernels import HeldOut
from poissontf._forecast.terms import Term

TINY = 1e-200


class Target(NamedTuple):
    """A bin to forecast.

    Attributes
    ----------
    start, held_out
        Its start, and the bins that it must not see.
    kernels
        The weight of each bin, with a column for each kernel.
    totals
        Each label's events outside the held-out bins, axis by axis.
    is_incremental
        Whether sums may be carried on from the target before, in a run of trials. That is quicker,
        but a forecast that did so would depend, in its last digits, on what was asked earlier.
    """

    start: int
    held_out: HeldOut
    kernels: Floats
    totals: list[Floats]
    is_incremental: bool


class Experts(Protocol):
    """A family of experts. Their `prior` weights give shares that sum to about 1."""

    prior: Floats

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        """Each expert's shares of some cells, as a column; and its sum over all cells."""

    def term(self, target: Target, weights: Floats) -> Term:
        """The weighted sum of the experts."""


class Series:
    """Sparse time series: a value for some pairs of a row and a bin."""

    def __init__(self, rows: Ints, bins: Ints, values: Floats, shape: tuple[int, int]) -> None:
        places = rows.astype(np.int32, copy=False), bins.astype(np.int32, copy=False)
        matrix = sparse.csr_array((values, places), shape)
        self.matrix = (
            matrix.copy() if matrix.nnz < values.size else matrix
        )  # Frees what was summed.
        self.totals = np.bincount(bins, values, shape[1])

    def measured(self, measure: Callable[[Floats], Floats]) -> Self:
        """The series of a function of the values. It shares their places."""
        series, matrix = copy.copy(self), self.matrix
        values = measure(matrix.data)
        series.matrix = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        series.totals = np.bincount(matrix.indices, values, matrix.shape[1])
        return series

    def sums(self, kernels: Floats, rows: Ints | None = None) -> Floats:
        """The weighted sums of all rows; or of some, among which -1 is an empty one."""
        if rows is None:
            return np.asarray(self.matrix @ kernels)
        sums = np.zeros((rows.size, kernels.shape[1]))
        sums[rows >= 0] = np.asarray(self.matrix[rows[rows >= 0]] @ kernels)
        return sums

    def shares(self, kernels: Floats, rows: Ints | None = None) -> Floats:
        """`sums` as shares of the sum of all rows."""
        return self.sums(kernels, rows) / (self.totals @ kernels + TINY)

    def masses(self, kernels: Floats) -> Floats:
        """The sum of all `shares`: 1, or 0 if a kernel reaches no value."""
        return np.asarray(self.totals @ kernels > 0, np.float64)

    def mixed(self, kernels: Floats, weights: Floats) -> Floats:
        """The weighted sum of the columns of `shares`, in one pass."""
        return self.sums(kernels @ (weights / (self.totals @ kernels + TINY)))


def evenly(count: int) -> Floats:
    """Equal weights that sum to 1."""
    return np.full(count, 1 / count)


def products(factors: list[Floats], cells: Ints) -> tuple[Floats, Floats]:
    """Each column's product over the axes in some cells, and its sum over all cells."""
    rows = [factor[labels] for factor, labels in zip(factors, cells.T, strict=True)]
    return np.prod(rows, axis=0), np.prod([factor.sum(axis=0) for factor in factors], axis=0)
