"""Tensor times matrix (TTM): the data contracted with a Tucker model's factors and core."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.cores import as_three_way, core_shape, mode_product
from poissontf._kernels.dense_tiles import even_size
from poissontf._kernels.jit import inline, kernel, routine
from poissontf._kernels.kruskal import Array
from poissontf._kernels.pi_tiles import STRIDE, TileSource
from poissontf._kernels.pool import Pool
from poissontf._kernels.queue import Queue, next_task
from poissontf._kernels.simd import LANES, aligned_zeros, fma, lanes, load, store, total, zero
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.views import ModeView, Nonzeros, nonzero_range, offsets, padded, task_range

_CHUNK_CELLS = 1 << 18


class KroneckerFactors(NamedTuple):
    """The factors of the modes other than a view's. The product leaves out the one at `skipped`."""

    stacked: Floats
    ranks: Ints
    skipped: int
    scratch: Floats  # Two buffers for each thread.


def kronecker_factors(
    view: ModeView, factors: Sequence[Floats], skipped: int, pool: Pool
) -> KroneckerFactors:
    """Stack the factors of the modes other than the view's, for `kronecker`.

    `skipped` is the position, among those modes, of one whose factor is not needed; or -1 for the
    last, whose factor is stacked all the same. An uncompressed mode gets an identity matrix.
    """
    if tuple(map(len, factors)) != view.shape:  # The kernels have no bounds checks.
        raise ValueError(f"Expected factors with {view.shape} rows.")
    others = [k for k in range(len(factors)) if k != view.mode]
    shape = core_shape(factors)
    used = [k for position, k in enumerate(others) if position != skipped]
    starts = offsets(view.shape)
    skipped %= len(others)
    stacked = aligned_zeros((starts[-1], padded(max((shape[k] for k in used), default=1))))
    for k in used:
        own = factors[k] if factors[k].size else np.eye(shape[k])
        stacked[starts[k] : starts[k + 1], : shape[k]] = own
    ranks = np.array([shape[k] for k in others])
    size = padded(math.prod(np.delete(ranks, skipped).tolist())) + 2 * LANES
    return KroneckerFactors(stacked, ranks, skipped, aligned_zeros((pool.threads, 2 * size + 64)))


@inline
def kronecker(factors: KroneckerFactors, others: Span, thread: int) -> tuple[Span, int]:
    """The product of the rows `others`, with the last mode's index fastest; and its length."""
    ranks, spare = span(factors.ranks), span_from(factors.scratch, thread)
    product = spare + (factors.scratch.shape[1] - 64) // 2
    size, is_first = 1, True
    if factors.ranks.size == 1:
        product[0] = 1.0
    other_buffer = product
    for k in range(factors.ranks.size):
        if k != factors.skipped:
            row, rank = span_from(factors.stacked, others[k]), ranks[k]
            if is_first:
                product, is_first = row, False
            else:
                for s in range(size):  # A row's padding is overwritten by the next.
                    for r in range(0, rank, LANES):
                        store(spare, s * rank + r, load(row, r) * product[s])
                product = spare
                spare, other_buffer = other_buffer, spare
            size *= rank
    return product, size


def fibre_chunks(cells: Array) -> list[tuple[slice, slice, slice]]:
    """Cut a three-way array into pieces, each with complete fibres of the middle axis."""
    before, size, after = cells.shape
    fibres = max(256, _CHUNK_CELLS // size)
    height = max(1, fibres // after)
    width = even_size(after, fibres)
    return [
        (slice(top, top + height), slice(None), slice(left, left + width))
        for top in range(0, before, height)
        for left in range(0, after, width)
    ]


def dense_ttm(array: Array, matrix: Array, mode: int, pool: Pool) -> Array:
    """`mode_product` on the pool's threads, for an array of any numeric type."""
    cells, kind = as_three_way(array, mode), np.result_type(array, matrix, float)
    chunks, rank = fibre_chunks(cells), matrix.shape[1]
    product = np.empty((len(cells), rank, cells.shape[2]), kind)

    def multiply(number: int, _: int) -> None:
        product[chunks[number]] = mode_product(
            cells[chunks[number]].astype(kind, copy=False), matrix, 1
        )

    pool.map(multiply, len(chunks), array.size * (rank + 8))
    return product.reshape(*array.shape[:mode], rank, *array.shape[mode + 1 :])


class SparseTTM:
    """The contraction of a view's nonzeros with the other modes' factors, and its transpose.

    Neither has a larger intermediate than its result: a row for each label of the view's mode.
    """

    def __init__(self, view: ModeView, factors: Sequence[Floats], pool: Pool) -> None:
        self._view, self._pool = view, pool
        self._rows = kronecker_factors(view, factors, -1, pool)
        self._ranks = np.delete(core_shape(factors), view.mode).tolist()
        # The last of the other modes runs along the vectors, and the rest make one slower index.
        self._slow, self._fast = math.prod(self._ranks[:-1]), self._ranks[-1]
        self._width = padded(self._fast)

    def contract(self, values: Floats | None = None) -> Floats:
        """Multiply the tensor by the factors; or other `values`, given in the view's order."""
        view = self._view if values is None else self._view.with_values(values)
        rows, pieces = (self._blank(count) for count in (view.n_rows, len(view.chunks)))
        self._run(view, rows, pieces, np.empty(0))
        np.add.at(rows, view.chunk_rows, pieces)
        cells = rows.reshape(view.n_rows, self._slow, -1)[:, :, : self._fast]
        return np.moveaxis(cells.reshape(view.n_rows, *self._ranks), 0, view.mode)

    def values(self, table: Floats) -> Floats:
        """Return a model's values at the nonzeros. `table` is its core times this mode's factor."""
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
        self._pool.run(_ttm_tasks, view.n_tasks, work, *inputs, rows, pieces, out)


@kernel
def _ttm_tasks(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    blocks: Ints,
    chunks: Ints,
    factors: KroneckerFactors,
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
        start, stop, is_chunk = task_range(task, blocks, chunks)
        for i in range(start, stop):
            first, last = nonzero_range(i, is_chunk, chunks, row_ptr)
            line = span_from(pieces, i) if is_chunk else span_from(rows, i)
            _ttm_range(nonzeros, factors, thread, first, last, line, out)


@inline
def _ttm_range(
    nonzeros: Nonzeros,
    factors: KroneckerFactors,
    thread: int,
    first: int,
    last: int,
    line: Span,
    out: Floats,
) -> None:
    count, zeros = nonzeros.others.shape[1], zero(line)
    singles, doubles, results = span(nonzeros.singles), span(nonzeros.doubles), span(out)
    width = (factors.ranks[count - 1] + LANES - 1) & -LANES
    for k in range(first, last):
        others = span(nonzeros.others) + k * count
        slow, size = kronecker(factors, others, thread)
        fast = span_from(factors.stacked, others[count - 1])
        if out.size:
            summed = zeros
            for r in range(0, width, LANES):
                part = zeros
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


class TuckerPi(NamedTuple):
    """What the Π of one mode of a Tucker model is made from.

    Π has a column for each nonzero: the core, contracted with the other modes' rows. One of those
    modes is contracted beforehand, into a table with a line for each of its labels. That divides
    the cost of a nonzero by that mode's rank.
    """

    factors: KroneckerFactors
    table: Floats
    offset: int  # Where the table's mode starts among the stacked rows.
    columns: Floats  # For each thread, room for a column of Π.


def table_mode(factors: Sequence[Floats], nnz: int, *left_out: int) -> int:
    """The mode whose table makes a pass over the nonzeros cheapest."""
    shape = core_shape(factors)

    def cost(mode: int) -> float:
        """Relative to the core's size. Filling the table is slower than BLAS multiplies."""
        n_labels = len(factors[mode])
        product = n_labels / 4 if factors[mode].size else 0.0
        return (nnz + 8 * n_labels) / shape[mode] + product

    modes = [mode for mode in range(len(shape)) if mode not in left_out]
    uncompressed = [mode for mode in modes if not factors[mode].size]
    has_long_one = any(shape[mode] > 64 for mode in uncompressed)
    return min(uncompressed if has_long_one else modes, key=cost)


def prepare_tucker_pi(
    view: ModeView, core: Floats, factors: Sequence[Floats], pool: Pool
) -> TuckerPi:
    """Prepare the Π of the view's mode."""
    mode, tabled = view.mode, table_mode(factors, view.nnz, view.mode)
    if core.shape != core_shape(factors):  # The kernels have no bounds checks.
        raise ValueError(f"Expected a core of shape {core_shape(factors)}.")
    position_among_others = tabled - 1 if tabled > mode else tabled
    rows = kronecker_factors(view, factors, position_among_others, pool)
    cells = mode_product(np.moveaxis(core, (tabled, mode), (0, -1)), factors[tabled].T, 0)
    rank, width = core.shape[mode], padded(core.shape[mode])
    table = aligned_zeros((len(cells), math.prod(cells.shape[1:-1]), width))
    table[:, :, :rank] = cells.reshape(len(cells), -1, rank)
    offset = int(offsets(view.shape)[tabled])
    columns = aligned_zeros((pool.threads, width + 16))
    return TuckerPi(rows, table.reshape(len(cells), -1), offset, columns)


def tucker_mttkrp(view: ModeView, core: Floats, factors: Sequence[Floats], pool: Pool) -> Floats:
    """The view's unfolding times Π transposed, which is to Tucker what the MTTKRP is to CP."""
    pi, rank = prepare_tucker_pi(view, core, factors, pool), core.shape[view.mode]
    rows, pieces = (np.zeros((count, padded(rank))) for count in (view.n_rows, len(view.chunks)))
    work = view.nnz * (20.0 + pi.table.shape[1])
    inputs = view.nonzeros, view.blocks, view.chunks, pi
    pool.run(_tucker_mttkrp_tasks, view.n_tasks, work, *inputs, rows, pieces)
    np.add.at(rows, view.chunk_rows, pieces)
    return rows[:, :rank]


@inline
def _pi_column(pi: TuckerPi, others: Span, thread: int, width: int) -> Span:
    slow, size = kronecker(pi.factors, others, thread)
    line = span_from(pi.table, others[pi.factors.skipped] - pi.offset)
    column = span_from(pi.columns, thread)
    for r in range(0, width, LANES):
        summed = zero(line)
        for s in range(size):
            summed = fma(load(line, s * width + r), slow[s], summed)
        store(column, r, summed)
    return column


@routine
def fill_tucker_tile(
    source: TileSource, pi: TuckerPi, thread: int, first: int, count: int, tile: Span
) -> None:
    """Write the columns of Π for `count` nonzeros, as `fill_tile` does for a CP model."""
    for j in range((count + lanes(tile) - 1) & -lanes(tile)):
        if j < count:
            _pi_column(pi, source.others + (first + j) * source.n_others, thread, source.width)
        column = span_from(pi.columns, thread)
        for r in range(source.width):
            tile[r * STRIDE + j] = column[r]


@kernel
def _tucker_mttkrp_tasks(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    blocks: Ints,
    chunks: Ints,
    pi: TuckerPi,
    rows: Floats,
    pieces: Floats,
) -> None:
    row_ptr, count, width = nonzeros.row_ptr, nonzeros.others.shape[1], rows.shape[1]
    singles, doubles = span(nonzeros.singles), span(nonzeros.doubles)
    while True:
        task = next_task(queue)
        if task < 0:
            return
        start, stop, is_chunk = task_range(task, blocks, chunks)
        for i in range(start, stop):
            first, last = nonzero_range(i, is_chunk, chunks, row_ptr)
            out = span_from(pieces, i) if is_chunk else span_from(rows, i)
            for k in range(first, last):
                column = _pi_column(pi, span(nonzeros.others) + k * count, thread, width)
                value = singles[k] if nonzeros.singles.size else doubles[k]
                for r in range(0, width, LANES):
                    store(out, r, fma(load(column, r), value, load(out, r)))
