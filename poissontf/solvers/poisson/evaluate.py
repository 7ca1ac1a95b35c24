"""Answers a row solver's request: the sums over a range of the row's nonzeros."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf.kernels.jit import inline, routine
from poissontf.kernels.simd import LANES, fma, load, log, sqrt, store, total, where_below, zero
from poissontf.kernels.spans import Span
from poissontf.kernels.tiles import (
    STRIDE,
    TILE,
    Source,
    add_gram,
    add_product,
    combine,
    fill_tile,
    fill_values,
    whole_vectors,
)
from poissontf.solvers.poisson.row import CHANGE, GRADIENT, HESSIAN, LOSS, Row, Sums

_CACHE_BYTES = 640 * 1024  # Π of longer rows is built anew for each request.
_UNDERFLOW = 1e-300  # A rate below this has lost its precision, and counts as 0.
_SINGLE_FLOOR = 1e-15  # Its square is still a normal number in single precision.


class Scratch(NamedTuple):
    """One thread's workspace. Below a tile's Π come a line of values and a line of 1 / rates."""

    tiles: Span
    capacity: int  # How many nonzeros fit in `tiles`.
    lines: Span  # Two lines.
    doubles: Span
    singles: Span


def tiles_kept(width: int) -> int:
    """How many tiles a thread keeps."""
    return max(1, _CACHE_BYTES // (8 * (width + 2) * STRIDE))


@inline
def clear(row: Row, out: Sums) -> None:
    """Zero what the row's request adds to."""
    request, n_free = row.state.request, row.state.n_free
    if request == GRADIENT:
        target, size = out.phi, row.pitch
    elif request >= CHANGE:
        out.logs[0] = 0.0
        return
    else:
        target, size = out.hessian, (n_free + (n_free & 1)) * whole_vectors(n_free)
    k = 0
    while k < size:
        store(target, k, zero(target))
        k += LANES


@routine
def evaluate(
    source: Source,
    first: int,
    last: int,
    unit: float,
    row: Row,
    scratch: Scratch,
    repeated: bool,
    out: Sums,
) -> None:
    """Answer the row's request for the nonzeros from `first` up to `last`.

    `repeated` says that `scratch` was last used for these nonzeros, so that Π may still be there.
    """
    request, width = row.state.request, source.width
    support, n_support = row.support, row.state.n_support
    fits = last - first <= scratch.capacity
    tile, line = scratch.tiles, scratch.lines
    clear(row, out)
    while first < last:
        count = min(TILE, last - first)
        values, inverses = tile + width * STRIDE, tile + (width + 1) * STRIDE
        if not (fits and repeated):
            fill_tile(source, first, count, tile)
            fill_values(source, first, count, unit, values)
        if request == LOSS:
            combine(tile, count, row.point, support, n_support, line)
            out.logs[0] += _sum_of_logs(values, line, count)
        elif request == GRADIENT or not (fits and repeated):
            combine(tile, count, row.point, support, n_support, line)
            j = 0
            while j < count:
                inverse = 1.0 / load(line, j)
                store(inverses, j, inverse)
                store(line, j, load(values, j) * inverse)
                j += LANES

        if request == GRADIENT:
            add_product(tile, count, width, line, out.phi)
        elif request == CHANGE:
            combine(tile, count, row.trial, support, n_support, line)
            combine(tile, count, row.step, support, n_support, line + STRIDE)
            out.logs[0] += _sum_of_log_ratios(values, line, line + STRIDE, inverses, count)
        elif request != LOSS:
            j = 0
            while j < count:
                store(line, j, sqrt(load(values, j)) * load(inverses, j))
                j += LANES
            free, n = row.free, row.state.n_free
            if request == HESSIAN:
                add_gram(tile, count, line, free, n, 0.0, scratch.doubles, out.hessian)
            else:
                add_gram(tile, count, line, free, n, _SINGLE_FLOOR, scratch.singles, out.hessian)
        first += TILE
        if fits:
            tile = tile + (width + 2) * STRIDE


@routine
def _sum_of_logs(values: Span, rates: Span, count: int) -> float:
    summed, j = zero(rates), 0
    while j < count:
        rate = load(rates, j)
        logs = where_below(rate, _UNDERFLOW, -np.inf, log(rate, rate - 1.0))
        summed = fma(load(values, j), logs, summed)
        j += LANES
    result: float = total(summed)
    return result


@routine
def _sum_of_log_ratios(
    values: Span, rates: Span, shifts: Span, inverses: Span, count: int
) -> float:
    """Σ x log(new rate / old rate), from the rates' shifts where the two are close.

    A difference of two losses would drown the gain of a small step in rounding.
    """
    summed, j = zero(rates), 0
    while j < count:
        rate, inverse = load(rates, j), load(inverses, j)
        logs = log(rate * inverse, load(shifts, j) * inverse)
        summed = fma(load(values, j), where_below(rate, _UNDERFLOW, -np.inf, logs), summed)
        j += LANES
    result: float = total(summed)
    return result
