"""HALS with penalties that no rescaling of a component's columns can evade.

With `w` the weights and `u` a mode's columns of length 1, they are `sparsity × Σ w |u|₁`,
`decorrelation × Σ w w' u·u'` over pairs, and `smoothness × ½ Σ w² |second differences of u|²`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from poissontf._kernels import Array, Tensor, balanced, gram, product_without
from poissontf._solvers.common import Metrics, Resumable, split
from poissontf._solvers.cp.objective import LeastSquares


class Penalties(NamedTuple):
    """Each has a number for every mode."""

    sparsity: Array
    decorrelation: Array
    smoothness: Array


class PenalisedDescent(Resumable):
    """A `ModelDescent`. Its violation is the relative change that the column updates would make."""

    _STATE = ("_units", "_weights", "misfit")

    def __init__(
        self, tensor: Tensor, point: Array, penalties: Penalties, nonnegative: bool
    ) -> None:
        self._tensor, self._penalties, self._nonnegative = tensor, penalties, nonnegative
        lengths = [np.linalg.norm(factor, axis=0) for factor in split(point, tensor.shape)]
        self._units = point / np.maximum(np.repeat(lengths, tensor.shape, axis=0), 1e-200)
        self._weights, self.misfit = np.prod(lengths, axis=0), 1.0

    @property
    def point(self) -> Array:
        return np.vstack(balanced(self._weights, split(self._units, self._tensor.shape)))

    def sweep(self) -> Metrics:
        units, change = split(self._units, self._tensor.shape), 0.0
        for mode, target in enumerate(self._tensor.sweep(units)):
            columns = self._updated(units, mode, target)
            change += float(np.sum((columns - units[mode] * self._weights) ** 2))
            self._weights = np.linalg.norm(columns, axis=0)
            np.divide(columns, self._weights, out=units[mode], where=self._weights > 0)
        energy = self._weights @ product_without([gram(u) for u in units]) @ self._weights
        error = (self._tensor.squared_norm + energy) / 2 - np.vdot(target, columns)
        return self._metrics(float(error), change)

    def measure(self) -> Metrics:
        units, change = split(self._units, self._tensor.shape), 0.0
        for mode, target in enumerate(self._tensor.mttkrps(units)):
            columns = self._updated(units, mode, target)
            change += float(np.sum((columns - units[mode] * self._weights) ** 2))
        return self._metrics(LeastSquares(self._tensor)(self.point).value, change)

    def _metrics(self, error: float, change: float) -> Metrics:
        units, w = split(self._units, self._tensor.shape), self._weights
        linear, pairs, squares = (
            sum(each) for each in zip(*self._coefficients(units), strict=True)
        )
        value = float(max(error, 0.0) + linear @ w + w @ pairs @ w / 2 + squares @ (w * w) / 2)
        norm = self._tensor.squared_norm
        self.misfit = min(1.0, math.sqrt(2 * value / norm))
        return Metrics(value, math.sqrt(change / (len(units) * norm)))

    def _coefficients(self, units: list[Array]) -> list[tuple[Array, Array, Array]]:
        """For each mode, its penalties' coefficients of a weight, of a pair, and of a square."""
        apart = 1 - np.eye(len(self._weights))
        return [
            (
                sparsity * np.abs(u).sum(axis=0),
                decorrelation * apart * gram(u),
                smoothness * np.sum(np.diff(u, 2, axis=0) ** 2, axis=0),
            )
            for u, sparsity, decorrelation, smoothness in zip(units, *self._penalties, strict=True)
        ]

    def _updated(self, units: list[Array], mode: int, target: Array) -> Array:
        """The mode's columns times the weights, each in turn at its best for the others."""
        sparsity, decorrelation, smoothness = (each[mode] for each in self._penalties)
        others = [terms for k, terms in enumerate(self._coefficients(units)) if k != mode]
        linear, pairs, squares = (np.sum(each, axis=0) for each in zip(*others, strict=True))
        mixing = product_without([gram(u) for u in units], mode) + decorrelation
        np.fill_diagonal(mixing, 0.0)
        columns: Array = units[mode] * self._weights
        weights = self._weights.copy()
        for r in range(len(weights)):
            problem = PenalisedColumn(
                target[:, r] - columns @ mixing[r],
                1 + squares[r],
                smoothness,
                sparsity,
                linear[r] + pairs[r] @ weights,
                self._nonnegative,
            )
            columns[:, r] = problem.improved(columns[:, r])
            weights[r] = np.linalg.norm(columns[:, r])
        return columns


class PenalisedColumn(NamedTuple):
    """`½ ridge |a|² + ½ smoothness |a''|² - goal·a + sparsity |a|₁ + norm_penalty |a|`."""

    goal: Array
    ridge: float
    smoothness: float
    sparsity: float
    norm_penalty: float
    nonnegative: bool

    def improved(self, column: Array) -> Array:
        """A proximal step, which is exact without smoothness; and then a solve on its support."""
        if not self.smoothness or len(column) < 3:
            return self._shrunk(self.goal) / self.ridge
        lipschitz = 16 * self.smoothness  # It bounds the curvature of that penalty.
        slope = self.smoothness * np.convolve(np.diff(column, 2), [1, -2, 1])
        column = self._shrunk(self.goal - slope + lipschitz * column) / (self.ridge + lipschitz)
        if not column.any():
            return column
        move = self._solved(column) - column
        trials = [column + length * move for length in (0, 1, 0.5, 0.1)]
        if self.nonnegative or self.sparsity:
            trials = [np.where(trial * column > 0, trial, 0.0) for trial in trials]
        return min(trials, key=self._value)

    def _shrunk(self, values: Array) -> Array:
        sizes = np.maximum((values if self.nonnegative else np.abs(values)) - self.sparsity, 0.0)
        kept = 1 - self.norm_penalty / max(float(np.linalg.norm(sizes)), self.norm_penalty, 1e-300)
        shrunk: Array = kept * sizes * np.sign(values)
        return shrunk

    def _solved(self, column: Array) -> Array:
        from scipy.linalg import solveh_banded

        free, ones = column != 0, np.ones(len(column) - 2)
        bands = np.zeros((3, len(column)))
        for k, stencil in enumerate(([1, 4, 1], [-2, -2], [1])):
            end = len(column) - k
            bands[k, :end] = self.smoothness * np.convolve(ones, stencil) * free[:end] * free[k:]
        bands[0] += self.ridge + self.norm_penalty / np.linalg.norm(column)
        return solveh_banded(
            bands, free * (self.goal - self.sparsity * np.sign(column)), lower=True
        )

    def _value(self, a: Array) -> float:
        squares = self.ridge * a @ a + self.smoothness * np.sum(np.diff(a, 2) ** 2)
        lengths = self.sparsity * np.abs(a).sum() + self.norm_penalty * np.linalg.norm(a)
        return float(squares / 2 - self.goal @ a + lengths)
