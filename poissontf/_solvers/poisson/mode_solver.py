"""Solves all rows of a mode on a pool of threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    STRIDE,
    TILE,
    ModeView,
    ObservedShares,
    Pool,
    TuckerPi,
    aligned_zeros,
    offsets,
)
from poissontf._solvers.poisson import row_update
from poissontf._solvers.poisson.row import (
    FIRST_ROW_STEP,
    STATE,
    Settings,
    pitch_of,
    row_size,
    sums_size,
)
from poissontf._solvers.poisson.row_kernel import (
    ADVANCE,
    BEGIN,
    SUM,
    StackedFactors,
    Workspace,
    solve_rows,
    solve_rows_by_step,
    solve_tucker_rows,
)

# How many bytes of a row's Π a thread keeps. Writing to the second cache costs more than building
# Π anew, unless the row takes many steps.
_KEPT_FOR_ONE_STEP, _KEPT_FOR_MANY = 24 * 1024, 640 * 1024


class ModeResult(NamedTuple):
    """What solving a mode found."""

    column_sums: Floats
    logs: float  # Σ x log m, before or after the update as the settings ask.
    violation: float  # Before the update.
    unconverged: int  # With several steps, bit k: some row missed the tolerance after k of them.
    change: float  # Of the loss, as predicted by NEWTON.


class ThreadedModeSolver:
    """Solves one mode at a time, of models of one rank."""

    def __init__(self, views: list[ModeView], rank: int, pool: Pool) -> None:
        self._views = views
        self._pool = pool
        self._starts = offsets(views[0].shape)
        pitch = pitch_of(rank)
        slots = pool.threads + max(view.heavy.size for view in views)
        scratch = aligned_zeros((pool.threads, 2 * (pitch + 2) * STRIDE + _KEPT_FOR_MANY // 8))
        tasks = max(len(view.blocks) + view.heavy.size for view in views)
        self._tallies = aligned_zeros((tasks, row_update.COLUMNS + pitch))
        self._workspace = Workspace(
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
        self._all_observed = ObservedShares(np.zeros(0, np.int64), np.ones((1, rank)))

    def solve(
        self,
        mode: int,
        stacks: StackedFactors,
        scales: Floats,
        settings: Settings,
        shares: ObservedShares | None,
        tucker_pi: TuckerPi | None = None,
    ) -> ModeResult:
        """Update the mode's rows of `stacks` in place.

        The three rows of `scales` multiply Π, a row when it is loaded and a row when it is stored.
        With `shares`, a row is solved for its observed events, and so is the same problem again.
        With `tucker_pi`, Π is a Tucker model's, and `stacks` hold this mode's rows alone.
        """
        job = self.job(mode, stacks, scales, settings, shares, tucker_pi)
        job.run(job.sum)
        return mode_result(job.tallies, self._workspace.rank, settings)

    def job(
        self,
        mode: int,
        stacks: StackedFactors,
        scales: Floats,
        settings: Settings,
        shares: ObservedShares | None,
        tucker_pi: TuckerPi | None = None,
    ) -> Job:
        """Prepare what `solve` does, for a caller that runs its rounds itself."""
        view, space = self._views[mode], self._workspace
        tallies = self._tallies[: len(view.blocks) + view.heavy.size]
        tallies.fill(0.0)
        work = view.nnz * space.rank * (8 + space.rank / 8) * max(settings.max_steps, 1)
        stacked = stacks.singles if settings.single_precision else stacks.doubles
        budget = _KEPT_FOR_MANY if settings.max_steps > 1 else _KEPT_FOR_ONE_STEP
        kept = TILE * max(1, budget // ((stacked.shape[1] + 2) * STRIDE * stacked.itemsize))
        shares = shares or self._all_observed
        offset = 0 if tucker_pi else int(self._starts[mode]) + view.first_row
        tasks = (view.nonzeros, view.blocks, view.heavy, view.chunks, offset)
        with_row_steps: Literal[True] | None = True if settings.solver >= FIRST_ROW_STEP else None
        if tucker_pi:
            solve = solve_tucker_rows
        elif with_row_steps:
            solve = solve_rows_by_step
        else:
            solve = solve_rows
        args = (
            *tasks,
            stacks,
            scales,
            shares,
            settings,
            space,
            kept,
            tallies,
            with_row_steps,
            tucker_pi,
        )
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

    The heavy rows' `requests` and their chunks' `sums` are all that passes between the process that
    takes the rows' steps and those that hold the nonzeros.
    """

    launch: Callable[[int, int, float], None]
    view: ModeView
    work: float
    advance_work: float
    tallies: Floats  # A line for each block, and then for each heavy row.
    requests: tuple[npt.NDArray[Any], Floats, Ints]
    sums: Floats

    def run(self, answer: Callable[[bool], None]) -> None:
        """Run all rounds. `answer` fills in `sums`, and is told whether the round is the first."""
        n_heavy = self.view.heavy.size
        if n_heavy:
            self.launch(BEGIN, n_heavy, 0.0)
        answer(True)
        while n_heavy:
            self.launch(ADVANCE, n_heavy, self.advance_work)
            if not self.requests[0]["request"].any():
                break
            answer(False)

    def sum(self, with_blocks: bool) -> None:
        """Answer the requests from the view's own nonzeros."""
        n_tasks = self.view.n_tasks if with_blocks else len(self.view.chunks)
        self.launch(SUM, n_tasks, self.work)


def mode_result(tallies: Floats, rank: int, settings: Settings) -> ModeResult:
    """Add up the tallies of all of a mode's rows."""
    summed, unconverged = tallies.sum(axis=0), 0
    if settings.max_steps > 1:
        unconverged = int(np.bitwise_or.reduce(tallies[:, row_update.UNCONVERGED].astype(np.int64)))
    return ModeResult(
        summed[row_update.COLUMNS : row_update.COLUMNS + rank],
        float(summed[row_update.LOGS]),
        float(tallies[:, row_update.VIOLATION].max()),
        unconverged,
        float(summed[row_update.CHANGE_OF_LOSS]),
    )
