"""The kernel that updates the rows of one mode after another."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    ObservedShares,
    Queue,
    Singles,
    TuckerPi,
    completes_round,
    flush_subnormals,
    kernel,
    restore_subnormals,
    should_stop,
    span,
    span_from,
    start_round,
    tile_source,
    variant,
    wait_for_task,
)
from poissontf._solvers.poisson import row_update
from poissontf._solvers.poisson.rounds import (
    ADVANCE,
    BEGIN,
    CONCLUDE,
    END_MODE,
    JOB,
    MODE,
    N_TALLIES,
    ROWS,
    SOLVE,
    RowTasks,
    next_round,
    open_task,
)
from poissontf._solvers.poisson.row import DONE, Settings, open_row, open_sums
from poissontf._solvers.poisson.row_sums import (
    evaluate,
    gather,
    is_thin,
    open_scratch,
    thin_gradient,
)
from poissontf._solvers.poisson.scaling import Scaling, conclude, set_scales

NO_SINGLES = np.zeros((0, 0), np.float32)


class StackedFactors(NamedTuple):
    """A model's stacked factors, and what its solver keeps beside them."""

    doubles: Floats
    singles: Singles  # Only updates in single precision read it and keep it up to date.
    carried: Floats  # Of each row: for MU its last `phi`, and for NEWTON see `SETTLED`.


class Workspace(NamedTuple):
    """A row's workspace for each thread and then for each heavy row; scratch for each thread."""

    states: npt.NDArray[Any]
    rows: Floats
    lists: Ints
    chunk_sums: Floats
    indices: npt.NDArray[np.int32]
    scratch: Floats
    single_scratch: Singles  # The same memory.
    scales: Floats  # For each thread, those of the mode as its row needs them.
    single_scale: Singles
    round: Ints
    results: Floats  # For each mode, the sum of its tallies.
    rank: int
    pitch: int


@kernel
def solve_rows(
    queue: Queue,
    thread: int,
    tasks: RowTasks,
    shift: int,
    stacks: StackedFactors,
    scaling: Scaling,
    shares: ObservedShares,
    usual: Settings,
    final: Settings,
    space: Workspace,
    kept: int,
    tallies: Floats,
    with_row_steps: Literal[True] | None,
    tucker_pi: TuckerPi | None,
) -> None:
    """Do the tasks that this thread gets, in `space.round` and in those that follow it.

    Row `i` of `tasks` is row `i + shift` of `stacks`. The last mode has the `final` settings.
    Π is kept for rows of up to `kept` nonzeros.
    """
    rank, pitch, current, threads = space.rank, space.pitch, space.round, len(space.scratch)
    row_ptr, table, slots = span(tasks.nonzeros.row_ptr), span(shares.table), span(shares.slots)
    scales, single_scale = span_from(space.scales, thread), span_from(space.single_scale, thread)
    indices, width = span_from(space.indices, thread), stacks.doubles.shape[1]
    scratch = open_scratch(span_from(space.scratch, thread), pitch, usual, thread)
    single_scratch = open_scratch(span_from(space.single_scratch, thread), pitch, usual, thread)
    factor = row_update.Factor(
        span(stacks.doubles),
        span(stacks.carried),
        width,
        span(stacks.singles),
        scales + pitch,
        scales + 2 * pitch,
    )
    scaled_mode = scaled_slot = -1  # Those for which `scales` were last set.
    floating_point = flush_subnormals()
    while True:
        number = wait_for_task(queue, thread)
        if number < 0:
            break
        job, mode = current[JOB], current[MODE]
        settings = final if mode == len(scaling.column_sums) - 1 else usual
        end = row_ptr[tasks.starts[mode + 1, ROWS]]
        doubles = tile_source(tasks.nonzeros, end, stacks.doubles, scales, indices)
        singles = tile_source(tasks.nonzeros, end, stacks.singles, single_scale, indices)
        task = open_task(tasks, job, mode, number)
        is_block, tally = task.position < 0, span_from(tallies, task.tally)
        place = thread if is_block else threads + task.position
        memory, lists = span_from(space.rows, place), span_from(space.lists, place)
        row = open_row(space.states[place], memory, lists, rank, pitch)
        if (job == BEGIN) | ((job == SOLVE) & is_block):
            row_update.clear_tally(tally, pitch)

        for i in range(task.first_row, task.end_row):
            slot = slots[i - tasks.starts[mode, ROWS]] if shares.slots.size else 0
            if (mode != scaled_mode) | (slot != scaled_slot):
                set_scales(scaling, mode, table + slot * rank, scales, pitch, single_scale)
                scaled_mode, scaled_slot = mode, slot
            first, last, out = row_ptr[i], row_ptr[i + 1], row.sums
            is_held = job < 0  # For a literal False, numba would compile its callees a second time.
            if is_block | (job == BEGIN):
                is_kept = is_block & (last - first <= kept)
                row_update.begin(row, settings, factor, i + shift, last - first, is_kept)
            elif row.state.request == DONE:
                break
            elif task.chunk >= 0:
                first, last = tasks.chunks[task.chunk, 1], tasks.chunks[task.chunk, 2]
                out = open_sums(span_from(space.chunk_sums, number), pitch)

            # An ordinary row goes round this loop until it is done. A heavy row takes its
            # first half in a round of sums, and its second in the round that follows.
            while (row.state.request != DONE) & (job != BEGIN) & (not should_stop(queue)):
                if job == ADVANCE:
                    gather(row, tasks, mode, number, space.chunk_sums)
                elif tucker_pi is not None or not settings.single_precision:
                    evaluate(doubles, first, last, row, scratch, is_held, out, tucker_pi)
                    is_held = row.state.is_kept
                elif is_block & is_thin(row):
                    thin_gradient(singles, first, row, single_scratch)
                else:
                    evaluate(singles, first, last, row, single_scratch, is_held, out, None)
                    is_held = row.state.is_kept
                if task.chunk < 0:
                    carried = factor.carried + (i + shift) * width
                    row_update.advance(row, settings, carried, with_row_steps)
                if not is_block:
                    break
            if row.state.request != DONE:
                break
            row_update.finish(row, settings, factor, i + shift, tally)

        if job == CONCLUDE:
            result = span_from(space.results, mode)
            conclude(scaling, mode, tallies, current[N_TALLIES], settings.smallest, result)
            if result[row_update.NEEDS_REPAIR]:
                current[END_MODE] = mode + 1
        if not should_stop(queue) and completes_round(queue):
            start_round(queue, next_round(current, tasks.starts, space.states, threads))
    restore_subnormals(floating_point)


# These are compiled apart, so that a default fit does not wait for code that it never runs.
solve_rows_by_step = variant(solve_rows)
solve_tucker_rows = variant(solve_rows)
