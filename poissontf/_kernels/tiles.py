"""A row's columns of Π, built a tile at a time, and the products that solvers take of them.

Π is the transposed Khatri-Rao product of the other modes' factors: it has a column for each
nonzero. A *tile* holds up to `TILE` of them as `tile[component * STRIDE + nonzero]`, small
enough to stay in the first cache. With nonzeros along the vector lanes, no lane idles at a low
rank, and a component that is zero costs nothing. Everything here works on singles or doubles.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy.typing as npt

from poissontf._kernels.jit import inline, routine
from poissontf._kernels.simd import LANES, fma, lanes, load, store, totals, where_below, widen, zero
from poissontf._kernels.spans import Span, span
from poissontf._kernels.squares import repeated, store_columns, times_rows
from poissontf._kernels.views import Nonzeros

TILE = 128
STRIDE = TILE + 16  # Not a power of two, which would put all components in the same cache sets.


class Source(NamedTuple):
    """What tiles are made from. Component `r` of every column is multiplied by `scale[r]`."""

    others: Span
    n_others: int
    singles: Span
    doubles: Span
    narrow: bool
    stacked: Span
    width: int
    scale: Span
    starts: Span  # Workspace for `n_others * TILE` integers.


@inline
def open_source(nonzeros: Nonzeros, stacked: npt.NDArray[Any], scale: Span, starts: Span) -> Source:
    """Join a mode's nonzeros to the stacked factors."""
    return Source(
        span(nonzeros.others),
        nonzeros.others.shape[1],
        span(nonzeros.singles),
        span(nonzeros.doubles),
        nonzeros.singles.size > 0,
        span(stacked),
        stacked.shape[1],
        scale,
        starts,
    )


@inline
def whole_vectors(count: int) -> int:
    """`count` rounded up to whole vectors of doubles."""
    return (count + LANES - 1) & -LANES


@inline
def fill_values(
    source: Source, first: int, count: int, scale: float, cap: float, out: Span
) -> None:
    """Write `count` values times `scale`, cut to `cap`, and zeros up to a whole vector."""
    store(out, (count - 1) & -lanes(out), zero(out))
    whole = count & -LANES
    for j in range(0, whole, LANES):
        value = (
            widen(source.singles, first + j) if source.narrow else load(source.doubles, first + j)
        ) * scale
        store(out, j, where_below(value, cap, value, cap))
    for j in range(whole, count):
        single = source.singles[first + j] if source.narrow else source.doubles[first + j]
        out[j] = min(single * scale, cap)


@routine
def fill_tile(source: Source, first: int, count: int, tile: Span) -> None:
    """Write the columns of `count` nonzeros. The last is repeated up to a whole vector."""
    starts, width, n, step = source.starts, source.width, source.n_others, lanes(tile)
    for k in range(n):
        indices, line = source.others + (first * n + k), starts + k * TILE
        for j in range(step):
            line[((count - 1) & -step) + j] = indices[(count - 1) * n] * width
        for j in range(count):
            line[j] = indices[j * n] * width
    j = 0
    while j < count:
        r = 0
        while r < width:
            rows = source.stacked + r
            square = times_rows(repeated(load(source.scale, r)), rows, starts + j)
            for k in range(1, n):
                square = times_rows(square, rows, starts + (k * TILE + j))
            store_columns(tile + (r * STRIDE + j), STRIDE, square)
            r += step
        j += step


@routine
def combine(tile: Span, count: int, weights: Span, used: Span, n_used: int, out: Span) -> None:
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
        s0 = zero(tile)
        for k in range(n_used):
            s0 = fma(load(tile, used[k] * STRIDE + j), weights[used[k]], s0)
        store(out, j, s0)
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

    `out` has rows of `whole_vectors(n_used)`, and `work` is a spare tile.
    """
    step = lanes(tile)
    for k in range(n_used):
        line, scaled = tile + used[k] * STRIDE, work + k * STRIDE
        j = 0
        while j < count:
            store(scaled, j, load(line, j) * load(weights, j))
            j += step
    stride = whole_vectors(n_used)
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
