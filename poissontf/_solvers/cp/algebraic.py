"""A start from the eigenvectors of two combinations of slices, after Leurgans, Ross and Abel.

Without noise it is the model itself, so it has no local minima. Noise upsets it more than it does
a descent, which is why it is not the first start.
"""

from __future__ import annotations

import numpy as np

from poissontf._kernels import Array, unfolded


def by_eigenvectors(core: Array, rank: int, rng: np.random.Generator) -> list[Array] | None:
    """Factors without weights; None unless two modes of three or more have just `rank` slices."""
    if len(full := [mode for mode, size in enumerate(core.shape) if size == rank]) < 2:
        return None
    slices = np.moveaxis(core, full[:2], (0, 1)).reshape(rank, rank, -1)
    if slices.shape[2] < 2:
        return None
    first, second = np.moveaxis(slices @ rng.standard_normal((slices.shape[2], 2)), 2, 0)
    values, columns = np.linalg.eig(first @ np.linalg.pinv(second))
    if not np.iscomplexobj(core):  # Noise makes pairs of complex vectors out of close real ones.
        columns = np.where(values.imag < 0, columns.imag, columns.real)
    rests = np.linalg.pinv(columns) @ unfolded(core, full[0])
    found = [_rank_one(rest.reshape(np.delete(core.shape, full[0]))) for rest in rests]
    factors = [np.column_stack(each) for each in zip(*found, strict=True)]
    return [*factors[: full[0]], columns, *factors[full[0] :]]


def _rank_one(array: Array) -> list[Array]:
    columns = []
    while array.ndim > 1:
        left, sizes, right = np.linalg.svd(unfolded(array, 0), full_matrices=False)
        columns.append(left[:, 0])
        array = (sizes[0] * right[0]).reshape(array.shape[1:])
    return [*columns, array]
