"""Gram matrices on the fit's own threads.

BLAS would start threads of its own, which take many times as long when a core is busy.
"""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import kernel
from poissontf._kernels.pool import Pool, Queue, next_task, stopping
from poissontf._kernels.simd import aligned_zeros
from poissontf._kernels.spans import span, span_from
from poissontf._kernels.subnormals import flush_subnormals, restore
from poissontf._kernels.tiles import STRIDE, TILE, add_gram
from poissontf._kernels.views import Singles, padded

_TASKS, _SHORTEST_TASK = 8, 16 * TILE


def rough_gram(matrix: Singles, pool: Pool) -> Floats:
    """`matrix.T @ matrix` to single precision. Fastest for a matrix in Fortran order."""
    length, n = matrix.shape
    columns, width = np.ascontiguousarray(matrix.T, np.float32), padded(n)
    used, share = np.arange(n), max(_SHORTEST_TASK, -(-length // _TASKS))
    sums = aligned_zeros((-(-length // share), width * width))
    tiles = aligned_zeros((pool.threads, (2 * width + 1) * STRIDE), np.float32)
    pool.run(_add_grams, len(sums), length * n * n / 2, columns, used, share, tiles, sums)
    lower = sums.sum(axis=0).reshape(width, width)[:n, :n]
    gram: Floats = np.where(used[:, None] < used, lower.T, lower)
    return gram


@kernel
def _add_grams(
    queue: Queue,
    thread: int,
    columns: Singles,
    used: Ints,
    share: int,
    tiles: Singles,
    sums: Floats,
) -> None:
    (n, length), state = columns.shape, flush_subnormals()
    weights = span_from(tiles, thread)
    tile, work = weights + STRIDE, weights + (n + 1) * STRIDE
    while True:
        task = next_task(queue)
        if task < 0:
            break
        first, last = task * share, min((task + 1) * share, length)
        while first < last and not stopping(queue):
            count = min(TILE, last - first)
            for j in range(TILE):
                weights[j] = 1.0 if j < count else 0.0
            for k in range(n):
                column = span_from(columns, k) + first
                for j in range(count):
                    tile[k * STRIDE + j] = column[j]
            add_gram(tile, count, weights, span(used), n, work, span_from(sums, task))
            first += count
    restore(state)
