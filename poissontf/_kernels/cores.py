"""Products of a Tucker model's core and factors, which need no data.

A factor without columns stands for the identity: its mode is left *whole*. So do its transpose
and its Gram matrix, which are empty too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels.kruskal import Array


def whole(size: int) -> Array:
    """The factor of a mode that is not compressed."""
    return np.empty((size, 0))


def core_shape(factors: Sequence[Array]) -> tuple[int, ...]:
    """That of the core which goes with these factors."""
    return tuple(factor.shape[1] or len(factor) for factor in factors)


def around(array: Array, mode: int) -> Array:
    """The array with three axes: the modes before this one, itself, and those after."""
    return array.reshape(math.prod(array.shape[:mode]), array.shape[mode], -1)


def unfolded(array: Array, mode: int) -> Array:
    """A row for each slice of the mode."""
    return around(array, mode).transpose(1, 0, 2).reshape(array.shape[mode], -1)


def along(values: Array, mode: int, order: int) -> Array:
    """A vector, shaped to multiply each slice of a mode."""
    return values.reshape(-1, *[1] * (order - mode - 1))


def times(array: Array, matrix: Array, mode: int) -> Array:
    """Contract a mode with the rows of a matrix, whose columns take its place."""
    if not matrix.size:
        return array
    cells = around(array, mode)
    product: Array = cells[:, :, 0] @ matrix if cells.shape[2] == 1 else matrix.T @ cells
    return product.reshape(*array.shape[:mode], -1, *array.shape[mode + 1 :])


def times_all(array: Array, matrices: Sequence[Array], *left_out: int) -> Array:
    """`times` in each other mode; first in those that shrink the array most."""
    for mode in by_shrinkage(matrices):
        array = array if mode in left_out else times(array, matrices[mode], mode)
    return array


def by_shrinkage(matrices: Sequence[Array]) -> list[int]:
    """The modes with a matrix, in the order in which their products cost least."""
    modes = [mode for mode, matrix in enumerate(matrices) if matrix.size]
    return sorted(modes, key=lambda k: 1 / len(matrices[k]) - 1 / matrices[k].shape[1])


def crossed(left: Array, right: Array, mode: int) -> Array:
    """The inner products of each slice of `left` with each of `right`."""
    product: Array = unfolded(left, mode) @ unfolded(right, mode).T
    return product


def slice_sums(core: Array, mode: int) -> Array:
    """The sum of each slice of a mode."""
    sums: Array = around(core, mode).sum(axis=(0, 2))
    return sums


def expanded(core: Array, factors: Sequence[Array]) -> Array:
    """All cells of the model."""
    return times_all(core, [factor.T for factor in factors])


def rescaled(
    core: Array, factors: Sequence[Array], sizes: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """The same model with each column divided by its size, unless that is 0."""
    columns = []
    for mode, (factor, size) in enumerate(zip(factors, sizes, strict=True)):
        if factor.size:
            core = core * along(size, mode, core.ndim)
            factor = factor / np.where(size != 0, size, 1.0)
        columns.append(factor)
    return core, columns


def core_values(core: Array, factors: Sequence[Array], coords: Array) -> Array:
    """The model at each row of `coords`, in batches that fit the cache."""
    kept = [mode for mode, factor in enumerate(factors) if not factor.size]
    others = [mode for mode, factor in enumerate(factors) if factor.size]
    core, out = np.ascontiguousarray(core.transpose(*kept, *others)), np.empty(len(coords))
    batch = max(1, (1 << 18) // math.prod(core.shape[len(kept) :]))
    for start in range(0, len(coords), batch):
        cells = coords[start : start + batch]
        terms = core[tuple(cells[:, kept].T)] if kept else core[None]
        for mode in others:
            rows = factors[mode][cells[:, mode]]
            terms = terms.reshape(len(terms), rows.shape[1], -1)
            terms = rows @ terms[0] if len(terms) == 1 else (rows[:, None] @ terms)[:, 0]
        out[start : start + batch] = terms.ravel()
    return out
