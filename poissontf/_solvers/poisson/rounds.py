"""The tasks of all modes' rows, and the rounds in which the threads take them.

An ordinary row is solved from start to end by one thread. A heavy row's sums are shared out in
chunks, so each of its requests takes a round of sums and a round in which its solver goes on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Ints
from poissontf._kernels import ModeView, Nonzeros, inline, routine, span_from
from poissontf._solvers.poisson.row import DONE

# What a round's tasks do, in their order.
START = 0  # Nothing.
BEGIN = 1  # Load a heavy row.
SOLVE = 2  # Sum over a chunk, or solve a block of ordinary rows.
ADVANCE = 3  # Hand a heavy row its sums.
SUM = 4  # Sum over a chunk, for a later request. ADVANCE follows again.
CONCLUDE = 5  # Add up the mode's tallies.

# The entries that describe the round under way.
JOB, MODE, N_TALLIES, END_MODE = range(4)

# The columns of `RowTasks.starts`.
ROWS, BLOCKS, HEAVY, CHUNKS = range(4)


class RowTasks(NamedTuple):
    """The fields of several modes' views, laid end to end. Rows and nonzeros count through all."""

    nonzeros: Nonzeros
    blocks: Ints
    heavy: Ints
    chunks: Ints
    starts: Ints  # A line for each mode and one for the end: its first row, block, and so on.


def row_tasks(views: Sequence[ModeView], nonzeros: Nonzeros) -> RowTasks:
    """Join the views of consecutive modes, whose nonzeros follow each other in `nonzeros`."""
    counts = np.zeros((views[-1].mode + 2, 4), np.int64)
    for view in views:
        counts[view.mode + 1] = view.n_rows, len(view.blocks), view.heavy.size, len(view.chunks)
    starts = counts.cumsum(axis=0)
    blocks, heavy, chunks = [], [], []
    for view in views:
        first_row = starts[view.mode, ROWS]
        first = nonzeros.row_ptr[first_row]
        blocks.append(view.blocks + first_row)
        heavy.append(view.heavy + first_row)
        chunks.append(view.chunks + np.array([0, first, first]))
    return RowTasks(nonzeros, np.vstack(blocks), np.hstack(heavy), np.vstack(chunks), starts)


class Task(NamedTuple):
    """What one task of a round is about."""

    first_row: int
    end_row: int
    tally: int  # Its line among the mode's tallies.
    position: int  # Among the mode's heavy rows; -1 for a block of ordinary ones.
    chunk: int  # Its line in `RowTasks.chunks`; -1 if it is not the sum over a chunk.


@inline
def open_task(tasks: RowTasks, job: int, mode: int, number: int) -> Task:
    """Look up a task of a round. Those that START and CONCLUDE have no rows."""
    own, ends = span_from(tasks.starts, mode), span_from(tasks.starts, mode + 1)
    block = number - (ends[CHUNKS] - own[CHUNKS])
    first_row, end_row, tally, position, chunk = 0, 0, 0, -1, -1
    if (job == SOLVE) & (block >= 0):
        rows = span_from(tasks.blocks, own[BLOCKS] + block)
        first_row, end_row, tally = rows[0], rows[1], block
    elif (job != START) & (job != CONCLUDE):
        position = number
        if (job == SOLVE) | (job == SUM):
            chunk = own[CHUNKS] + number
            position = tasks.chunks[chunk, 0]
        first_row = tasks.heavy[own[HEAVY] + position]
        end_row, tally = first_row + 1, ends[BLOCKS] - own[BLOCKS] + position
    return Task(first_row, end_row, tally, position, chunk)


@routine
def next_round(current: Ints, starts: Ints, heavy_states: npt.NDArray[Any], first: int) -> int:
    """Describe the next round in `current`, and return the number of its tasks.

    The heavy rows' states are those from `first` on. There are no rounds from the mode
    `current[END_MODE]` on.
    """
    job, mode = current[JOB], current[MODE] + (current[JOB] == CONCLUDE)
    if mode >= current[END_MODE]:
        return 0
    n_blocks = starts[mode + 1, BLOCKS] - starts[mode, BLOCKS]
    n_heavy = starts[mode + 1, HEAVY] - starts[mode, HEAVY]
    n_chunks = starts[mode + 1, CHUNKS] - starts[mode, CHUNKS]
    is_new = (job == START) | (job == CONCLUDE)
    n_waiting = 0
    for position in range(n_heavy):
        n_waiting += heavy_states[first + position].request != DONE
    if is_new and n_heavy:
        job, n_tasks = BEGIN, n_heavy
    elif is_new or job == BEGIN:
        job, n_tasks = SOLVE, n_chunks + n_blocks
    elif not n_waiting:
        job, n_tasks = CONCLUDE, 1
    elif job == ADVANCE:
        job, n_tasks = SUM, n_chunks
    else:
        job, n_tasks = ADVANCE, n_heavy
    current[JOB], current[MODE], current[N_TALLIES] = job, mode, n_blocks + n_heavy
    count: int = n_tasks
    return count
