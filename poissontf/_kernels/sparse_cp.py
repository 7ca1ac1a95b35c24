"""A CP model at a sparse tensor's nonzeros: the MTTKRP, the model's values, and their shares.

The MTTKRP is the matricized tensor times Khatri-Rao product.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import inline, kernel
from poissontf._kernels.pool import Pool, Queue, next_task
from poissontf._kernels.simd import LANES, fma, load, store, total, zero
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

_BATCH_ITEMS, _TASK_CELLS = 1 << 16, 1 << 13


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
    inputs = (
        read_only(coords, np.int64),
        offsets(list(map(len, factors))),
        stacked,
        stack(direction),
    )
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
    n_cells, order = coords.shape
    zeros = zero(span(stacked))
    while True:
        task = next_task(queue)
        if task < 0:
            return
        for cell in range(task * _TASK_CELLS, min((task + 1) * _TASK_CELLS, n_cells)):
            value = change = zeros
            for r in range(0, stacked.shape[1], LANES):
                product, tangent = zeros + 1.0, zeros
                for mode in range(order):
                    row = starts[mode] + coords[cell, mode]
                    entries = load(span_from(stacked, row), r)
                    tangent = fma(tangent, entries, product * load(span_from(direction, row), r))
                    product = product * entries
                value, change = value + product, change + tangent
            values[0, cell], values[1, cell] = total(value), total(change)


def attribute(factors: Sequence[Floats], coords: Ints, values: Floats, pool: Pool) -> list[Floats]:
    """Split each cell's count among the components, in proportion to their rates there.

    Returns a (labels, rank) array of events for each mode. Rates must be positive.
    """
    stacked, starts = stack(factors), offsets([len(factor) for factor in factors])
    out = np.zeros((len(stacked) + 1, stacked.shape[1]))  # The last row is the kernel's scratch.
    rows = np.ascontiguousarray(coords + starts[:-1])
    pool.call(_attribute, stacked, rows, np.array(values), out)
    return np.split(out[:-1, : factors[0].shape[1]], starts[1:-1])


@kernel
def _attribute(stacked: Floats, rows: Ints, values: Floats, out: Floats) -> None:
    scratch, width = len(stacked), stacked.shape[1]
    for cell in range(len(rows)):
        for r in range(width):
            out[scratch, r] = 1.0
        for mode in range(rows.shape[1]):
            for r in range(width):
                out[scratch, r] *= stacked[rows[cell, mode], r]
        rate = 0.0
        for r in range(width):
            rate += out[scratch, r]
        for mode in range(rows.shape[1]):
            for r in range(width):
                out[rows[cell, mode], r] += out[scratch, r] * (values[cell] / rate)
