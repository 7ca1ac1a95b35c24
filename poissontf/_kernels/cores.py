"""Products of a Tucker model's core and factors, which need no data.

A factor without columns stands for the identity matrix: its mode is not compressed, which the
manual calls "left whole". Its transpose and its Gram matrix are empty too, and mean the same.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels.kruskal import Array


def identity_factor(size: int) -> Array:
    """Return the empty factor that stands for the identity, for a mode that is not compressed."""
    return np.empty((size, 0))


def core_shape(factors: Sequence[Array]) -> tuple[int, ...]:
    """Return the shape of the core that goes with these factors."""
    return tuple(factor.shape[1] or len(factor) for factor in factors)


def as_three_way(array: Array, mode: int) -> Array:
    """Reshape an array to three axes: the modes before this one, the mode, and those after."""
    return array.reshape(math.prod(array.shape[:mode]), array.shape[mode], -1)


def unfolded(array: Array, mode: int) -> Array:
    """Return the mode's unfolding: a matrix with a row for each of its slices."""
    return as_three_way(array, mode).transpose(1, 0, 2).reshape(array.shape[mode], -1)


def broadcast_along(values: Array, mode: int, order: int) -> Array:
    """Reshape a vector so that its entries multiply the slices of a mode."""
    return values.reshape(-1, *[1] * (order - mode - 1))


def mode_product(array: Array, matrix: Array, mode: int) -> Array:
    """Multiply a tensor by a matrix along one mode. The matrix's columns replace that mode."""
    if not matrix.size:
        return array
    cells = as_three_way(array, mode)
    product: Array = cells[:, :, 0] @ matrix if cells.shape[2] == 1 else matrix.T @ cells
    return product.reshape(*array.shape[:mode], -1, *array.shape[mode + 1 :])


def multi_mode_product(array: Array, matrices: Sequence[Array], *left_out: int) -> Array:
    """Multiply a tensor by a matrix along each mode, except the modes `left_out`."""
    for mode in cheapest_order(matrices):
        if mode not in left_out:
            array = mode_product(array, matrices[mode], mode)
    return array


def cheapest_order(matrices: Sequence[Array]) -> list[int]:
    """The modes with a matrix, in the order in which their products cost least."""
    modes = [mode for mode, matrix in enumerate(matrices) if matrix.size]
    return sorted(modes, key=lambda k: 1 / len(matrices[k]) - 1 / matrices[k].shape[1])


def slice_products(left: Array, right: Array, mode: int) -> Array:
    """The inner products of each slice of `left` with each of `right`."""
    product: Array = unfolded(left, mode) @ unfolded(right, mode).T
    return product


def slice_sums(core: Array, mode: int) -> Array:
    """The sum of each slice of a mode."""
    sums: Array = as_three_way(core, mode).sum(axis=(0, 2))
    return sums


def tucker_to_dense(core: Array, factors: Sequence[Array]) -> Array:
    """All cells of the model."""
    return multi_mode_product(core, [factor.T for factor in factors])


def rescaled(
    core: Array, factors: Sequence[Array], sizes: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """The same model with each column divided by its size, unless that is 0."""
    columns = []
    for mode, (factor, size) in enumerate(zip(factors, sizes, strict=True)):
        if factor.size:
            core = core * broadcast_along(size, mode, core.ndim)
            factor = factor / np.where(size != 0, size, 1.0)
        columns.append(factor)
    return core, columns


def tucker_values(core: Array, factors: Sequence[Array], coords: Array) -> Array:
    """The model at each row of `coords`, in batches that fit the cache."""
    uncompressed = [mode for mode, factor in enumerate(factors) if not factor.size]
    others = [mode for mode, factor in enumerate(factors) if factor.size]
    core = np.ascontiguousarray(core.transpose(*uncompressed, *others))
    out = np.empty(len(coords))
    batch = max(1, (1 << 18) // math.prod(core.shape[len(uncompressed) :]))
    for start in range(0, len(coords), batch):
        cells = coords[start : start + batch]
        terms = core[tuple(cells[:, uncompressed].T)] if uncompressed else core[None]
        for mode in others:
            rows = factors[mode][cells[:, mode]]
            terms = terms.reshape(len(terms), rows.shape[1], -1)
            terms = rows @ terms[0] if len(terms) == 1 else (rows[:, None] @ terms)[:, 0]
        out[start : start + batch] = terms.ravel()
    return out
