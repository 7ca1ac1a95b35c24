"""Solves all rows of a mode on a pool of threads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf.kernels.jit import kernel, routine
from poissontf.kernels.pool import Pool, Queue, next_task, stopping
from poissontf.kernels.simd import aligned_zeros
from poissontf.kernels.spans import span
from poissontf.kernels.tiles import STRIDE, TILE, open_source, whole_vectors
from poissontf.kernels.views import Floats, Ints, ModeView, Nonzeros, offsets, padded
from poissontf.solvers.poisson import steps
from poissontf.solvers.poisson.evaluate import Scratch, clear, evaluate, tiles_kept
from poissontf.solvers.poisson.row import (
    CHANGE,
    DONE,
    GRADIENT,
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

# A mode is solved in rounds: _BEGIN, then _SUM and _ADVANCE until all heavy rows are done. The
# first _SUM also solves the blocks of ordinary rows from start to end.
_BEGIN, _SUM, _ADVANCE = range(3)


class Outcome(NamedTuple):
    """What solving a mode found."""

    column_sums: Floats
    logs: float  # Σ x log m after the update, if the settings ask for it.
    violation: float  # Before the update.
    unsettled: int  # Bit k: some row missed the tolerance after k steps.


class _Workspace(NamedTuple):
    """A row's workspace for each thread and then for each heavy row; scratch for each thread."""

    states: npt.NDArray[Any]
    rows: Floats
    lists: Ints
    chunk_sums: Floats
    scratch: Floats
    singles: npt.NDArray[np.float32]
    rank: int
    pitch: int
    tiles: int


class ThreadedModes:
    """Solves one mode at a time, of models of one rank."""

    def __init__(self, views: list[ModeView], rank: int, pool: Pool) -> None:
        self._views, self._pool, self._starts = views, pool, offsets(views[0].shape)
        width, pitch = padded(rank), pitch_of(rank)
        slots, tiles = pool.threads + max(view.heavy.size for view in views), tiles_kept(width)
        self._workspace = _Workspace(
            aligned_zeros((slots,), STATE),
            aligned_zeros((slots, row_size(pitch))),
            aligned_zeros((slots, 3 * pitch), np.int64),
            aligned_zeros((max(len(view.chunks) for view in views), sums_size(pitch))),
            aligned_zeros((pool.threads, (2 + width + tiles * (width + 2)) * STRIDE)),
            aligned_zeros((pool.threads, width * STRIDE), np.float32),
            rank,
            pitch,
            tiles,
        )

    def solve(
        self, mode: int, stacked: Floats, scales: Floats, carried: Floats, settings: Settings
    ) -> Outcome:
        """Update the mode's rows of `stacked` and of `carried` in place.

        The three rows of `scales` multiply Π, a row when it is loaded and a row when it is stored.
        """
        view, space, pool = self._views[mode], self._workspace, self._pool
        n_blocks, n_heavy, n_chunks = len(view.blocks), view.heavy.size, len(view.chunks)
        tallies = aligned_zeros((n_blocks + n_heavy, steps.COLUMNS + space.pitch))
        work = view.nnz * space.rank * (8 + space.rank / 8) * max(settings.max_steps, 1)
        tasks = (view.nonzeros, view.blocks, view.heavy, view.chunks, int(self._starts[mode]))
        args = (*tasks, stacked, scales, carried, settings, space, tallies)

        if n_heavy:
            pool.run(_work, n_heavy, 0.0, _BEGIN, *args)
        pool.run(_work, n_chunks + n_blocks, work, _SUM, *args)
        while n_heavy:
            pool.run(_work, n_heavy, n_heavy * space.rank**3, _ADVANCE, *args)
            if not space.states["request"][pool.threads : pool.threads + n_heavy].any():
                break
            pool.run(_work, n_chunks, work, _SUM, *args)

        summed = tallies.sum(axis=0)
        return Outcome(
            summed[steps.COLUMNS : steps.COLUMNS + space.rank],
            float(summed[steps.LOGS]),
            float(tallies[:, steps.VIOLATION].max()),
            int(np.bitwise_or.reduce(tallies[:, steps.UNSETTLED].astype(np.int64))),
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
    stacked: Floats,
    scales: Floats,
    carried: Floats,
    settings: Settings,
    space: _Workspace,
    tallies: Floats,
) -> None:
    source, row_ptr = open_source(nonzeros, stacked, scales), span(nonzeros.row_ptr)
    width, pitch, threads = source.width, space.pitch, space.scratch.shape[0]
    loading, storing = span(scales) + width, span(scales) + 2 * width
    factor, memory = span(stacked) + offset * width, span(carried) + offset * width
    lines = span(space.scratch) + thread * space.scratch.shape[1]
    singles = span(space.singles) + thread * space.singles.shape[1]
    tiles, doubles = lines + (2 + width) * STRIDE, lines + 2 * STRIDE
    scratch = Scratch(tiles, space.tiles * TILE, lines, doubles, singles)
    while True:
        task = next_task(queue)
        if task < 0:
            return
        block = task - len(chunks) if job == _SUM else -1
        position = chunks[task, 0] if job == _SUM and block < 0 else task
        slot = thread if block >= 0 else threads + position
        doubles = span(space.rows) + slot * space.rows.shape[1]
        lists = span(space.lists) + slot * 3 * pitch
        row = open_row(space.states[slot], doubles, lists, space.rank, pitch)
        if block >= 0:
            tally = span(tallies) + block * tallies.shape[1]
            for i in range(blocks[block, 0], blocks[block, 1]):
                first, last, repeated = row_ptr[i], row_ptr[i + 1], False
                steps.begin(row, factor + i * width, loading, width, last - first)
                while row.state.request != DONE:
                    if stopping(queue):
                        return
                    evaluate(source, first, last, settings.unit, row, scratch, repeated, row.sums)
                    steps.advance(row, settings, memory + i * width)
                    repeated = True
                steps.finish(row, settings, factor + i * width, storing, width, tally)
            continue

        i, pieces, size = heavy[position], span(space.chunk_sums), space.chunk_sums.shape[1]
        if job == _BEGIN:
            steps.begin(row, factor + i * width, loading, width, row_ptr[i + 1] - row_ptr[i])
        elif row.state.request == DONE:
            continue
        elif job == _SUM:
            first, last, out = (
                chunks[task, 1],
                chunks[task, 2],
                open_sums(pieces + task * size, pitch),
            )
            evaluate(source, first, last, settings.unit, row, scratch, first < 0, out)
        else:
            clear(row, row.sums)
            for chunk in range(len(chunks)):
                if chunks[chunk, 0] == position:
                    _gather(row, open_sums(pieces + chunk * size, pitch))
            steps.advance(row, settings, memory + i * width)
            if row.state.request == DONE:
                tally = span(tallies) + (len(blocks) + position) * tallies.shape[1]
                steps.finish(row, settings, factor + i * width, storing, width, tally)


@routine
def _gather(row: Row, piece: Sums) -> None:
    """Add a chunk's answer to the row's."""
    request, n_free = row.state.request, row.state.n_free
    if request == GRADIENT:
        whole, part, size = row.sums.phi, piece.phi, row.rank
    elif request >= CHANGE:
        whole, part, size = row.sums.logs, piece.logs, 1
    else:
        whole, part, size = row.sums.hessian, piece.hessian, n_free * whole_vectors(n_free)
    for k in range(size):
        whole[k] += part[k]
