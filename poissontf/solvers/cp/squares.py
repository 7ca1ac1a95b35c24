"""Half the squared error of a CP model. Its curvature needs only the factors' Gram matrices."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import numpy as np

from poissontf.kernels.kruskal import Array, gram, product_without
from poissontf.kernels.tensors import Tensor
from poissontf.solvers.common.local import (
    MOST_BLOCK_ENTRIES,
    Flags,
    Inverse,
    Local,
    block_inverse,
    inner,
    rounding_of,
    split,
)

_CLOSE = 1e-7  # Below this share of the squared norm, the expanded error has too few digits.


class Gramian:
    """`JᵀJ`, for the Jacobian `J` of all the model's cells in its factors."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self._factors, self._grams = factors, [gram(factor) for factor in factors]
        self._shape = [len(factor) for factor in factors]
        self.of_modes = [product_without(self._grams, mode) for mode in range(len(factors))]
        self.squared_norm = float(product_without(self._grams).sum())

    def pull(self) -> Array:
        """The gradient of half the model's squared norm."""
        return np.vstack([a @ g for a, g in zip(self._factors, self.of_modes, strict=True)])

    def diagonal(self) -> Array:
        return np.repeat([np.diag(matrix) for matrix in self.of_modes], self._shape, axis=0)

    def row_blocks(self) -> Array:
        return np.repeat(self.of_modes, self._shape, axis=0)

    def product(self, direction: Array) -> Array:
        moves = split(direction, self._shape)
        crossed = [move.T @ factor for move, factor in zip(moves, self._factors, strict=True)]
        parts = []
        for mode, factor in enumerate(self._factors):
            others = (k for k in range(len(moves)) if k != mode)
            mixed = sum(product_without(self._grams, mode, k) * crossed[k] for k in others)
            parts.append(moves[mode] @ self.of_modes[mode] + factor @ mixed)
        return np.vstack(parts)


class LeastSquares:
    """An `Objective`."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def __call__(self, point: Array) -> Local:
        return _Near(self._tensor, point)

    def pulls(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts."""
        factors = split(point, self._tensor.shape)
        data = self._tensor.mttkrp(factors, mode)
        return factors[mode] @ Gramian(factors).of_modes[mode] - data, data


class _Near(Local):
    def __init__(self, tensor: Tensor, point: Array) -> None:
        factors = split(point, tensor.shape)
        self._gramian, products = Gramian(factors), tensor.mttkrps(factors)
        energy, norm = self._gramian.squared_norm, tensor.squared_norm
        value = max((norm + energy) / 2 - inner(products[0], factors[0]), 0.0)
        spread = float(self._gramian.diagonal().ravel() @ np.square(point).ravel())
        rounding = 8 * sys.float_info.epsilon * (norm + spread)
        if (
            value < _CLOSE * (norm + spread)
            and (error := tensor.squared_error(factors)) is not None
        ):
            value, rounding = error / 2, rounding_of(error / 2, spread)
        gradient = self._gramian.pull() - np.vstack(products)
        super().__init__(value, gradient, self._gramian.diagonal(), energy, rounding)

    def product(self, direction: Array) -> Array:
        return self._gramian.product(direction)

    def inverse(self, ridge: Array, free: Flags | None) -> Inverse:
        if ridge.size * ridge.shape[1] > MOST_BLOCK_ENTRIES:
            return super().inverse(ridge, free)
        return block_inverse(self._gramian.row_blocks(), self.diagonal, ridge, free)
