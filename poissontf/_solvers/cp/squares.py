"""Half the squared error of a CP model, real or complex."""

from __future__ import annotations

import sys

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import Array, Tensor
from poissontf._solvers.common import CLOSE, Inverse, Local, inner, rounding_of, split
from poissontf._solvers.cp.gramian import Gramian


class LeastSquares:
    """An `Objective`. With `is_exact` its steps are solved exactly, and not by iteration."""

    def __init__(self, tensor: Tensor, is_exact: bool = False) -> None:
        self._tensor, self._is_exact = tensor, is_exact

    def __call__(self, point: Array) -> Local:
        return _Near(self._tensor, point, self._is_exact)

    def pulls(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts, if all are real."""
        factors = split(point, self._tensor.shape)
        data = self._tensor.mttkrp(factors, mode)
        return factors[mode] @ Gramian(factors).of_modes[mode] - data, data


class _Near(Local):
    def __init__(self, tensor: Tensor, point: Array, is_exact: bool) -> None:
        factors, products = (
            split(point, tensor.shape),
            tensor.mttkrps(split(point.conj(), tensor.shape)),
        )
        self._gramian = gramian = Gramian(factors)
        self._is_exact = is_exact
        energy, norm, diagonal = gramian.squared_norm, tensor.squared_norm, gramian.diagonal()
        value = max((norm + energy) / 2 - inner(products[0], factors[0]), 0.0)
        spread = inner(point, diagonal * point) / len(factors)  # Above `energy` if terms cancel.
        rounding = 16 * sys.float_info.epsilon * (norm + spread)
        if value < CLOSE * (norm + spread) and (error := tensor.squared_error(factors)) is not None:
            value, rounding = error / 2, rounding_of(error / 2, spread)
        super().__init__(value, gramian.pull() - np.vstack(products), diagonal, energy, rounding)

    def product(self, direction: Array) -> Array:
        return self._gramian.product(direction)

    def bend(self, direction: Array) -> Array | None:
        """It takes a second solve, which pays only if the first has left a factorisation."""
        return self._gramian.bend(direction) if self._is_exact else None

    def inverse(self, ridge: Array, free: Flags | None) -> Inverse:
        gramian = self._gramian
        return (gramian.exact_inverse if self._is_exact else gramian.rough_inverse)(ridge, free)
