"""Tensor times matrix (TTM): the data contracted with a Tucker model's factors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.cores import around, core_shape, times
from poissontf._kernels.jit import inline, kernel
from poissontf._kernels.kronecker import Rows, kronecker, rows_of
from poissontf._kernels.kruskal import Array
from poissontf._kernels.pool import Pool, Queue, next_task
from poissontf._kernels.simd import LANES, fma, load, store, total, zero
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.views import ModeView, Nonzeros, lines_of, nonzeros_of, padded

_CHUNK_CELLS = 1 << 18


def fibre_chunks(cells: Array) -> list[tuple[slice, slice, slice]]:
    """Cut an array that is `around` a mode into pieces of whole fibres."""
    before, size, after = cells.shape
    fibres = max(256, _CHUNK_CELLS // size)
    height, width = max(1, fibres // after), -(-after // -(-after // fibres))
    return [
        (slice(top, top + height), slice(None), slice(left, left + width))
        for top in range(0, before, height)
        for left in range(0, after, width)
    ]


def dense_times(array: Array, matrix: Array, mode: int, pool: Pool) -> Array:
    """`times` on the pool's threads, for an array of any numeric type."""
    cells, kind = around(array, mode), np.result_type(array, matrix, float)
    chunks, rank = fibre_chunks(cells), matrix.shape[1]
    product = np.empty((len(cells), rank, cells.shape[2]), kind)

    def multiply(number: int, _: int) -> None:
        product[chunks[number]] = times(cells[chunks[number]].astype(kind, copy=False), matrix, 1)

    pool.map(multiply, len(chunks), array.size * (rank + 8))
    return product.reshape(*array.shape[:mode], rank, *array.shape[mode + 1 :])


class SparseChain:
    """The contraction of a view's nonzeros with the other modes' factors, and its transpose.

    Neither has a larger intermediate than its result: a row for each label of the view's mode.
    """

    def __init__(self, view: ModeView, factors: Sequence[Floats], pool: Pool) -> None:
        self._view, self._pool, self._rows = view, pool, rows_of(view, factors, -1, pool)
        *slow, self._fast = self._ranks = np.delete(core_shape(factors), view.mode).tolist()
        self._slow, self._width = math.prod(slow), padded(self._fast)

    def contract(self, values: Floats | None = None) -> Floats:
        """The tensor times those factors; or that of other values, given in the view's order."""
        view = self._view if values is None else self._view.with_values(values)
        rows, pieces = (self._blank(count) for count in (view.n_rows, len(view.chunks)))
        self._run(view, rows, pieces, np.empty(0))
        np.add.at(rows, view.chunk_rows, pieces)
        cells = rows.reshape(view.n_rows, self._slow, -1)[:, :, : self._fast]
        return np.moveaxis(cells.reshape(view.n_rows, *self._ranks), 0, view.mode)

    def values(self, table: Floats) -> Floats:
        """At the view's nonzeros, the model whose core times its own factor is `table`."""
        view, out = self._view, np.empty(self._view.nnz)
        rows = self._blank(view.n_rows)
        cells = np.moveaxis(table, view.mode, 0).reshape(view.n_rows, self._slow, self._fast)
        rows.reshape(view.n_rows, self._slow, -1)[:, :, : self._fast] = cells
        self._run(view, rows, rows[view.chunk_rows], out)
        return out

    def _blank(self, count: int) -> Floats:
        return np.zeros((count, self._slow * self._width))

    def _run(self, view: ModeView, rows: Floats, pieces: Floats, out: Floats) -> None:
        work = view.nnz * (20.0 + rows.shape[1])
        inputs = view.nonzeros, view.blocks, view.chunks, self._rows
        self._pool.run(_chain_tasks, view.n_tasks, work, *inputs, rows, pieces, out)


@kernel
def _chain_tasks(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    blocks: Ints,
    chunks: Ints,
    factors: Rows,
    rows: Floats,
    pieces: Floats,
    out: Floats,
) -> None:
    """Adds to the rows if `out` is empty, and otherwise reads them."""
    row_ptr = nonzeros.row_ptr
    while True:
        task = next_task(queue)
        if task < 0:
            return
        start, stop, is_chunk = lines_of(task, blocks, chunks)
        for i in range(start, stop):
            first, last = nonzeros_of(i, is_chunk, chunks, row_ptr)
            line = span_from(pieces, i) if is_chunk else span_from(rows, i)
            _visit(nonzeros, factors, thread, first, last, line, out)


@inline
def _visit(
    nonzeros: Nonzeros, factors: Rows, thread: int, first: int, last: int, line: Span, out: Floats
) -> None:
    count, nothing = nonzeros.others.shape[1], zero(line)
    singles, doubles, results = span(nonzeros.singles), span(nonzeros.doubles), span(out)
    width = (factors.ranks[count - 1] + LANES - 1) & -LANES
    for k in range(first, last):
        others = span(nonzeros.others) + k * count
        slow, size = kronecker(factors, others, thread)
        fast = span_from(factors.stacked, others[count - 1])
        if out.size:
            summed = nothing
            for r in range(0, width, LANES):
                part = nothing
                for s in range(size):
                    part = fma(load(line, s * width + r), slow[s], part)
                summed = fma(part, load(fast, r), summed)
            results[k] = total(summed)
        else:
            value = singles[k] if nonzeros.singles.size else doubles[k]
            for r in range(0, width, LANES):
                scaled = load(fast, r) * value
                for s in range(size):
                    store(line, s * width + r, fma(scaled, slow[s], load(line, s * width + r)))
