"""A Tucker model's Π: for each nonzero, the core contracted with the other modes' rows.

One of those modes is contracted beforehand, into a table with a line for each of its labels. That
divides the cost of a nonzero by that mode's rank.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.cores import core_shape, times
from poissontf._kernels.jit import inline, kernel, routine
from poissontf._kernels.kronecker import Rows, kronecker, rows_of
from poissontf._kernels.pool import Pool, Queue, next_task
from poissontf._kernels.simd import LANES, aligned_zeros, fma, lanes, load, store, zero
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.tiles import STRIDE, Source
from poissontf._kernels.views import ModeView, Nonzeros, lines_of, nonzeros_of, offsets, padded


class Through(NamedTuple):
    """What one mode's Π is made from."""

    factors: Rows
    table: Floats
    offset: int  # Where the table's mode starts among the stacked rows.
    columns: Floats  # For each thread, room for a column of Π.


def table_mode(factors: Sequence[Floats], nnz: int, *left_out: int) -> int:
    """The mode whose table makes a pass over the nonzeros cheapest."""
    shape = core_shape(factors)

    def cost(mode: int) -> float:
        """Relative to the core's size. Filling the table is slower than BLAS multiplies."""
        own = factors[mode]
        return (nnz + 8 * len(own)) / shape[mode] + len(own) / 4 * bool(own.size)

    modes = [mode for mode in range(len(shape)) if mode not in left_out]
    kept = [mode for mode in modes if not factors[mode].size]
    return min(kept if kept and max(shape[k] for k in kept) > 64 else modes, key=cost)


def through(view: ModeView, core: Floats, factors: Sequence[Floats], pool: Pool) -> Through:
    """Prepare the Π of the view's mode."""
    mode, tabled = view.mode, table_mode(factors, view.nnz, view.mode)
    if core.shape != core_shape(factors):  # The kernels have no bounds checks.
        raise ValueError(f"Expected a core of shape {core_shape(factors)}.")
    rows = rows_of(view, factors, tabled - (tabled > mode), pool)
    cells = times(np.moveaxis(core, (tabled, mode), (0, -1)), factors[tabled].T, 0)
    rank, width = core.shape[mode], padded(core.shape[mode])
    table = aligned_zeros((len(cells), math.prod(cells.shape[1:-1]), width))
    table[:, :, :rank] = cells.reshape(len(cells), -1, rank)
    offset, columns = int(offsets(view.shape)[tabled]), aligned_zeros((pool.threads, width + 16))
    return Through(rows, table.reshape(len(cells), -1), offset, columns)


def through_product(view: ModeView, core: Floats, factors: Sequence[Floats], pool: Pool) -> Floats:
    """The view's unfolding times Π transposed, which is to Tucker what the MTTKRP is to CP."""
    parts, rank = through(view, core, factors, pool), core.shape[view.mode]
    rows, pieces = (np.zeros((count, padded(rank))) for count in (view.n_rows, len(view.chunks)))
    work = view.nnz * (20.0 + parts.table.shape[1])
    inputs = view.nonzeros, view.blocks, view.chunks, parts
    pool.run(_product_tasks, view.n_tasks, work, *inputs, rows, pieces)
    np.add.at(rows, view.chunk_rows, pieces)
    return rows[:, :rank]


@inline
def _column(parts: Through, others: Span, thread: int, width: int) -> Span:
    slow, size = kronecker(parts.factors, others, thread)
    line = span_from(parts.table, others[parts.factors.apart] - parts.offset)
    column = span_from(parts.columns, thread)
    for r in range(0, width, LANES):
        summed = zero(line)
        for s in range(size):
            summed = fma(load(line, s * width + r), slow[s], summed)
        store(column, r, summed)
    return column


@routine
def fill_through(
    source: Source, parts: Through, thread: int, first: int, count: int, tile: Span
) -> None:
    """As `fill_tile`."""
    for j in range((count + lanes(tile) - 1) & -lanes(tile)):
        if j < count:
            _column(parts, source.others + (first + j) * source.n_others, thread, source.width)
        column = span_from(parts.columns, thread)
        for r in range(source.width):
            tile[r * STRIDE + j] = column[r]


@kernel
def _product_tasks(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    blocks: Ints,
    chunks: Ints,
    parts: Through,
    rows: Floats,
    pieces: Floats,
) -> None:
    row_ptr, count, width = nonzeros.row_ptr, nonzeros.others.shape[1], rows.shape[1]
    singles, doubles = span(nonzeros.singles), span(nonzeros.doubles)
    while True:
        task = next_task(queue)
        if task < 0:
            return
        start, stop, is_chunk = lines_of(task, blocks, chunks)
        for i in range(start, stop):
            first, last = nonzeros_of(i, is_chunk, chunks, row_ptr)
            out = span_from(pieces, i) if is_chunk else span_from(rows, i)
            for k in range(first, last):
                column = _column(parts, span(nonzeros.others) + k * count, thread, width)
                value = singles[k] if nonzeros.singles.size else doubles[k]
                for r in range(0, width, LANES):
                    store(out, r, fma(load(column, r), value, load(out, r)))
