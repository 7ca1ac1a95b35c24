"""A start from sampled fibres: a fit of a small block, carried over to all labels.

This is where the sampled HALS of Phan's thesis ends, as its rows outside the block affect nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from poissontf._kernels import Array, Dense, Sparse, gram
from poissontf._solvers.common import Update
from poissontf._solvers.tucker.layout import Layout, Tucker
from poissontf._solvers.tucker.squares import mixing


def from_fibres(
    tensor: Dense | Sparse,
    bases: Sequence[Array],
    share: float,
    fit: Callable[[Dense | Sparse], Tucker],
    update: Update,
    rng: np.random.Generator,
) -> list[Array] | None:
    """The factors, or None if the block is empty. `fit` fits a block.

    Labels are drawn by their leverage in `bases`, so that a rare pattern is not missed.
    """
    chosen = [_drawn(basis, share, rng) for basis in bases]
    if (block := _part(tensor, chosen)) is None:
        return None
    core, small = fit(block)
    grams, factors = list(map(gram, small)), list(bases)
    for mode in Layout(bases).modes:
        rows = [np.arange(len(bases[k])) if k == mode else own for k, own in enumerate(chosen)]
        fibres, blank = _part(tensor, rows) or block, np.zeros_like(bases[mode])
        (projection,) = fibres.projections([*small[:mode], blank, *small[mode + 1 :]], [mode])
        factor = update(mixing(core, grams, mode), -projection.against(core), blank)
        factors[mode] = np.where(factor.any(axis=0), factor, np.abs(bases[mode]))
    return factors


def _drawn(basis: Array, share: float, rng: np.random.Generator) -> Array:
    size, rank = basis.shape
    if not rank:
        return np.arange(size)
    leverage = np.sum(basis * basis, axis=1) + 1e-9 / size
    count = min(size, max(2 * rank, math.ceil(share * size)))
    return np.sort(rng.choice(size, count, replace=False, p=leverage / leverage.sum()))


def _part(tensor: Dense | Sparse, chosen: Sequence[Array]) -> Dense | Sparse | None:
    if isinstance(tensor, Dense):
        cells = tensor.array[np.ix_(*chosen)]
        return Dense(cells, tensor.pool, tensor.scale) if cells.any() else None
    coords = np.empty_like(tensor.coords)
    for mode, rows in enumerate(chosen):
        places = np.full(tensor.shape[mode], -1)
        places[rows] = np.arange(len(rows))
        coords[:, mode] = places[tensor.coords[:, mode]]
    if not (kept := (coords >= 0).all(axis=1)).any():
        return None
    return Sparse(coords[kept], tensor.values[kept], list(map(len, chosen)), tensor.pool)
