"""The matricized tensor times Khatri-Rao product (MTTKRP) of a sparse tensor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import inline, kernel
from poissontf._kernels.pool import Pool, Queue, next_task
from poissontf._kernels.simd import LANES, fma, load, store, zero
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.views import ModeView, Nonzeros, stack


def mttkrp(view: ModeView, factors: Sequence[Floats], pool: Pool) -> Floats:
    """Multiply the view's unfolding by the other factors' Khatri-Rao product; (n_rows, rank)."""
    rank = factors[0].shape[-1]
    expected = [(size, rank) for size in view.shape]
    if [factor.shape for factor in factors] != expected:  # The kernel has no bounds checks.
        raise ValueError(f"Expected factors of shapes {expected}.")
    stacked = stack(factors)
    width = stacked.shape[1]
    rows, pieces = np.zeros((view.n_rows, width)), np.zeros((len(view.chunks), width))
    work = 4.0 * view.nnz * width
    inputs = (view.nonzeros, stacked, view.blocks, view.chunks)
    pool.run(_mttkrp_tasks, view.n_tasks, work, *inputs, rows, pieces)
    np.add.at(rows, view.chunk_rows, pieces)
    return np.ascontiguousarray(rows[:, :rank])


@kernel
def _mttkrp_tasks(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    stacked: Floats,
    blocks: Ints,
    chunks: Ints,
    rows: Floats,
    pieces: Floats,
) -> None:
    row_ptr = nonzeros.row_ptr
    while True:
        task = next_task(queue)
        if task < 0:
            return
        if task < len(chunks):
            _sum_range(nonzeros, stacked, chunks[task, 1], chunks[task, 2], span_from(pieces, task))
        else:
            for row in range(blocks[task - len(chunks), 0], blocks[task - len(chunks), 1]):
                _sum_range(nonzeros, stacked, row_ptr[row], row_ptr[row + 1], span_from(rows, row))


@inline
def _sum_range(nonzeros: Nonzeros, stacked: Floats, first: int, last: int, out: Span) -> None:
    """Three vectors of columns at a time, summed in registers. Any past the end repeat the last."""
    others, count, width = span(nonzeros.others), nonzeros.others.shape[1], stacked.shape[1]
    singles, doubles, nothing = span(nonzeros.singles), span(nonzeros.doubles), zero(out)
    for r in range(0, width, 3 * LANES):
        s, t = min(r + LANES, width - LANES), min(r + 2 * LANES, width - LANES)
        low = middle = high = nothing
        for k in range(first, last):
            a = b = c = nothing + (singles[k] if nonzeros.singles.size else doubles[k])
            for mode in range(count - 1):
                row = span_from(stacked, others[k * count + mode])
                a, b, c = a * load(row, r), b * load(row, s), c * load(row, t)
            row = span_from(stacked, others[k * count + count - 1])
            low, middle = fma(a, load(row, r), low), fma(b, load(row, s), middle)
            high = fma(c, load(row, t), high)
        store(out, r, low)
        store(out, s, middle)
        store(out, t, high)
