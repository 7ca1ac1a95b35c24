"""The kernel that updates a mode's rows, and the sums over nonzeros that their solvers request."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    LANES,
    STRIDE,
    TILE,
    Nonzeros,
    ObservedShares,
    Queue,
    Singles,
    Span,
    TileSource,
    TuckerPi,
    Vector,
    add_gram,
    add_product,
    fill_tile,
    fill_tucker_tile,
    fill_values,
    flush_subnormals,
    fma,
    inline,
    kernel,
    lanes,
    load,
    log,
    next_task,
    restore_subnormals,
    round_to_lanes,
    routine,
    should_stop,
    span,
    span_from,
    sqrt,
    store,
    tile_source,
    total,
    variant,
    weighted_sum,
    where_below,
    zero,
)
from poissontf._solvers.poisson import row_update
from poissontf._solvers.poisson.row import (
    CHANGE,
    DONE,
    GRADIENT,
    HESSIAN,
    LOSS,
    Row,
    Settings,
    Sums,
    open_row,
    open_sums,
)

# Smaller rates count as 0: they have lost their precision, in doubles and in singles.
_UNDERFLOW, _SINGLE_UNDERFLOW = 1e-300, 1e-32

# A mode is solved in rounds: BEGIN, then SUM and ADVANCE until all heavy rows are done. The
# first SUM also solves the blocks of ordinary rows from start to end.
BEGIN, SUM, ADVANCE = range(3)


NO_SINGLES = np.zeros((0, 0), np.float32)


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
    repeated: bool,
    out: Sums,
    tucker_pi: TuckerPi | None,
) -> None:
    """Answer the row's request for the nonzeros from `first` up to `last`.

    `repeated` says that `scratch` was last used for these nonzeros, so that Π may still be there.
    """
    request, width = row.state.request, source.width
    support, n_support = row.support, row.state.n_support
    fits = last - first <= scratch.capacity
    tile = scratch.tiles
    line = scratch.lines
    step = lanes(scratch.tiles)
    clear(row, out)
    while first < last:
        count = min(TILE, last - first)
        values, inverses = tile + width * STRIDE, tile + (width + 1) * STRIDE
        if not (fits and repeated):
            if tucker_pi is None:
                fill_tile(source, first, count, tile)
            else:
                fill_tucker_tile(source, tucker_pi, scratch.thread, first, count, tile)
            fill_values(source, first, count, scratch.scale, scratch.cap, values)
        if request & (GRADIENT | LOSS) or not (fits and repeated):
            weighted_sum(tile, count, row.point, support, n_support, line)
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
            weighted_sum(tile, count, row.trial, support, n_support, line)
            weighted_sum(tile, count, row.step, support, n_support, line + STRIDE)
            out.logs[0] += _sum_of_log_ratios(values, line, line + STRIDE, inverses, count)
        first += TILE
        if fits:
            tile = tile + (width + 2) * STRIDE


@inline
def _unless_underflowed(rates: Span, j: int, logs: Vector) -> Vector:
    least = _UNDERFLOW if lanes(rates) == LANES else _SINGLE_UNDERFLOW
    return where_below(load(rates, j), least, -np.inf, logs)


@inline
def _sum_of_logs(values: Span, rates: Span, count: int) -> float:
    summed = zero(rates)
    for j in range(0, count, lanes(rates)):
        rate = load(rates, j)
        summed = fma(load(values, j), _unless_underflowed(rates, j, log(rate, rate - 1.0)), summed)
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
        summed = fma(load(values, j), _unless_underflowed(rates, j, logs), summed)
    result: float = total(summed)
    return result


class StackedFactors(NamedTuple):
    """A model's stacked factors, and what its solver keeps beside them."""

    doubles: Floats
    singles: Singles  # Only updates in single precision read it and keep it up to date.
    carried: Floats  # What a solver keeps of each row: its last solution, or its last `phi`.


class Workspace(NamedTuple):
    """A row's workspace for each thread and then for each heavy row; scratch for each thread."""

    states: npt.NDArray[Any]
    rows: Floats
    lists: Ints
    chunk_sums: Floats
    starts: Ints
    scratch: Floats
    single_scratch: Singles  # The same memory.
    scales: Floats  # For each thread, those of the mode as its row needs them.
    single_scale: Singles
    rank: int
    pitch: int


@kernel
def solve_rows(
    queue: Queue,
    thread: int,
    job: int,
    nonzeros: Nonzeros,
    blocks: Ints,
    heavy: Ints,
    chunks: Ints,
    offset: int,
    stacks: StackedFactors,
    scales: Floats,
    shares: ObservedShares,
    settings: Settings,
    space: Workspace,
    kept: int,
    tallies: Floats,
    with_row_steps: Literal[True] | None,
    tucker_pi: TuckerPi | None,
) -> None:
    """Do one round's `job` for the tasks that this thread takes from the queue.

    A task is a block of ordinary rows, a heavy row, or one chunk of a heavy row's nonzeros.
    `offset` is the mode's first row in `stacks`, and Π is kept for rows of up to `kept` nonzeros.
    """
    width = stacks.doubles.shape[1]
    pitch = space.pitch
    threads = len(space.scratch)
    starts, row_ptr = span_from(space.starts, thread), span(nonzeros.row_ptr)
    own, own_singles = span_from(space.scales, thread), span_from(space.single_scale, thread)
    given, table, slots = span(scales), span(shares.table), span(shares.slots)
    line = 0  # The place in the table of observed shares for which the scales were last set.
    is_masked = shares.slots.size > 0
    _rescale(given, width, table, space.rank, own, own_singles, pitch)
    in_doubles = tile_source(nonzeros, stacks.doubles, own, starts)
    in_singles = tile_source(nonzeros, stacks.singles, own_singles, starts)
    lines, single_lines = span_from(space.scratch, thread), span_from(space.single_scratch, thread)
    scale = 1.0 / settings.unit
    scratch = Scratch(lines, lines + (2 + pitch) * STRIDE, kept, scale, settings.cap, thread)
    single_scratch = Scratch(
        single_lines, single_lines + (2 + pitch) * STRIDE, kept, scale, settings.cap, thread
    )
    doubles, carried = span_from(stacks.doubles, offset), span_from(stacks.carried, offset)
    singles = span(stacks.singles) + (offset * pitch if settings.single_precision else 0)
    factor = row_update.Factor(doubles, width, singles, own + pitch, own + 2 * pitch)
    false = job < 0  # For a literal False, numba would compile its callees a second time.
    floating_point = flush_subnormals()
    while True:
        task = next_task(queue)
        if task < 0:
            break
        block = task - len(chunks) if job == SUM else -1
        position = chunks[task, 0] if job == SUM and block < 0 else task
        slot = thread if block >= 0 else threads + position
        memory, lists = span_from(space.rows, slot), span_from(space.lists, slot)
        row = open_row(space.states[slot], memory, lists, space.rank, pitch)
        if block >= 0:
            for i in range(blocks[block, 0], blocks[block, 1]):
                first = row_ptr[i]
                last = row_ptr[i + 1]
                again = False
                if is_masked and slots[i] * space.rank != line:
                    line = slots[i] * space.rank
                    _rescale(given, width, table + line, space.rank, own, own_singles, pitch)
                row_update.begin(row, settings, factor, i, last - first, last - first <= kept)
                while row.state.request != DONE and not should_stop(queue):
                    if tucker_pi is None and settings.single_precision:
                        evaluate(
                            in_singles, first, last, row, single_scratch, again, row.sums, None
                        )
                    else:
                        evaluate(in_doubles, first, last, row, scratch, again, row.sums, tucker_pi)
                    row_update.advance(row, settings, carried + i * width, with_row_steps)
                    again = True
                if row.state.request != DONE:
                    break
                row_update.finish(row, settings, factor, i, span_from(tallies, block))
            continue

        i = heavy[position]
        if is_masked:
            line = slots[i] * space.rank
            _rescale(given, width, table + line, space.rank, own, own_singles, pitch)
        if job == BEGIN:
            row_update.begin(row, settings, factor, i, row_ptr[i + 1] - row_ptr[i], false)
        elif row.state.request == DONE:
            continue
        elif job == SUM:
            first, last, again = chunks[task, 1], chunks[task, 2], false
            out = open_sums(span_from(space.chunk_sums, task), pitch)
            if tucker_pi is None and settings.single_precision:
                evaluate(in_singles, first, last, row, single_scratch, again, out, None)
            else:
                evaluate(in_doubles, first, last, row, scratch, again, out, tucker_pi)
        else:
            clear(row, row.sums)
            for chunk in range(len(chunks)):
                if chunks[chunk, 0] == position:
                    _gather(row, open_sums(span_from(space.chunk_sums, chunk), pitch))
            row_update.advance(row, settings, carried + i * width, with_row_steps)
            if row.state.request == DONE:
                row_update.finish(
                    row, settings, factor, i, span_from(tallies, len(blocks) + position)
                )
    restore_subnormals(floating_point)


# These are compiled apart, so that a default fit does not wait for code that it never runs.
solve_rows_by_step = variant(solve_rows)
solve_tucker_rows = variant(solve_rows)


@routine
def _rescale(
    scales: Span, width: int, shares: Span, rank: int, own: Span, singles: Span, pitch: int
) -> None:
    """Adjust the mode's three scales to a row's observed `shares`."""
    for r in range(rank):
        inverse = 1.0 / shares[r]
        own[r] = singles[r] = scales[r] * inverse
        own[pitch + r] = scales[width + r] * shares[r]
        own[2 * pitch + r] = scales[2 * width + r] * inverse


@inline
def _gather(row: Row, piece: Sums) -> None:
    """Add a chunk's answer to the row's."""
    request, n_free, sums = row.state.request, row.state.n_free, row.sums
    if request & GRADIENT:
        for r in range(row.rank):
            sums.phi[r] += piece.phi[r]
    if request & HESSIAN:
        for k in range(n_free * round_to_lanes(n_free)):
            sums.hessian[k] += piece.hessian[k]
    if request & LOSS:
        sums.logs[1] += piece.logs[1]
    sums.logs[0] += piece.logs[0]
