"""A `Problem` whose nonzeros are on the workers. The model and the driver stay on the client.

To update a mode, the client sends any factor that has changed to one worker, from which the others
fetch it, and gets back the new rows and a few sums. If it cannot reach the workers itself, all that
goes through the scheduler. Up to 16 threads in all, a descent takes the sums of one machine in the
same order.

For a model of M = 8 * rank * labels bytes and W workers, a sweep moves about (2 + W/2) M bytes,
whatever the nonzeros. Near the end of a fit factors travel as doubles, and it is (2 + W) M.

An estimate for a billion nonzeros, worked out from `benchmarks/cluster.py` and not measured: take
three modes at rank 20, on 32 machines with 16 cores, 64 GB and 10 Gbit/s each. The views take 1.1
GB a machine. A sweep then takes, in seconds:

    labels in all                                        100,000   10 million
    kernels, at 100 ns a nonzero on 512 cores                0.2          0.2 or more
    Dask's delays and the client's passes, at worst          0.6           45
    the client's link, 2.5 M                                0.03            3
    the factors to 32 workers, at worst from one, 16 M       0.2           20
    in all, up to                                              1           70

At that size, more machines stop helping once the nonzeros are fewer than about 10,000 times the
labels. Set-up has about 400,000 tasks, as they grow with the square of the shards. That should take
the scheduler several minutes, and a lost worker repeats it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from poissontf._arrays import Floats
from poissontf._backends.dask import worker
from poissontf._backends.dask.connection import Future, Worker
from poissontf._backends.dask.plan import Plan, Shard
from poissontf._backends.dask.tensor import DistributedTensor
from poissontf._kernels import Array, Mask, ModeView, Nonzeros, ObservedShares, Pool, offsets
from poissontf._solvers.poisson import (
    MU,
    NEWTON,
    ModeResult,
    ModeSolver,
    ModeUpdate,
    Problem,
    Settings,
    StackedFactors,
    ThreadedModeSolver,
    row_tasks,
)

T = TypeVar("T")


class _LastRows(NamedTuple):
    """A mode's rows after its last update, and the results in which the workers have them."""

    generation: int
    factor: Floats
    carried: Floats
    results: dict[Worker, Future]


class ClusterProblem(Problem):
    """`threads` are each worker's, and by default those that it was started with."""

    def __init__(
        self, tensor: DistributedTensor, mask: Mask | None, threads: int | None, pool: Pool
    ) -> None:
        self.tensor, self._threads = tensor, threads
        self._describe(tensor.shape, tensor.slices, tensor.row_ptrs, tensor.values, pool, mask)
        self.last_rows: dict[int, _LastRows] = {}
        self._sent: dict[int, tuple[int, Array, Any]] = {}

    def modes(self, rank: int) -> ModeSolver:
        return _ClusterModeSolver(self, rank)

    def each_view(self, mode: int, function: Callable[..., T], *args: Any) -> list[T]:
        from dask.sizeof import sizeof

        def visit() -> list[T]:
            sent = self.tensor.cluster.send(list(args), sizeof(args))
            answers = self.ask(mode, worker.on_views, lambda *_: (function, sent))
            return [answer for _, answer in answers]

        return self.tensor.cluster.with_retries(visit)

    def ask(
        self,
        mode: int,
        task: Callable[..., Any],
        arguments: Callable[[Worker, Sequence[Shard]], Sequence[Any]],
        is_wanted: Callable[[Shard], bool] = lambda _: True,
        kept: dict[Worker, Future] | None = None,
    ) -> list[tuple[Shard, Any]]:
        """Run one task on each worker, for all of its shards that are wanted.

        `kept` is given each task's future, which keeps its result on the worker.
        """
        cluster, pool = self.tensor.cluster, self.pool
        plan, parts = self.tensor.view(mode)
        wanted = [pair for pair in zip(plan.shards, parts, strict=True) if is_wanted(pair[0])]
        pool.check_time()
        futures = []
        for owner, pairs in itertools.groupby(wanted, lambda pair: pair[0].worker):
            shards, own = zip(*pairs, strict=True)
            threads = self._threads or owner.threads
            seconds = pool.deadline - pool.now()
            context = worker.TaskContext(mode, self.shape, threads, seconds)
            futures.append(
                cluster.submit(task, list(own), context, *arguments(owner, shards), on=owner)
            )
        results, compiling = zip(*cluster.results(futures), strict=True)
        pool.discount_compile_time(max(compiling))
        if kept is not None:
            owners = dict.fromkeys(shard.worker for shard, _ in wanted)
            kept.update(zip(owners, futures, strict=True))
        answers = itertools.chain.from_iterable(results)
        return [(shard, answer) for (shard, _), answer in zip(wanted, answers, strict=True)]

    def shared_factor(self, mode: int, factor: Array) -> Any:
        """Return what to put in tasks for a factor. The workers keep it until it changes."""
        cluster = self.tensor.cluster
        generation, old, sent = self._sent.get(mode, (-1, factor, None))
        if generation != cluster.generation or not np.array_equal(old, factor):
            copy = factor.copy()
            sent = cluster.send(copy, factor.nbytes)
            self._sent[mode] = cluster.generation, copy, sent
        return sent


class _ClusterModeSolver:
    """A `ModeSolver`. The client takes the steps of rows whose nonzeros several workers hold."""

    def __init__(self, problem: ClusterProblem, rank: int) -> None:
        self._problem, self._rank, self._cluster = problem, rank, problem.tensor.cluster
        self._starts = offsets(problem.shape)

    def solve(self, modes: range, update: ModeUpdate) -> list[ModeResult]:
        if modes[0] == len(self._problem.shape) - 1:
            update = update._replace(settings=update.final)
        return [self._cluster.with_retries(partial(self._attempt, modes[0], update))]

    def _attempt(self, mode: int, update: ModeUpdate) -> ModeResult:
        """Update a mode. This changes the model only once all workers have answered."""
        problem, cluster, rank = self._problem, self._cluster, self._rank
        stacks, settings, shares = update.stacks, update.settings, update.shares
        plan, _ = problem.tensor.view(mode)
        rows = slice(*self._starts[mode : mode + 2])
        factor, carried = stacks.doubles[rows, :rank], stacks.carried[rows, :rank]
        others = self._others(mode, stacks, settings)
        carries = settings.solver in (NEWTON, MU)
        observed = shares and cluster.send(shares, shares.slots.nbytes + shares.table.nbytes)
        job, shared = self._shared_rows_job(plan, mode, update)
        own_rows = self._rows_for(mode, factor, carried, carries)
        solved: list[tuple[Shard, worker.Answer]] = []
        results: dict[Worker, Future] = {}

        def answer(is_first: bool) -> None:
            requests = [each.copy() for each in job.requests]
            sent = worker.Update(rank, update.scaling, settings, plan.shared_rows, requests)

            def arguments(owner: Worker, shards: Sequence[Shard]) -> Sequence[Any]:
                return sent, others, observed, own_rows(owner, shards) if is_first else None

            if is_first:
                answers = problem.ask(mode, worker.solve, arguments, kept=results)
                solved.extend(answers)
            else:
                answers = problem.ask(mode, worker.solve, arguments, lambda s: s.sums.size > 0)
            for shard, found in answers:
                if shard.sums.size:
                    job.sums[shard.sums] = found.sums

        job.begin(mode, shared)
        answer(True)
        while job.advance(mode, shared):
            answer(False)
        tallies = np.zeros((plan.n_lines, job.tallies(mode).shape[1]))
        for shard, (_, own, own_tallies) in solved:
            if own is not None:
                factor[shard.rows], tallies[shard.lines] = own.factor, own_tallies
                if carries:
                    carried[shard.rows] = own.carried
        tallies[plan.shared_lines] = job.tallies(mode)
        factor[plan.shared_rows] = shared.stacks.doubles[:, :rank]
        carried[plan.shared_rows] = shared.stacks.carried[:, :rank]
        if carries:
            problem.last_rows[mode] = _LastRows(
                cluster.generation, factor.copy(), carried.copy(), results
            )
        if settings.single_precision:
            stacks.singles[rows, :rank] = factor
        return job.conclude(mode, shared, tallies)

    def _others(self, mode: int, stacks: StackedFactors, settings: Settings) -> list[Any]:
        """What to put in tasks for the other modes' factors."""
        read = stacks.singles if settings.single_precision else stacks.doubles
        return [
            None if k == mode else self._problem.shared_factor(k, read[start:stop, : self._rank])
            for k, (start, stop) in enumerate(itertools.pairwise(self._starts))
        ]

    def _rows_for(
        self, mode: int, factor: Floats, carried: Floats, carries: bool
    ) -> Callable[[Worker, Sequence[Shard]], Any]:
        """What to put in a worker's task for its rows: its last result, if they are unchanged."""
        last = self._problem.last_rows.pop(mode, None)
        if (
            last is not None
            and last.generation == self._cluster.generation
            and np.array_equal(last.factor, factor)
            and np.array_equal(last.carried, carried)
        ):
            return lambda owner, _: last.results[owner]

        def send(owner: Worker, shards: Sequence[Shard]) -> Any:
            rows = [
                worker.Rows(factor[s.rows].copy(), carried[s.rows].copy() if carries else None)
                for s in shards
            ]
            return self._cluster.send(rows, sum(each.factor.nbytes for each in rows), owner)

        return send

    def _shared_rows_job(
        self, plan: Plan, mode: int, update: ModeUpdate
    ) -> tuple[ThreadedModeSolver, ModeUpdate]:
        """The update of a copy of the shared rows alone, by a solver that has no nonzeros."""
        rows, shape, shares = plan.shared_rows, self._problem.shape, update.shares
        copies: list[Any] = [a[self._starts[mode] + rows] if a.size else a for a in update.stacks]
        row_ptr = offsets(np.diff(plan.row_ptr)[rows])
        empty = np.empty((0, len(shape) - 1), np.int32), np.empty(0, np.float32), np.empty(0)
        tasks = np.empty((0, 2), np.int64), np.arange(rows.size), plan.shared_chunks
        view = ModeView(mode, shape, Nonzeros(row_ptr, *empty), *tasks)
        solver = ThreadedModeSolver(
            row_tasks([view], view.nonzeros), self._rank, self._problem.pool
        )
        observed = shares and ObservedShares(shares.slots[rows], shares.table)
        return solver, update._replace(stacks=StackedFactors(*copies), shares=observed)
