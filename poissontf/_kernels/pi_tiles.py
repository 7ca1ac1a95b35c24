"""A row's columns of Π, built a tile at a time, and the products that solvers take of them.

Π is the transposed Khatri-Rao product of the other modes' factors: it has a column for each
nonzero. A *tile* holds up to `TILE` of them as `tile[component * STRIDE + nonzero]`, small
enough to stay in the first cache. With nonzeros along the vector lanes, no lane idles at a low
rank, and a component that is zero costs nothing. Everything here works on singles or doubles.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._kernels.blocks import repeated, store_columns, times_rows
from poissontf._kernels.jit import inline, kernel, routine
from poissontf._kernels.pool import Pool
from poissontf._kernels.prefetching import prefetch
from poissontf._kernels.queue import Queue, next_task, should_stop
from poissontf._kernels.simd import (
    LANES,
    aligned_zeros,
    flush_subnormals,
    fma,
    lanes,
    load,
    load_some,
    restore_subnormals,
    store,
    totals,
    where_below,
    zero,
)
from poissontf._kernels.spans import Span, span, span_from, wide
from poissontf._kernels.views import Nonzeros, Singles, padded

TILE = 128
STRIDE = TILE + 16  # Not a power of two, which would put all components in the same cache sets.

_CACHED_ENTRIES = 1 << 21
_LOOK_AHEAD = 32  # Nonzeros.
_GRAM_TASKS, _SHORTEST_GRAM_TASK = 8, 16 * TILE


class TileSource(NamedTuple):
    """What tiles are made from. Component `r` of every column is multiplied by `scale[r]`."""

    others: Span
    n_others: int
    singles: Span
    doubles: Span
    has_singles: bool
    stacked: Span
    width: int
    scale: Span
    end: int  # Of the mode's nonzeros.
    spare: Span  # Workspace for `n_others * TILE` indices.
    prefetch_end: int  # In `others`; 0 if the factors fit the cache.


@inline
def tile_source(
    nonzeros: Nonzeros, end: int, stacked: npt.NDArray[Any], scale: Span, spare: Span
) -> TileSource:
    """Join a mode's nonzeros, which lie before `end`, to the stacked factors."""
    return TileSource(
        span(nonzeros.others),
        nonzeros.others.shape[1],
        span(nonzeros.singles),
        span(nonzeros.doubles),
        nonzeros.singles.size > 0,
        span(stacked),
        stacked.shape[1],
        scale,
        end,
        spare,
        nonzeros.others.size if stacked.size > _CACHED_ENTRIES else 0,
    )


@inline
def round_to_lanes(count: int) -> int:
    """`count` rounded up to whole vectors of doubles."""
    return (count + LANES - 1) & -LANES


@inline
def fill_values(
    source: TileSource, first: int, count: int, scale: float, cap: float, out: Span
) -> None:
    """Write `count` values times `scale`, cut to `cap`, and zeros up to a whole vector."""
    j = 0
    while j < count:
        if source.has_singles:
            prefetch(source.singles, first + j + 2 * TILE)
            values = load_some(source.singles, first + j, count - j, out) * scale
        else:
            values = load_some(source.doubles, first + j, count - j, out) * scale
        store(out, j, where_below(values, cap, values, cap))
        j += lanes(out)


@routine
def _prefetch_rows(source: TileSource, first: int, count: int) -> None:
    """Ask for both ends of the factors' rows that some later nonzeros need, if they are many."""
    n, width, first = source.n_others, source.width, first + _LOOK_AHEAD
    for k in range(first * n, min((first + count) * n, source.prefetch_end)):
        prefetch(source.stacked, source.others[k] * width)
        prefetch(source.stacked, source.others[k] * width + width - 1)


@routine
def fill_tile(source: TileSource, first: int, count: int, tile: Span) -> None:
    """Write the columns of `count` nonzeros, and of the next ones up to a whole vector."""
    n, width, step = source.n_others, source.width, lanes(tile)
    j = 0
    while j < count:
        indices, left = source.others + (first + j) * n, source.end - first - j
        if left < step:  # The last nonzero stands in for those beyond it.
            for k in range(step * n):
                source.spare[k] = indices[k] if k < left * n else source.spare[k - n]
            indices = source.spare
        for k in range(n):
            prefetch(indices, 2 * TILE * n + k * step)
        if source.prefetch_end:
            _prefetch_rows(source, first + j, step)
        r = 0
        while r + step <= width:
            block = repeated(load(wide(source.scale), r), tile)
            for k in range(n):
                block = times_rows(block, source.stacked + r, width, indices + k, n)
            store_columns(tile + (r * STRIDE + j), STRIDE, block)
            r += step
        if r < width:
            narrow = repeated(load(source.scale, r), tile)
            for k in range(n):
                narrow = times_rows(narrow, source.stacked + r, width, indices + k, n)
            store_columns(tile + (r * STRIDE + j), STRIDE, narrow)
        j += step


@routine
def weighted_sum(tile: Span, count: int, weights: Span, used: Span, n_used: int, out: Span) -> None:
    """`out = weights @ tile`, where only the components listed in `used` have weight."""
    j, step = 0, lanes(tile)
    while j + 3 * step < count:
        s0 = s1 = s2 = s3 = zero(tile)
        for k in range(n_used):
            line, weight = tile + (used[k] * STRIDE + j), weights[used[k]]
            s0 = fma(load(line, 0), weight, s0)
            s1 = fma(load(line, step), weight, s1)
            s2 = fma(load(line, 2 * step), weight, s2)
            s3 = fma(load(line, 3 * step), weight, s3)
        store(out, j, s0)
        store(out, j + step, s1)
        store(out, j + 2 * step, s2)
        store(out, j + 3 * step, s3)
        j += 4 * step
    while j < count:
        s0 = s1 = zero(tile)  # They take turns, as each addition waits for the last.
        for k in range(n_used):
            s0, s1 = s1, fma(load(tile, used[k] * STRIDE + j), weights[used[k]], s0)
        store(out, j, s0 + s1)
        j += step


@routine
def add_product(tile: Span, count: int, rank: int, weights: Span, out: Span) -> None:
    """`out += tile @ weights`. The weights are zero from `count` up to a whole vector."""
    for r in range(0, rank, 4):
        line = tile + r * STRIDE
        s0 = s1 = s2 = s3 = zero(tile)
        j = 0
        while j < count:
            weight = load(weights, j)
            s0 = fma(load(line, j), weight, s0)
            s1 = fma(load(line, STRIDE + j), weight, s1)
            s2 = fma(load(line, 2 * STRIDE + j), weight, s2)
            s3 = fma(load(line, 3 * STRIDE + j), weight, s3)
            j += lanes(tile)
        store(out, r, load(out, r) + totals(s0, s1, s2, s3))


@routine
def add_gram(
    tile: Span, count: int, weights: Span, used: Span, n_used: int, work: Span, out: Span
) -> None:
    """Add to the lower triangle of `out` the Gram matrix of `tile[used] * weights`.

    `out` has rows of `round_to_lanes(n_used)`, and `work` is a spare tile.
    """
    step = lanes(tile)
    for k in range(n_used):
        line, scaled = tile + used[k] * STRIDE, work + k * STRIDE
        j = 0
        while j < count:
            store(scaled, j, load(line, j) * load(weights, j))
            j += step
    stride = round_to_lanes(n_used)
    for i in range(0, n_used, 2):
        left = work + i * STRIDE
        for k in range(0, i + 2, 4):
            right = work + k * STRIDE
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero(work)
            j = 0
            while j < count:
                a, b = load(left, j), load(left, STRIDE + j)
                c = load(right, j)
                a0, b0 = fma(a, c, a0), fma(b, c, b0)
                c = load(right, STRIDE + j)
                a1, b1 = fma(a, c, a1), fma(b, c, b1)
                c = load(right, 2 * STRIDE + j)
                a2, b2 = fma(a, c, a2), fma(b, c, b2)
                c = load(right, 3 * STRIDE + j)
                a3, b3 = fma(a, c, a3), fma(b, c, b3)
                j += step
            cell = out + (i * stride + k)
            store(cell, 0, load(cell, 0) + totals(a0, a1, a2, a3))
            store(cell, stride, load(cell, stride) + totals(b0, b1, b2, b3))


def single_precision_gram(matrix: Singles, pool: Pool) -> Floats:
    """Compute `matrix.T @ matrix` in single precision; fastest for a matrix in Fortran order.

    It runs on the pool, as BLAS's own threads take many times as long when a core is busy.
    """
    length, n = matrix.shape
    columns, width = np.ascontiguousarray(matrix.T, np.float32), padded(n)
    used = np.arange(n)
    share = max(_SHORTEST_GRAM_TASK, -(-length // _GRAM_TASKS))  # Rows for each task.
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
    n, length = columns.shape
    state = flush_subnormals()
    weights = wide(span_from(tiles, thread))
    tile, work = weights + STRIDE, weights + (n + 1) * STRIDE
    while True:
        task = next_task(queue)
        if task < 0:
            break
        first, last = task * share, min((task + 1) * share, length)
        while first < last and not should_stop(queue):
            count = min(TILE, last - first)
            for j in range(TILE):
                weights[j] = 1.0 if j < count else 0.0
            for k in range(n):
                column = span_from(columns, k) + first
                for j in range(count):
                    tile[k * STRIDE + j] = column[j]
            add_gram(tile, count, weights, span(used), n, work, span_from(sums, task))
            first += count
    restore_subnormals(state)
