"""The sums over a row's nonzeros that its solver requests."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._kernels import (
    LANES,
    STRIDE,
    TILE,
    WIDE_LANES,
    Span,
    TileSource,
    TuckerPi,
    Vector,
    add_gram,
    add_product,
    fill_tile,
    fill_tucker_tile,
    fill_values,
    fma,
    inline,
    lanes,
    load,
    log,
    round_to_lanes,
    routine,
    span_from,
    sqrt,
    store,
    total,
    weighted_sum,
    where_below,
    wide,
    zero,
)
from poissontf._solvers.poisson.coordinate_descent import (
    INVERSES,
    LINES_BELOW,
    VALUES,
    descend_by_coordinates,
)
from poissontf._solvers.poisson.rounds import CHUNKS, RowTasks
from poissontf._solvers.poisson.row import (
    CHANGE,
    GRADIENT,
    HESSIAN,
    LOSS,
    STEP,
    Row,
    Settings,
    Sums,
    open_sums,
)

_FEW_TERMS = 24  # A thin row's nonzeros times its positive entries.

# Smaller rates count as 0: they have lost their precision, in doubles and in singles.
_UNDERFLOW, _SINGLE_UNDERFLOW = 1e-300, 1e-32


class Scratch(NamedTuple):
    """One thread's workspace. Each of the `tiles` has `LINES_BELOW` its Π."""

    lines: Span  # Two lines, and then a spare tile.
    tiles: Span
    scale: float  # Turns values into the problem's unit.
    cap: float
    thread: int


@inline
def open_scratch(memory: Span, pitch: int, settings: Settings, thread: int) -> Scratch:
    lines = wide(memory)
    return Scratch(lines, lines + (2 + pitch) * STRIDE, 1.0 / settings.unit, settings.cap, thread)


@inline
def _clear(row: Row, out: Sums) -> None:
    """Zero what the row's request adds to."""
    request, n_free = row.state.request, row.state.n_free
    if request & GRADIENT:
        for r in range(0, row.rank, LANES):
            store(out.phi, r, zero(out.phi))
    if request & HESSIAN:
        for k in range(0, (n_free + (n_free & 1)) * round_to_lanes(n_free), LANES):
            store(out.hessian, k, zero(out.hessian))
    if request & LOSS:
        out.logs[1] = 0.0
    out.logs[0] = 0.0


@routine
def evaluate(
    source: TileSource,
    first: int,
    last: int,
    row: Row,
    scratch: Scratch,
    is_held: bool,
    out: Sums,
    tucker_pi: TuckerPi | None,
) -> None:
    """Answer the row's request for the nonzeros from `first` up to `last`.

    `is_held` says that `scratch` still has their Π from the last request.
    """
    request, width = row.state.request, source.width
    support, n_support = row.support, row.state.n_support
    tile, line = scratch.tiles, scratch.lines
    _clear(row, out)
    while first < last:
        count = min(TILE, last - first)
        values, inverses = tile + (width + VALUES) * STRIDE, tile + (width + INVERSES) * STRIDE
        if not is_held:
            if tucker_pi is None:
                fill_tile(source, first, count, tile)
            else:
                fill_tucker_tile(source, tucker_pi, scratch.thread, first, count, tile)
            fill_values(source, first, count, scratch.scale, scratch.cap, values)
        if request & (GRADIENT | LOSS) or not is_held:
            weighted_sum(tile, count, row.point, support, n_support, line)
            if request & LOSS:
                out.logs[1] += _sum_of_logs(values, line, count)
            for j in range(0, count, lanes(tile)):
                inverse = where_below(0.0, load(values, j), 1.0 / load(line, j), 0.0)
                store(inverses, j, inverse)
                store(line, j, load(values, j) * inverse)
        if request & GRADIENT:
            add_product(tile, count, row.rank, line, out.phi)
        if request & HESSIAN:
            for j in range(0, count, lanes(tile)):
                store(line, j, sqrt(load(values, j)) * load(inverses, j))
            add_gram(tile, count, line, row.free, row.state.n_free, line + 2 * STRIDE, out.hessian)
        if request & CHANGE:
            weighted_sum(tile, count, row.trial, support, n_support, line)
            weighted_sum(tile, count, row.step, support, n_support, line + STRIDE)
            out.logs[0] += _sum_of_log_ratios(values, line, line + STRIDE, inverses, count)
        first += TILE
        if row.state.is_kept:
            tile = tile + (width + LINES_BELOW) * STRIDE
    if request == STEP:
        out.logs[0] = descend_by_coordinates(scratch.tiles, width, row.state.nnz, row)


@inline
def is_thin(row: Row) -> bool:
    """Whether `thin_gradient` answers the row's request sooner than a tile would."""
    state = row.state
    n_terms = state.nnz * max(state.n_support, 1)
    return bool((state.request == GRADIENT) & (n_terms <= _FEW_TERMS))


@routine
def thin_gradient(source: TileSource, first: int, row: Row, scratch: Scratch) -> None:
    """Find `phi` straight from the factors' rows, for a row whose rates have few terms."""
    n, width, weights = source.n_others, source.width, scratch.lines
    indices = source.others + first * n
    for j in range(row.state.nnz):
        rate = 0.0
        for k in range(row.state.n_support):
            r = row.support[k]
            entry = source.scale[r]
            for other in range(n):
                entry *= source.stacked[indices[j * n + other] * width + r]
            rate += entry * row.point[r]
        value = source.singles[first + j] if source.has_singles else source.doubles[first + j]
        weights[j] = min(value * scratch.scale, scratch.cap) / rate
    r = 0
    while r < width:
        phi = zero(source.scale)
        for j in range(row.state.nnz):
            column = load(source.scale, r)
            for other in range(n):
                column = column * load(source.stacked, indices[j * n + other] * width + r)
            phi = fma(column, weights[j], phi)
        store(row.sums.phi, r, phi)
        r += lanes(source.scale)


@inline
def _weighted_logs(values: Span, rates: Span, j: int, logs: Vector) -> Vector:
    """The lanes beyond a row's end have no value, and may have no rate."""
    least = _UNDERFLOW if lanes(rates) == WIDE_LANES else _SINGLE_UNDERFLOW
    value = load(values, j)
    return where_below(0.0, value, value * where_below(load(rates, j), least, -np.inf, logs), 0.0)


@routine
def _sum_of_logs(values: Span, rates: Span, count: int) -> float:
    summed = zero(rates)
    for j in range(0, count, lanes(rates)):
        rate = load(rates, j)
        summed = summed + _weighted_logs(values, rates, j, log(rate, rate - 1.0))
    result: float = total(summed)
    return result


@routine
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
        summed = summed + _weighted_logs(values, rates, j, logs)
    result: float = total(summed)
    return result


@routine
def gather(row: Row, tasks: RowTasks, mode: int, position: int, chunk_sums: Floats) -> None:
    """Add up the answers of a heavy row's chunks, in their order."""
    request, n_free, sums = row.state.request, row.state.n_free, row.sums
    first = tasks.starts[mode, CHUNKS]
    _clear(row, sums)
    for chunk in range(first, tasks.starts[mode + 1, CHUNKS]):
        if tasks.chunks[chunk, 0] != position:
            continue
        piece = open_sums(span_from(chunk_sums, chunk - first), row.pitch)
        if request & GRADIENT:
            for r in range(row.rank):
                sums.phi[r] += piece.phi[r]
        if request & HESSIAN:
            for k in range(n_free * round_to_lanes(n_free)):
                sums.hessian[k] += piece.hessian[k]
        if request & LOSS:
            sums.logs[1] += piece.logs[1]
        sums.logs[0] += piece.logs[0]
