"""Half the squared error of a Tucker model, and its Gauss-Newton curvature."""

from __future__ import annotations

import functools
import itertools
import sys
from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import (
    Array,
    Dense,
    Sparse,
    along,
    crossed,
    expanded,
    gram,
    times,
    times_all,
    unfolded,
)
from poissontf._solvers.common import (
    CLOSE,
    Figures,
    Inverse,
    Local,
    inner,
    matrix_inverse,
    rounding_of,
)
from poissontf._solvers.tucker.layout import Layout, joined
from sparse_io import chunks


def mixing(core: Array, grams: Sequence[Array], mode: int) -> Array:
    """The curvature of each row of a factor."""
    return crossed(times_all(core, grams, mode), core, mode)


def core_diagonal(core: Array, grams: Sequence[Array]) -> Array:
    """The curvature of each entry of the core."""
    parts = (along(c.diagonal(), mode, core.ndim) for mode, c in enumerate(grams) if c.size)
    return functools.reduce(np.multiply, parts, np.ones(core.shape))


class TuckerSquares(Local):
    """The objective at one point."""

    def __init__(self, tensor: Dense | Sparse, layout: Layout, point: Array) -> None:
        self._layout, self._point = layout, point
        core, factors = layout.split(point)
        self._grams = grams = list(map(gram, factors))
        gradients, diagonals = list(factors), list(factors)
        for projection in tensor.projections(factors, layout.modes):
            mode = projection.mode
            matrix = mixing(core, grams, mode)
            gradients[mode] = factors[mode] @ matrix - projection.against(core)
            diagonals[mode] = np.broadcast_to(matrix.diagonal(), factors[mode].shape)
        target, fitted = projection.core(factors[mode]), times_all(core, grams)
        energy, norm, diagonal = (
            inner(core, fitted),
            tensor.squared_norm,
            core_diagonal(core, grams),
        )
        value, spread = (
            max((norm + energy) / 2 - inner(core, target), 0.0),
            inner(core**2, diagonal),
        )
        rounding = 16 * sys.float_info.epsilon * (norm + spread)
        if value < CLOSE * (norm + spread) and isinstance(tensor, Dense):
            value = _squared_error(tensor, core, factors) / 2
            rounding = rounding_of(value, spread)
        parts = joined(fitted - target, gradients), joined(diagonal, diagonals)
        super().__init__(value, *parts, energy, rounding)

    def figures(self, nonnegative: bool) -> Figures:
        """The objective and the violation."""
        blocks = len(self._grams)
        return Figures(self.value, self.violation(self._point, blocks, nonnegative))

    def product(self, direction: Array) -> Array:
        product: Array = self.curvature @ direction
        return product

    def inverse(self, ridge: Array, free: Flags | None) -> Inverse:
        return matrix_inverse(self.curvature, ridge, free)

    @functools.cached_property
    def curvature(self) -> Array:
        """`JᵀJ`, block by block. It needs no data."""
        layout, grams = self._layout, self._grams
        (core, factors), places = layout.split(self._point), layout.places
        matrix = np.empty((layout.size, layout.size))

        def put(first: int, second: int, block: Array) -> None:
            place = matrix[places[first], places[second]]
            place[...] = block.reshape(place.shape)
            matrix[places[second], places[first]] = place.T.copy()

        squares = (c if c.size else np.eye(n) for c, n in zip(grams, core.shape, strict=True))
        put(-1, -1, functools.reduce(np.kron, squares))
        for n in layout.modes:
            a, others = factors[n], times_all(core, grams, n)
            put(n, n, np.kron(np.eye(len(a)), crossed(others, core, n)))
            block = np.einsum("ip,rc->irpc", a, unfolded(others, n))
            block = block.reshape(a.size, a.shape[1], *np.delete(core.shape, n))
            put(n, -1, np.moveaxis(block, 1, n + 1))
        for n, m in itertools.combinations(layout.modes, 2):
            pair = (np.moveaxis(g, (n, m), (0, 1)) for g in (core, times_all(core, grams, n, m)))
            left, right = (g.reshape(*g.shape[:2], -1) for g in pair)
            both = np.einsum("rqc,psc->prqs", left, right)
            put(n, m, times(times(both, factors[n].T, 0), factors[m].T, 2))
        return matrix


def _squared_error(tensor: Dense, core: Array, factors: Sequence[Array]) -> float:
    """Cell by cell, some slices at a time."""
    array, lead, rest = tensor.array, times(core, factors[0].T, 0), [np.empty(0), *factors[1:]]
    slabs = list(chunks(len(array), max(1, (1 << 17) * len(array) // array.size)))

    def part(number: int, _: int) -> float:
        cells = np.multiply(array[slabs[number]], tensor.scale, dtype=float)
        return inner(error := expanded(lead[slabs[number]], rest) - cells, error)

    return sum(tensor.pool.map(part, len(slabs), 20.0 * array.size))
