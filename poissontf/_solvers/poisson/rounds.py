"""The kernel that each thread runs in a round of a mode's update, and the memory that it uses."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    STRIDE,
    Nonzeros,
    Queue,
    Shares,
    Singles,
    Span,
    Through,
    flush_subnormals,
    inline,
    kernel,
    next_task,
    open_source,
    restore,
    routine,
    span,
    span_from,
    stopping,
    variant,
    whole_vectors,
)
from poissontf._solvers.poisson import steps
from poissontf._solvers.poisson.evaluate import Scratch, clear, evaluate
from poissontf._solvers.poisson.row import (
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

# A mode is solved in rounds: BEGIN, then SUM and ADVANCE until all heavy rows are done. The
# first SUM also solves the blocks of ordinary rows from start to end.
BEGIN, SUM, ADVANCE = range(3)


NO_SINGLES = np.zeros((0, 0), np.float32)


class Stacks(NamedTuple):
    """A model's stacked factors, and what its solver keeps beside them."""

    doubles: Floats
    singles: Singles  # Only rough updates read it and keep it up to date.
    carried: Floats  # What a solver keeps of each row: its last solution, or its last `phi`.


class Workspace(NamedTuple):
    """A row's workspace for each thread and then for each heavy row; scratch for each thread."""

    states: npt.NDArray[Any]
    rows: Floats
    lists: Ints
    chunk_sums: Floats
    starts: Ints
    scratch: Floats
    rough_scratch: Singles  # The same memory.
    scales: Floats  # For each thread, those of the mode as its row needs them.
    rough_scale: Singles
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
    stacks: Stacks,
    scales: Floats,
    shares: Shares,
    settings: Settings,
    space: Workspace,
    kept: int,
    tallies: Floats,
    rare: Literal[True] | None,
    through: Through | None,
) -> None:
    width, pitch, threads = stacks.doubles.shape[1], space.pitch, len(space.scratch)
    starts, row_ptr = span_from(space.starts, thread), span(nonzeros.row_ptr)
    own, own_rough = span_from(space.scales, thread), span_from(space.rough_scale, thread)
    given, table, slots, line = span(scales), span(shares.table), span(shares.slots), 0
    is_masked = shares.slots.size > 0
    _rescale(given, width, table, space.rank, own, own_rough, pitch)
    exact = open_source(nonzeros, stacks.doubles, own, starts)
    rough = open_source(nonzeros, stacks.singles, own_rough, starts)
    lines, rough_lines = span_from(space.scratch, thread), span_from(space.rough_scratch, thread)
    scale = 1.0 / settings.unit
    scratch = Scratch(lines, lines + (2 + pitch) * STRIDE, kept, scale, settings.cap, thread)
    rough_scratch = Scratch(
        rough_lines, rough_lines + (2 + pitch) * STRIDE, kept, scale, settings.cap, thread
    )
    doubles, carried = span_from(stacks.doubles, offset), span_from(stacks.carried, offset)
    singles = span(stacks.singles) + offset * pitch * settings.rough
    factor = steps.Factor(doubles, width, singles, own + pitch, own + 2 * pitch)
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
                first, last, again = row_ptr[i], row_ptr[i + 1], False
                if is_masked and slots[i] * space.rank != line:
                    line = slots[i] * space.rank
                    _rescale(given, width, table + line, space.rank, own, own_rough, pitch)
                steps.begin(row, settings, factor, i, last - first, last - first <= kept)
                while row.state.request != DONE and not stopping(queue):
                    if through is None and settings.rough:
                        evaluate(rough, first, last, row, rough_scratch, again, row.sums, None)
                    else:
                        evaluate(exact, first, last, row, scratch, again, row.sums, through)
                    steps.advance(row, settings, carried + i * width, rare)
                    again = True
                if row.state.request != DONE:
                    break
                steps.finish(row, settings, factor, i, span_from(tallies, block))
            continue

        i = heavy[position]
        if is_masked:
            line = slots[i] * space.rank
            _rescale(given, width, table + line, space.rank, own, own_rough, pitch)
        if job == BEGIN:
            steps.begin(row, settings, factor, i, row_ptr[i + 1] - row_ptr[i], false)
        elif row.state.request == DONE:
            continue
        elif job == SUM:
            first, last, again = chunks[task, 1], chunks[task, 2], false
            out = open_sums(span_from(space.chunk_sums, task), pitch)
            if through is None and settings.rough:
                evaluate(rough, first, last, row, rough_scratch, again, out, None)
            else:
                evaluate(exact, first, last, row, scratch, again, out, through)
        else:
            clear(row, row.sums)
            for chunk in range(len(chunks)):
                if chunks[chunk, 0] == position:
                    _gather(row, open_sums(span_from(space.chunk_sums, chunk), pitch))
            steps.advance(row, settings, carried + i * width, rare)
            if row.state.request == DONE:
                steps.finish(row, settings, factor, i, span_from(tallies, len(blocks) + position))
    restore(floating_point)


solve_rows_rare = variant(solve_rows)  # With the solvers that few fits use: see `steps.advance`.
solve_rows_through = variant(solve_rows)


@routine
def _rescale(
    scales: Span, width: int, shares: Span, rank: int, own: Span, rough: Span, pitch: int
) -> None:
    for r in range(rank):
        inverse = 1.0 / shares[r]
        own[r] = rough[r] = scales[r] * inverse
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
        for k in range(n_free * whole_vectors(n_free)):
            sums.hessian[k] += piece.hessian[k]
    if request & LOSS:
        sums.logs[1] += piece.logs[1]
    sums.logs[0] += piece.logs[0]
