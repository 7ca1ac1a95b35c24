"""A `Problem` whose nonzeros are on the workers. The model and all steering stay on the client."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from poissontf._arrays import Floats
from poissontf._backends.dask import worker
from poissontf._backends.dask.connection import Future, Worker
from poissontf._backends.dask.plan import Plan, Stretch
from poissontf._backends.dask.spread import DistributedTensor
from poissontf._kernels import Array, Mask, ModeView, Nonzeros, Pool, Shares, offsets
from poissontf._solvers.poisson import (
    MU,
    NEWTON,
    Modes,
    Outcome,
    Problem,
    Settings,
    Stacks,
    ThreadedModes,
    outcome_of,
)

T = TypeVar("T")


class _Kept(NamedTuple):
    """A mode's rows after its last update, and the results in which the workers have them."""

    era: int
    factor: Floats
    carried: Floats
    results: dict[Worker, Future]


class ClusterProblem(Problem):
    """`threads` are each worker's, and by default those that it was started with."""

    def __init__(
        self, spread: DistributedTensor, mask: Mask | None, threads: int | None, pool: Pool
    ) -> None:
        self.spread, self._threads = spread, threads
        self._describe(spread.shape, spread.slices, spread.row_ptrs, spread.values, pool, mask)
        self.last_rows: dict[int, _Kept] = {}
        self._sent: dict[int, tuple[int, Array, Any]] = {}

    def modes(self, rank: int) -> Modes:
        return _ClusterModes(self, rank)

    def each_view(self, mode: int, function: Callable[..., T], *args: Any) -> list[T]:
        from dask.sizeof import sizeof

        def visit() -> list[T]:
            sent = self.spread.cluster.send(list(args), sizeof(args))
            answers = self.ask(mode, worker.on_views, lambda *_: (function, sent))
            return [answer for _, answer in answers]

        return self.spread.cluster.with_retries(visit)

    def ask(
        self,
        mode: int,
        task: Callable[..., Any],
        arguments: Callable[[Worker, Sequence[Stretch]], Sequence[Any]],
        is_wanted: Callable[[Stretch], bool] = lambda _: True,
        kept: dict[Worker, Future] | None = None,
    ) -> list[tuple[Stretch, Any]]:
        """Run one task on each worker, for all of its stretches that are wanted.

        `kept` is given each task's future, which keeps its result on the worker.
        """
        cluster, (plan, parts), pool = self.spread.cluster, self.spread.view(mode), self.pool
        wanted = [pair for pair in zip(plan.stretches, parts, strict=True) if is_wanted(pair[0])]
        pool.check_time()
        futures = []
        for owner, pairs in itertools.groupby(wanted, lambda pair: pair[0].worker):
            stretches, own = zip(*pairs, strict=True)
            threads, seconds = self._threads or owner.threads, pool.deadline - pool.now()
            scene = worker.Scene(mode, self.shape, threads, seconds)
            futures.append(
                cluster.submit(task, list(own), scene, *arguments(owner, stretches), on=owner)
            )
        results, compiling = zip(*cluster.results(futures), strict=True)
        pool.excuse(max(compiling))
        if kept is not None:
            kept.update(
                zip(dict.fromkeys(stretch.worker for stretch, _ in wanted), futures, strict=True)
            )
        answers = itertools.chain.from_iterable(results)
        return [(stretch, answer) for (stretch, _), answer in zip(wanted, answers, strict=True)]

    def shared_factor(self, mode: int, factor: Array) -> Any:
        """The workers keep a factor until it changes."""
        cluster, (era, old, sent) = self.spread.cluster, self._sent.get(mode, (-1, factor, None))
        if era != cluster.era or not np.array_equal(old, factor):
            sent = cluster.send(old := factor.copy(), factor.nbytes)
            self._sent[mode] = cluster.era, old, sent
        return sent


class _ClusterModes:
    """The client steers the rows that workers share, as one machine does those of its threads."""

    def __init__(self, problem: ClusterProblem, rank: int) -> None:
        self._problem, self._rank, self._cluster = problem, rank, problem.spread.cluster
        self._starts = offsets(problem.shape)

    def solve(
        self, mode: int, stacks: Stacks, scales: Floats, settings: Settings, shares: Shares | None
    ) -> Outcome:
        return self._cluster.with_retries(
            partial(self._attempt, mode, stacks, scales, settings, shares)
        )

    def _attempt(
        self, mode: int, stacks: Stacks, scales: Floats, settings: Settings, shares: Shares | None
    ) -> Outcome:
        """It changes `stacks` only once all workers have answered."""
        problem, cluster, rank = self._problem, self._cluster, self._rank
        plan, rows = problem.spread.view(mode)[0], slice(*self._starts[mode : mode + 2])
        factor, carried = stacks.doubles[rows, :rank], stacks.carried[rows, :rank]
        others, carries = self._others(mode, stacks, settings), settings.solver in (NEWTON, MU)
        seen = shares and cluster.send(shares, shares.slots.nbytes + shares.table.nbytes)
        job, small = self._steering(plan, mode, stacks, scales, settings, shares)
        own_rows = self._rows_for(mode, factor, carried, carries)
        solved, results = list[tuple[Stretch, worker.Answer]](), dict[Worker, Future]()

        def answer(is_first: bool) -> None:
            requests = [each.copy() for each in job.requests]
            update = worker.Update(rank, scales, settings, plan.shared_rows, requests)

            def arguments(owner: Worker, stretches: Sequence[Stretch]) -> Sequence[Any]:
                return update, others, seen, own_rows(owner, stretches) if is_first else None

            if is_first:
                solved.extend(answers := problem.ask(mode, worker.solve, arguments, kept=results))
            else:
                answers = problem.ask(mode, worker.solve, arguments, lambda s: s.sums.size > 0)
            for stretch, found in answers:
                if stretch.sums.size:
                    job.sums[stretch.sums] = found.sums

        job.run(answer)
        tallies = np.zeros((plan.n_lines, job.tallies.shape[1]))
        for stretch, (_, own, own_tallies) in solved:
            if own is not None:
                factor[stretch.rows], tallies[stretch.lines] = own.factor, own_tallies
                if carries:
                    carried[stretch.rows] = own.carried
        tallies[plan.shared_lines] = job.tallies
        factor[plan.shared_rows] = small.doubles[:, :rank]
        carried[plan.shared_rows] = small.carried[:, :rank]
        if carries:
            problem.last_rows[mode] = _Kept(cluster.era, factor.copy(), carried.copy(), results)
        if settings.rough:
            stacks.singles[rows, :rank] = factor
        return outcome_of(tallies, rank, settings)

    def _others(self, mode: int, stacks: Stacks, settings: Settings) -> list[Any]:
        """What to put in tasks for the other modes' factors."""
        read = stacks.singles if settings.rough else stacks.doubles
        return [
            None if k == mode else self._problem.shared_factor(k, read[start:stop, : self._rank])
            for k, (start, stop) in enumerate(itertools.pairwise(self._starts))
        ]

    def _rows_for(
        self, mode: int, factor: Floats, carried: Floats, carries: bool
    ) -> Callable[[Worker, Sequence[Stretch]], Any]:
        """What to put in a worker's task for its rows: its last result, if they are unchanged."""
        last = self._problem.last_rows.pop(mode, None)
        if (
            last is not None
            and last.era == self._cluster.era
            and np.array_equal(last.factor, factor)
            and np.array_equal(last.carried, carried)
        ):
            return lambda owner, _: last.results[owner]

        def send(owner: Worker, stretches: Sequence[Stretch]) -> Any:
            rows = [
                worker.Rows(factor[s.rows].copy(), carried[s.rows].copy() if carries else None)
                for s in stretches
            ]
            return self._cluster.send(rows, sum(each.factor.nbytes for each in rows), owner)

        return send

    def _steering(
        self,
        plan: Plan,
        mode: int,
        stacks: Stacks,
        scales: Floats,
        settings: Settings,
        shares: Shares | None,
    ) -> tuple[Any, Stacks]:
        """A job on a copy of the shared rows alone, whose view has no nonzeros."""
        rows, order = plan.shared_rows, len(self._problem.shape)
        copies: list[Any] = [a[self._starts[mode] + rows] if a.size else a for a in stacks]
        small = Stacks(*copies)
        row_ptr = offsets(np.diff(plan.row_ptr)[rows])
        empty = np.empty((0, order - 1), np.int32), np.empty(0, np.float32), np.empty(0)
        tasks = np.empty((0, 2), np.int64), np.arange(rows.size), plan.shared_chunks
        view = ModeView(0, (rows.size,), Nonzeros(row_ptr, *empty), *tasks)
        modes = ThreadedModes([view], self._rank, self._problem.pool)
        seen = shares and Shares(shares.slots[rows], shares.table)
        return modes.job(0, small, scales, settings, seen), small
