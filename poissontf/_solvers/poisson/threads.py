"""Solves all rows of a mode on a pool of threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._kernels.jit import inline, kernel, routine, variant
from poissontf._kernels.masks import Shares
from poissontf._kernels.pool import Pool, Queue, next_task, stopping
from poissontf._kernels.simd import aligned_zeros
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.subnormals import flush_subnormals, restore
from poissontf._kernels.through import Through
from poissontf._kernels.tiles import STRIDE, TILE, open_source, whole_vectors
from poissontf._kernels.views import Floats, Ints, ModeView, Nonzeros, Singles, offsets
from poissontf._solvers.poisson import steps
from poissontf._solvers.poisson.evaluate import Scratch, clear, evaluate
from poissontf._solvers.poisson.row import (
    DONE,
    GRADIENT,
    HESSIAN,
    LOSS,
    PDNR,
    PQNR,
    STATE,
    Row,
    Settings,
    Sums,
    open_row,
    open_sums,
    pitch_of,
    row_size,
    sums_size,
)

# How many bytes of a row's Π a thread keeps. Writing to the second cache costs more than building
# Π anew, unless the row takes many steps.
_KEPT_FOR_ONE_STEP, _KEPT_FOR_MANY = 24 * 1024, 640 * 1024

# A mode is solved in rounds: _BEGIN, then _SUM and _ADVANCE until all heavy rows are done. The
# first _SUM also solves the blocks of ordinary rows from start to end.
_BEGIN, _SUM, _ADVANCE = range(3)


class Outcome(NamedTuple):
    """What solving a mode found."""

    column_sums: Floats
    logs: float  # Σ x log m, before or after the update as the settings ask.
    violation: float  # Before the update.
    unsettled: int  # With several steps, bit k: some row missed the tolerance after k of them.
    change: float  # Of the loss, as forecast by NEWTON.


class Stacks(NamedTuple):
    """A model's stacked factors, and what its solver keeps beside them."""

    doubles: Floats
    singles: Singles  # Only rough updates read it and keep it up to date.
    carried: Floats  # What a solver keeps of each row: its last solution, or its last `phi`.


class _Workspace(NamedTuple):
    """A row's workspace for each thread and then for each heavy row; scratch for each thread."""

    states: npt.NDArray[Any]
    rows: Floats
    lists: Ints
    chunk_sums: Floats
    starts: Ints
    scratch: Floats
    rough_scratch: Singles  # The same memory.
    scales: Floats  # For each thread, those of `solve` as its row needs them.
    rough_scale: Singles
    rank: int
    pitch: int


class ThreadedModes:
    """Solves one mode at a time, of models of one rank."""

    def __init__(self, views: list[ModeView], rank: int, pool: Pool) -> None:
        self._views, self._pool, self._starts = views, pool, offsets(views[0].shape)
        pitch, slots = pitch_of(rank), pool.threads + max(view.heavy.size for view in views)
        scratch = aligned_zeros((pool.threads, 2 * (pitch + 2) * STRIDE + _KEPT_FOR_MANY // 8))
        tasks = max(len(view.blocks) + view.heavy.size for view in views)
        self._tallies = aligned_zeros((tasks, steps.COLUMNS + pitch))
        self._workspace = _Workspace(
            aligned_zeros((slots,), STATE),
            aligned_zeros((slots, row_size(pitch))),
            aligned_zeros((slots, 3 * pitch), np.int64),
            aligned_zeros((max(len(view.chunks) for view in views), sums_size(pitch))),
            aligned_zeros((pool.threads, len(views) * TILE), np.int64),
            scratch,
            scratch.view(np.float32),
            aligned_zeros((pool.threads, 3 * pitch + 8)),
            aligned_zeros((pool.threads, pitch + 16), np.float32),
            rank,
            pitch,
        )
        self._all_observed = Shares(np.zeros(0, np.int64), np.ones((1, rank)))

    def solve(
        self,
        mode: int,
        stacks: Stacks,
        scales: Floats,
        settings: Settings,
        shares: Shares | None,
        through: Through | None = None,
    ) -> Outcome:
        """Update the mode's rows of `stacks` in place.

        The three rows of `scales` multiply Π, a row when it is loaded and a row when it is stored.
        With `shares`, a row is solved for its observed events, and so is the same problem again.
        With `through`, Π is a Tucker model's, and `stacks` hold this mode's rows alone.
        """
        job = self.job(mode, stacks, scales, settings, shares, through)
        job.run(job.sum)
        return outcome_of(job.tallies, self._workspace.rank, settings)

    def job(
        self,
        mode: int,
        stacks: Stacks,
        scales: Floats,
        settings: Settings,
        shares: Shares | None,
        through: Through | None = None,
    ) -> Job:
        """What `solve` does, in steps."""
        view, space = self._views[mode], self._workspace
        tallies = self._tallies[: len(view.blocks) + view.heavy.size]
        tallies.fill(0.0)
        work = view.nnz * space.rank * (8 + space.rank / 8) * max(settings.max_steps, 1)
        stacked = stacks.singles if settings.rough else stacks.doubles
        budget = _KEPT_FOR_MANY if settings.max_steps > 1 else _KEPT_FOR_ONE_STEP
        kept = TILE * max(1, budget // ((stacked.shape[1] + 2) * STRIDE * stacked.itemsize))
        shares = shares or self._all_observed
        offset = 0 if through else int(self._starts[mode]) + view.first_row
        tasks = (view.nonzeros, view.blocks, view.heavy, view.chunks, offset)
        rare: Literal[True] | None = True if settings.solver in (PDNR, PQNR) else None
        solve = _work_through if through else _work_rare if rare else _work
        args = (*tasks, stacks, scales, shares, settings, space, kept, tallies, rare, through)
        heavy = slice(self._pool.threads, self._pool.threads + view.heavy.size)
        return Job(
            lambda step, count, work: self._pool.run(solve, count, work, step, *args),
            view,
            work,
            view.heavy.size * space.rank**3,
            tallies,
            (space.states[heavy], space.rows[heavy], space.lists[heavy]),
            space.chunk_sums[: len(view.chunks)],
        )


class Job(NamedTuple):
    """One update of a view's rows.

    The heavy rows' `requests` and their chunks' `sums` are all that passes between those who
    steer the rows and those who hold the nonzeros.
    """

    launch: Callable[[int, int, float], None]
    view: ModeView
    work: float
    steering_work: float
    tallies: Floats  # A line for each block, and then for each heavy row.
    requests: tuple[npt.NDArray[Any], Floats, Ints]
    sums: Floats

    def run(self, answer: Callable[[bool], None]) -> None:
        """`answer` fills in `sums`, and is told whether this is the first round."""
        if n_heavy := self.view.heavy.size:
            self.launch(_BEGIN, n_heavy, 0.0)
        answer(True)
        while n_heavy:
            self.launch(_ADVANCE, n_heavy, self.steering_work)
            if not self.requests[0]["request"].any():
                break
            answer(False)

    def sum(self, with_blocks: bool) -> None:
        """Answer the requests from the view's own nonzeros."""
        self.launch(_SUM, len(self.view.chunks) + with_blocks * len(self.view.blocks), self.work)


def outcome_of(tallies: Floats, rank: int, settings: Settings) -> Outcome:
    """Add up the tallies of all of a mode's rows."""
    summed, unsettled = tallies.sum(axis=0), 0
    if settings.max_steps > 1:
        unsettled = int(np.bitwise_or.reduce(tallies[:, steps.UNSETTLED].astype(np.int64)))
    return Outcome(
        summed[steps.COLUMNS : steps.COLUMNS + rank],
        float(summed[steps.LOGS]),
        float(tallies[:, steps.VIOLATION].max()),
        unsettled,
        float(summed[steps.CHANGE_OF_LOSS]),
    )


@kernel
def _work(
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
    space: _Workspace,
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
        block = task - len(chunks) if job == _SUM else -1
        position = chunks[task, 0] if job == _SUM and block < 0 else task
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
        if job == _BEGIN:
            steps.begin(row, settings, factor, i, row_ptr[i + 1] - row_ptr[i], false)
        elif row.state.request == DONE:
            continue
        elif job == _SUM:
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


_work_rare = variant(_work)  # With the solvers that few fits use: see `steps.advance`.
_work_through = variant(_work)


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
