"""Answers a row solver's request: the sums over a range of the row's nonzeros."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._kernels import (
    LANES,
    STRIDE,
    TILE,
    Source,
    Span,
    Through,
    Vector,
    add_gram,
    add_product,
    combine,
    fill_through,
    fill_tile,
    fill_values,
    fma,
    inline,
    lanes,
    load,
    log,
    routine,
    sqrt,
    store,
    total,
    where_below,
    whole_vectors,
    zero,
)
from poissontf._solvers.poisson.row import CHANGE, GRADIENT, HESSIAN, LOSS, Row, Sums

# Smaller rates count as 0: they have lost their precision, in doubles and in singles.
_UNDERFLOW, _ROUGH_UNDERFLOW = 1e-300, 1e-32


class Scratch(NamedTuple):
    """One thread's workspace. Below a tile's Π come a line of values and a line of 1 / rates."""

    lines: Span  # Two lines, and then a spare tile.
    tiles: Span
    capacity: int  # Π is kept for rows up to this long, and otherwise built for each request.
    scale: float  # Turns values into the problem's unit.
    cap: float
    thread: int


@inline
def clear(row: Row, out: Sums) -> None:
    """Zero what the row's request adds to."""
    request, n_free = row.state.request, row.state.n_free
    if request & GRADIENT:
        for r in range(0, row.rank, LANES):
            store(out.phi, r, zero(out.phi))
    if request & HESSIAN:
        for k in range(0, (n_free + (n_free & 1)) * whole_vectors(n_free), LANES):
            store(out.hessian, k, zero(out.hessian))
    if request & LOSS:
        out.logs[1] = 0.0
    out.logs[0] = 0.0


@routine
def evaluate(
    source: Source,
    first: int,
    last: int,
    row: Row,
    scratch: Scratch,
    repeated: bool,
    out: Sums,
    through: Through | None,
) -> None:
    """Answer the row's request for the nonzeros from `first` up to `last`.

    `repeated` says that `scratch` was last used for these nonzeros, so that Π may still be there.
    """
    request, width = row.state.request, source.width
    support, n_support = row.support, row.state.n_support
    fits = last - first <= scratch.capacity
    tile, line, step = scratch.tiles, scratch.lines, lanes(scratch.tiles)
    clear(row, out)
    while first < last:
        count = min(TILE, last - first)
        values, inverses = tile + width * STRIDE, tile + (width + 1) * STRIDE
        if not (fits and repeated):
            if through is None:
                fill_tile(source, first, count, tile)
            else:
                fill_through(source, through, scratch.thread, first, count, tile)
            fill_values(source, first, count, scratch.scale, scratch.cap, values)
        if request & (GRADIENT | LOSS) or not (fits and repeated):
            combine(tile, count, row.point, support, n_support, line)
            if request & LOSS:
                out.logs[1] += _sum_of_logs(values, line, count)
            for j in range(0, count, step):
                inverse = 1.0 / load(line, j)
                store(inverses, j, inverse)
                store(line, j, load(values, j) * inverse)
        if request & GRADIENT:
            add_product(tile, count, row.rank, line, out.phi)
        if request & HESSIAN:
            for j in range(0, count, step):
                store(line, j, sqrt(load(values, j)) * load(inverses, j))
            add_gram(tile, count, line, row.free, row.state.n_free, line + 2 * STRIDE, out.hessian)
        if request & CHANGE:
            combine(tile, count, row.trial, support, n_support, line)
            combine(tile, count, row.step, support, n_support, line + STRIDE)
            out.logs[0] += _sum_of_log_ratios(values, line, line + STRIDE, inverses, count)
        first += TILE
        if fits:
            tile = tile + (width + 2) * STRIDE


@inline
def _unless_lost(rates: Span, j: int, logs: Vector) -> Vector:
    least = _UNDERFLOW if lanes(rates) == LANES else _ROUGH_UNDERFLOW
    return where_below(load(rates, j), least, -np.inf, logs)


@inline
def _sum_of_logs(values: Span, rates: Span, count: int) -> float:
    summed = zero(rates)
    for j in range(0, count, lanes(rates)):
        rate = load(rates, j)
        summed = fma(load(values, j), _unless_lost(rates, j, log(rate, rate - 1.0)), summed)
    result: float = total(summed)
    return result


@inline
def _sum_of_log_ratios(
    values: Span, rates: Span, shifts: Span, inverses: Span, count: int
) -> float:
    """Σ x log(new rate / old rate), from the rates' shifts where the two are close.

    A difference of two losses would drown the gain of a small step in rounding.
    """
    summed = zero(rates)
    for j in range(0, count, lanes(rates)):
        inverse = load(inverses, j)
        logs = log(load(rates, j) * inverse, load(shifts, j) * inverse)
        summed = fma(load(values, j), _unless_lost(rates, j, logs), summed)
    result: float = total(summed)
    return result
