"""CP with one factor for all modes. The point is that factor, with a row of weights below it."""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import Array, Tensor, gram
from poissontf._solvers.common import Inverse, Quadratic, TrustRegion, block_inverse
from poissontf._solvers.cp.objective import LeastSquares


def symmetric_start(tensor: Tensor, factor: Array, nonnegative: bool) -> Array:
    """The point with these columns and the best weights for them."""
    order = len(tensor.shape)
    if order == 2 and not (nonnegative or np.iscomplexobj(factor)):
        # Any basis serves a free fit of a matrix. Only eigenvectors tell the weights' signs.
        basis = np.linalg.qr(factor)[0]
        inside = basis.T @ tensor.mttkrp([basis, basis], 0)
        factor = np.hstack([basis @ np.linalg.eigh(inside + inside.T)[1], factor[:, len(inside) :]])
    units = factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-200)
    overlaps = np.sum(tensor.mttkrp([units.conj()] * order, 0) * units.conj(), axis=0)
    weights = np.linalg.lstsq(gram(units) ** order, overlaps, rcond=1e-6)[0]
    least = 1e-3 * np.sqrt(tensor.squared_norm)
    is_small = (weights if nonnegative else np.abs(weights)) < 1e-6 * least
    return np.vstack([units, np.where(is_small, least, weights)])


def symmetric_model(point: Array, order: int) -> tuple[Array, list[Array]]:
    """Weights and columns of length 1. Only a real model of even order has negative weights."""
    lengths = np.linalg.norm(point[:-1], axis=0)
    units = np.where(lengths > 0, point[:-1] / lengths, (len(point) - 1) ** -0.5)
    weights = point[-1] * lengths**order
    if np.iscomplexobj(point):
        units = units * np.exp(1j * np.angle(weights) / order)
        weights = np.abs(weights)
    elif order % 2:
        units, weights = units * np.where(weights < 0, -1, 1), np.abs(weights)
    else:
        units *= np.sign(units[np.abs(units).argmax(axis=0), range(len(weights))])
    heaviest = np.argsort(-np.abs(weights), kind="stable")
    return weights[heaviest], [units[:, heaviest]] * order


class SymmetricDescent(TrustRegion):
    """Gauss-Newton steps on the shared factor and the weights."""

    def __init__(self, tensor: Tensor, point: Array, nonnegative: bool) -> None:
        self._order, shape = len(tensor.shape), (tensor.shape[0], 1)
        super().__init__(
            lambda at: _SymmetricQuadratic(tensor, at), point, shape, nonnegative, tensor.pool, 50
        )

    def _balanced(self, point: Array) -> Array:
        lengths = np.linalg.norm(point[:-1], axis=0)
        lengths[lengths == 0] = 1.0
        return np.vstack([point[:-1] / lengths, point[-1] * lengths**self._order])


class _SymmetricQuadratic(Quadratic):
    """The chain rule through the free model whose first factor carries the weights."""

    def __init__(self, tensor: Tensor, point: Array) -> None:
        self._order = len(tensor.shape)
        self._factor = point[:-1]
        self._weights = point[-1]
        copies = [self._factor * self._weights] + [self._factor] * (self._order - 1)
        self._free = free = LeastSquares(tensor)(np.vstack(copies))
        overlaps, weights = gram(self._factor), self._weights
        of_rows = self._order * np.outer(weights.conj(), weights) * overlaps ** (self._order - 1)
        self._blocks = np.repeat([of_rows, overlaps**self._order], [len(self._factor), 1], axis=0)
        diagonal = self._blocks.diagonal(0, 1, 2).real
        super().__init__(
            free.value, self._to_shared(free.gradient), diagonal, free.energy, free.rounding
        )

    def product(self, direction: Array) -> Array:
        first = direction[:-1] * self._weights + self._factor * direction[-1]
        moves = np.vstack([first] + [direction[:-1]] * (self._order - 1))
        return self._to_shared(self._free.product(moves))

    def inverse(self, ridge: Array, free: Flags | None) -> Inverse:
        return block_inverse(self._blocks, self.diagonal, ridge, free)

    def _to_shared(self, stacked: Array) -> Array:
        first, *others = np.split(stacked, self._order)
        of_weights = np.sum(first * self._factor.conj(), axis=0)
        return np.vstack([first * self._weights.conj() + sum(others), of_weights])
