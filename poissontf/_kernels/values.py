"""A CP model's values at given cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import kernel
from poissontf._kernels.pool import Pool, Queue, next_task
from poissontf._kernels.simd import LANES, fma, load, total, zero
from poissontf._kernels.spans import span, span_from
from poissontf._kernels.views import frozen, offsets, stack

_BATCH_ITEMS, _TASK_CELLS = 1 << 16, 1 << 13


def model_values(weights: Floats, factors: Sequence[Floats], coords: Ints) -> Floats:
    """The model's mean at each row of `coords`, in batches that fit the cache."""
    out = np.empty(len(coords), np.result_type(weights, *factors))
    batch = max(1, _BATCH_ITEMS // len(weights))
    for start in range(0, len(coords), batch):
        cells = coords[start : start + batch]
        terms = weights * factors[0][cells[:, 0]]
        for mode in range(1, len(factors)):
            terms *= factors[mode][cells[:, mode]]
        terms.sum(axis=1, out=out[start : start + batch])
    return out


def tangent_values(
    factors: Sequence[Floats], direction: Sequence[Floats], coords: Ints, pool: Pool
) -> tuple[Floats, Floats]:
    """The model at each row of `coords`, and its derivative as the factors go along `direction`."""
    stacked, values = stack(factors), np.empty((2, len(coords)))
    inputs = frozen(coords, np.int64), offsets(list(map(len, factors))), stacked, stack(direction)
    work = 3.0 * coords.size * stacked.shape[1]
    pool.run(_tangent_tasks, -(-len(coords) // _TASK_CELLS), work, *inputs, values)
    return values[0], values[1]


@kernel
def _tangent_tasks(
    queue: Queue,
    thread: int,
    coords: Ints,
    starts: Ints,
    stacked: Floats,
    direction: Floats,
    values: Floats,
) -> None:
    (n_cells, order), nothing = coords.shape, zero(span(stacked))
    while True:
        task = next_task(queue)
        if task < 0:
            return
        for cell in range(task * _TASK_CELLS, min((task + 1) * _TASK_CELLS, n_cells)):
            value = change = nothing
            for r in range(0, stacked.shape[1], LANES):
                product, tangent = nothing + 1.0, nothing
                for mode in range(order):
                    row = starts[mode] + coords[cell, mode]
                    entries = load(span_from(stacked, row), r)
                    tangent = fma(tangent, entries, product * load(span_from(direction, row), r))
                    product = product * entries
                value, change = value + product, change + tangent
            values[0, cell], values[1, cell] = total(value), total(change)
