"""The matricized tensor times Khatri-Rao product (MTTKRP) of a sparse tensor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf.kernels.jit import kernel, routine
from poissontf.kernels.pool import Pool, Queue, next_task
from poissontf.kernels.simd import aligned_zeros
from poissontf.kernels.spans import Span, span, span_from
from poissontf.kernels.tiles import (
    STRIDE,
    TILE,
    Source,
    add_product,
    fill_tile,
    fill_values,
    open_source,
)
from poissontf.kernels.views import Floats, Ints, ModeView, Nonzeros, stack


def mttkrp(view: ModeView, factors: Sequence[Floats], pool: Pool) -> Floats:
    """Multiply the view's unfolding by the other factors' Khatri-Rao product; (n_rows, rank)."""
    rank = factors[0].shape[-1]
    expected = [(size, rank) for size in view.shape]
    if [factor.shape for factor in factors] != expected:  # The kernel has no bounds checks.
        raise ValueError(f"Expected factors of shapes {expected}.")
    stacked = stack(factors)
    width = stacked.shape[1]
    rows, pieces = np.zeros((view.n_rows, width)), np.zeros((len(view.chunks), width))
    tiles = aligned_zeros((pool.threads, (width + 1) * STRIDE))
    starts = aligned_zeros((pool.threads, len(factors) * TILE), np.int64)
    tasks, work = len(view.blocks) + len(view.chunks), 4.0 * view.nnz * width
    inputs = (view.nonzeros, stacked, np.ones(width), view.blocks, view.chunks)
    pool.run(_mttkrp_tasks, tasks, work, *inputs, starts, tiles, rows, pieces)
    np.add.at(rows, view.heavy[view.chunks[:, 0]], pieces)
    return np.ascontiguousarray(rows[:, :rank])


@kernel
def _mttkrp_tasks(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    stacked: Floats,
    scale: Floats,
    blocks: Ints,
    chunks: Ints,
    starts: Ints,
    tiles: Floats,
    rows: Floats,
    pieces: Floats,
) -> None:
    source = open_source(nonzeros, stacked, span(scale), span_from(starts, thread))
    tile, row_ptr = span_from(tiles, thread), nonzeros.row_ptr
    while True:
        task = next_task(queue)
        if task < 0:
            return
        if task < len(chunks):
            _add_range(source, chunks[task, 1], chunks[task, 2], tile, span_from(pieces, task))
        else:
            for row in range(blocks[task - len(chunks), 0], blocks[task - len(chunks), 1]):
                _add_range(source, row_ptr[row], row_ptr[row + 1], tile, span_from(rows, row))


@routine
def _add_range(source: Source, first: int, last: int, tile: Span, out: Span) -> None:
    values = tile + source.width * STRIDE
    for start in range(first, last, TILE):
        count = min(TILE, last - start)
        fill_tile(source, start, count, tile)
        fill_values(source, start, count, 1.0, np.inf, values)
        add_product(tile, count, source.width, values, out)
