"""What a worker does in a sweep: the kernels of one machine, on its own shards."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._backends.dask.tensor import Part
from poissontf._kernels import (
    Array,
    ModeView,
    Nonzeros,
    ObservedShares,
    Pool,
    aligned_zeros,
    offsets,
    padded,
)
from poissontf._solvers.poisson import (
    ModeUpdate,
    Scaling,
    Settings,
    StackedFactors,
    ThreadedModeSolver,
    row_tasks,
)


@dataclass(frozen=True)
class TaskContext:
    """What every task is told. `seconds` are those left."""

    mode: int
    shape: tuple[int, ...]
    threads: int
    seconds: float


@dataclass(frozen=True)
class Update:
    """How the rows are solved. `requests` are those of the shared rows."""

    rank: int
    scaling: Scaling
    settings: Settings
    shared_rows: Ints
    requests: Sequence[Any]


class Rows(NamedTuple):
    """A shard's rows of the factor; and of what the solver carries, if it needs that."""

    factor: Floats
    carried: Floats | None


class Answer(NamedTuple):
    """A shard's sums for the shared rows; and in the first round its own rows and tallies."""

    sums: Floats | None
    rows: Rows | None
    tallies: Floats | None


def on_views(
    parts: Sequence[Part], context: TaskContext, function: Callable[..., Any], args: Sequence[Any]
) -> tuple[list[Any], float]:
    """The results of `Problem.each_view`, and the seconds spent on compiling."""
    with _pool(context) as pool:
        return [function(_view(part, context), pool, *args) for part in parts], pool.compile_seconds


def solve(
    parts: Sequence[Part],
    context: TaskContext,
    update: Update,
    factors: Sequence[Array | None],
    shares: ObservedShares | None,
    own: Any,
) -> tuple[list[Answer], float]:
    """Solve the rows of each part. Also returns the seconds spent on compiling.

    `factors` are the other modes'. `own` has each part's `Rows`, or is the result of the mode's
    last update. Without it, only the sums for the shared rows are computed.
    """
    if isinstance(own, tuple):
        own = [answer.rows for answer in own[0]]
    mode = context.mode
    rank = update.rank
    starts = offsets(context.shape)
    doubles, carried = (aligned_zeros((starts[-1], padded(rank))) for _ in range(2))
    length = starts[-1] if update.settings.single_precision else 0
    singles = aligned_zeros((length, padded(rank, np.float32)), np.float32)
    for k, factor in enumerate(factors):
        if factor is not None:  # Sums read just one of the two.
            (singles if length else doubles)[starts[k] : starts[k + 1], :rank] = factor
    stacks, answers = StackedFactors(doubles, singles, carried), []

    def prepare(
        view: ModeView, rows: slice | Ints, pool: Pool
    ) -> tuple[ThreadedModeSolver, ModeUpdate]:
        observed = shares and ObservedShares(np.array(shares.slots[rows]), _writable(shares.table))
        scaling = Scaling(*map(np.array, update.scaling))  # The client's is set from all tallies.
        shift = int(starts[mode]) + view.first_row
        solver = ThreadedModeSolver(row_tasks([view], view.nonzeros), rank, pool, shift)
        return solver, ModeUpdate(stacks, scaling, update.settings, update.settings, observed)

    with _pool(context) as pool:
        for k, part in enumerate(parts):
            view, answer = _view(part, context), Answer(None, None, None)
            chunks = _writable(part.tasks.shared)
            if len(chunks):
                heavy = np.arange(update.shared_rows.size)
                sharing = replace(view, blocks=view.blocks[:0], heavy=heavy, chunks=chunks)
                summing, how = prepare(sharing, update.shared_rows, pool)
                for target, request in zip(summing.requests, update.requests, strict=True):
                    target[...] = request
                summing.answer(mode, how)
                answer = answer._replace(sums=summing.sums)
            if own is not None:
                rows = slice(view.first_row, view.first_row + view.n_rows)
                place = slice(starts[mode] + rows.start, starts[mode] + rows.stop), slice(rank)
                doubles[place] = own[k].factor
                carries = own[k].carried is not None
                if carries:
                    carried[place] = own[k].carried
                solving, how = prepare(view, rows, pool)
                solving.solve(range(mode, mode + 1), how)
                solved = Rows(doubles[place].copy(), carried[place].copy() if carries else None)
                answer = answer._replace(rows=solved, tallies=solving.tallies(mode))
            answers.append(answer)
        return answers, pool.compile_seconds


@contextmanager
def _pool(context: TaskContext) -> Iterator[Pool]:
    with Pool(context.threads) as pool:
        pool.deadline = context.seconds
        yield pool


def _writable(array: Any) -> Any:
    """Make an array writable. One that was sent may not be, and numba would compile for that."""
    return np.require(array, None, ["C", "W", "A"])


def _view(part: Part, context: TaskContext) -> ModeView:
    first_row, blocks, heavy, chunks, _ = part.tasks
    nonzeros = Nonzeros(*map(_writable, part.nonzeros))
    tasks = _writable(blocks), _writable(heavy), _writable(chunks)
    return ModeView(context.mode, context.shape, nonzeros, *tasks, first_row)
