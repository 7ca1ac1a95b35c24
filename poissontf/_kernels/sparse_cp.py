"""A CP model at a sparse tensor's nonzeros: the MTTKRP, the model's values, and their shares.

The MTTKRP is the matricized tensor times Khatri-Rao product.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import inline, kernel
from poissontf._kernels.pool import Pool
from poissontf._kernels.prefetching import prefetch
from poissontf._kernels.queue import Queue, next_task
from poissontf._kernels.simd import LANES, aligned_zeros, fma, load, store, total, zero
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.views import (
    ModeView,
    Nonzeros,
    nonzero_range,
    offsets,
    read_only,
    stack,
    task_range,
)

_BATCH_ITEMS = 1 << 16
_LOOK_AHEAD = 16  # Cells.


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
        start, stop, is_chunk = task_range(task, blocks, chunks)
        for i in range(start, stop):
            first, last = nonzero_range(i, is_chunk, chunks, row_ptr)
            out = span_from(pieces, i) if is_chunk else span_from(rows, i)
            _sum_range(nonzeros, stacked, first, last, out)


@inline
def _sum_range(nonzeros: Nonzeros, stacked: Floats, first: int, last: int, out: Span) -> None:
    """Three vectors of columns at a time, summed in registers. Any past the end repeat the last."""
    others = span(nonzeros.others)
    count = nonzeros.others.shape[1]
    width = stacked.shape[1]
    singles, doubles, zeros = span(nonzeros.singles), span(nonzeros.doubles), zero(out)
    for r in range(0, width, 3 * LANES):
        s, t = min(r + LANES, width - LANES), min(r + 2 * LANES, width - LANES)
        low = middle = high = zeros
        for k in range(first, last):
            a = b = c = zeros + (singles[k] if nonzeros.singles.size else doubles[k])
            for mode in range(count - 1):
                row = span_from(stacked, others[k * count + mode])
                a, b, c = a * load(row, r), b * load(row, s), c * load(row, t)
            row = span_from(stacked, others[k * count + count - 1])
            low, middle = fma(a, load(row, r), low), fma(b, load(row, s), middle)
            high = fma(c, load(row, t), high)
        store(out, r, low)
        store(out, s, middle)
        store(out, t, high)


def model_values(weights: Floats, factors: Sequence[Floats], coords: Ints) -> Floats:
    """The model's mean at each row of `coords`, in batches that fit the cache."""
    out = np.empty(len(coords), np.result_type(weights, *factors))
    batch = max(1, _BATCH_ITEMS // len(weights))
    for start in range(0, len(coords), batch):
        cells = coords[start : start + batch]
        terms = weights * factors[0].take(cells[:, 0], axis=0)
        for mode in range(1, len(factors)):
            terms *= factors[mode].take(cells[:, mode], axis=0)
        terms.sum(axis=1, out=out[start : start + batch])
    return out


def attribute(factors: Sequence[Floats], coords: Ints, values: Floats, pool: Pool) -> list[Floats]:
    """Split each cell's count among the components, in proportion to their rates there.

    Returns a (labels, rank) array of events for each mode. Rates must be positive.
    """
    stacked, starts = stack(factors), offsets([len(factor) for factor in factors])
    out = aligned_zeros(stacked.shape)
    inputs = stacked, read_only(coords, np.int64), starts, read_only(values, np.float64)
    pool.call(_attribute, *inputs, np.zeros(stacked.shape[1]), out)
    return np.split(out[:, : factors[0].shape[1]], starts[1:-1])


@kernel
def _attribute(
    stacked: Floats, coords: Ints, starts: Ints, values: Floats, scratch: Floats, out: Floats
) -> None:
    (n_cells, order), width, terms = coords.shape, stacked.shape[1], span(scratch)
    for cell in range(n_cells):
        for mode in range(order):
            row = starts[mode] + coords[min(cell + _LOOK_AHEAD, n_cells - 1), mode]
            prefetch(span(stacked), row * width)
            prefetch(span(out), row * width)
        rate = zero(terms)
        for r in range(0, width, LANES):
            term = zero(terms) + 1.0
            for mode in range(order):
                term = term * load(span_from(stacked, starts[mode] + coords[cell, mode]), r)
            store(terms, r, term)
            rate = rate + term
        share = values[cell] / total(rate)
        for mode in range(order):
            sums = span_from(out, starts[mode] + coords[cell, mode])
            for r in range(0, width, LANES):
                store(sums, r, fma(load(terms, r), share, load(sums, r)))
