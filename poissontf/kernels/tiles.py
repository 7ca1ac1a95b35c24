"""A row's columns of Π, built a tile at a time, and the products that solvers take of them.

Π is the transposed Khatri-Rao product of the other modes' factors: it has a column for each
nonzero. A *tile* holds up to `TILE` of them as `tile[component * STRIDE + nonzero]`, small
enough to stay in the first cache. With nonzeros along the vector lanes, no lane idles at a low
rank, and a component that is zero costs nothing.
"""

from __future__ import annotations

from typing import NamedTuple

from poissontf.kernels.jit import inline, routine
from poissontf.kernels.simd import (
    LANES,
    fma,
    lanes,
    load,
    load_quad,
    store,
    totals,
    transpose,
    zero,
)
from poissontf.kernels.spans import Span, span
from poissontf.kernels.views import Floats, Nonzeros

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
    ones: int
    width: int
    scale: Span


@inline
def open_source(nonzeros: Nonzeros, stacked: Floats, scale: Floats) -> Source:
    """Join a mode's nonzeros to the stacked factors."""
    return Source(
        span(nonzeros.others),
        nonzeros.others.shape[1],
        span(nonzeros.singles),
        span(nonzeros.doubles),
        nonzeros.singles.size > 0,
        span(stacked),
        stacked.shape[0] - 1,
        stacked.shape[1],
        span(scale),
    )


@inline
def whole_vectors(count: int) -> int:
    """`count` rounded up to a multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


@inline
def fill_values(source: Source, first: int, count: int, unit: float, out: Span) -> None:
    """Write `count` values, in multiples of `unit`, and zeros up to a whole vector."""
    store(out, whole_vectors(count) - LANES, zero(out))
    inverse = 1.0 / unit
    if source.narrow:
        for j in range(count):
            out[j] = source.singles[first + j] * inverse
    else:
        for j in range(count):
            out[j] = source.doubles[first + j] * inverse


@inline
def fill_tile(source: Source, first: int, count: int, tile: Span) -> None:
    """Write the columns of `count` nonzeros. The last is repeated up to a whole vector."""
    stacked, width, n = source.stacked, source.width, source.n_others
    for j in range(0, whole_vectors(count), 4):
        at0 = source.others + (first + min(j, count - 1)) * n
        at1 = source.others + (first + min(j + 1, count - 1)) * n
        at2 = source.others + (first + min(j + 2, count - 1)) * n
        at3 = source.others + (first + min(j + 3, count - 1)) * n
        a0, a1 = stacked + at0[0] * width, stacked + at1[0] * width
        a2, a3 = stacked + at2[0] * width, stacked + at3[0] * width
        b0 = b1 = b2 = b3 = stacked + source.ones * width
        if n > 1:
            b0, b1 = stacked + at0[1] * width, stacked + at1[1] * width
            b2, b3 = stacked + at2[1] * width, stacked + at3[1] * width
        r = 0
        while r < width:
            scale = load_quad(source.scale, r)
            p0 = load_quad(a0, r) * load_quad(b0, r) * scale
            p1 = load_quad(a1, r) * load_quad(b1, r) * scale
            p2 = load_quad(a2, r) * load_quad(b2, r) * scale
            p3 = load_quad(a3, r) * load_quad(b3, r) * scale
            k = 2
            while k < n:
                p0 = p0 * load_quad(stacked, at0[k] * width + r)
                p1 = p1 * load_quad(stacked, at1[k] * width + r)
                p2 = p2 * load_quad(stacked, at2[k] * width + r)
                p3 = p3 * load_quad(stacked, at3[k] * width + r)
                k += 1
            p0, p1, p2, p3 = transpose(p0, p1, p2, p3)
            out = tile + (r * STRIDE + j)
            store(out, 0, p0)
            store(out, STRIDE, p1)
            store(out, 2 * STRIDE, p2)
            store(out, 3 * STRIDE, p3)
            r += 4


@inline
def combine(tile: Span, count: int, weights: Span, used: Span, n_used: int, out: Span) -> None:
    """`out = weights @ tile`, where only the components listed in `used` have weight."""
    j = 0
    while j + 3 * LANES < count:
        s0 = s1 = s2 = s3 = zero(tile)
        for k in range(n_used):
            line, weight = tile + (used[k] * STRIDE + j), weights[used[k]]
            s0 = fma(load(line, 0), weight, s0)
            s1 = fma(load(line, LANES), weight, s1)
            s2 = fma(load(line, 2 * LANES), weight, s2)
            s3 = fma(load(line, 3 * LANES), weight, s3)
        store(out, j, s0)
        store(out, j + LANES, s1)
        store(out, j + 2 * LANES, s2)
        store(out, j + 3 * LANES, s3)
        j += 4 * LANES
    while j < count:
        s0 = zero(tile)
        for k in range(n_used):
            s0 = fma(load(tile, used[k] * STRIDE + j), weights[used[k]], s0)
        store(out, j, s0)
        j += LANES


@inline
def add_product(tile: Span, count: int, width: int, weights: Span, out: Span) -> None:
    """`out += tile @ weights`. The weights are zero from `count` up to a whole vector."""
    for r in range(0, width, 4):
        line = tile + r * STRIDE
        s0 = s1 = s2 = s3 = zero(tile)
        j = 0
        while j < count:
            weight = load(weights, j)
            s0 = fma(load(line, j), weight, s0)
            s1 = fma(load(line, STRIDE + j), weight, s1)
            s2 = fma(load(line, 2 * STRIDE + j), weight, s2)
            s3 = fma(load(line, 3 * STRIDE + j), weight, s3)
            j += LANES
        store(out, r, load_quad(out, r) + totals(s0, s1, s2, s3))


@routine
def add_gram(
    tile: Span,
    count: int,
    weights: Span,
    used: Span,
    n_used: int,
    floor: float,
    work: Span,
    out: Span,
) -> None:
    """Add to the lower triangle of `out` the Gram matrix of `tile[used] * weights + floor`.

    `out` has rows of `whole_vectors(n_used)`. `work` is a tile of singles or doubles and sets the
    precision; a `floor` keeps singles clear of subnormal numbers, which are very slow.
    """
    step, end = lanes(work), whole_vectors(count)
    for k in range(n_used):
        line, scaled = tile + used[k] * STRIDE, work + k * STRIDE
        j = 0
        while j < count:
            store(scaled, j, fma(load(line, j), load(weights, j), floor))
            j += LANES
        store(scaled, end, zero(tile))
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
            store(cell, 0, load_quad(cell, 0) + totals(a0, a1, a2, a3))
            store(cell, stride, load_quad(cell, stride) + totals(b0, b1, b2, b3))
