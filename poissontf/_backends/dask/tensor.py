"""A tensor's mode views on the workers: made once from its cells, and again if a worker is lost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._backends.dask.cells import Cells, Source, concatenated, every, exchange, owners
from poissontf._backends.dask.connection import Cluster, Future
from poissontf._backends.dask.plan import Plan, Tasks, plan_shards
from poissontf._kernels import Nonzeros, fit_in_singles, offsets
from poissontf._solvers.poisson import NonzeroSummary, sample_step


class Part(NamedTuple):
    """A shard of a mode's view, as its worker holds it."""

    nonzeros: Nonzeros
    tasks: Tasks


class DistributedTensor:
    """A tensor on the workers.

    `marginals` has each label's total; `slices` and `row_ptrs` are those of a `Problem`.
    """

    def __init__(self, cluster: Cluster, source: Source) -> None:
        self.cluster, self.shape, self._source = cluster, source.shape, source
        self._cells: tuple[int, list[Future]] = -1, []
        self._views: tuple[int, list[tuple[Plan, list[Future]]]] = -1, []
        sizes = [np.zeros(size, np.int64) for size in self.shape]
        self.marginals = [np.zeros(size) for size in self.shape]
        summaries = self.each_shard(_summarise)
        for _, by_mode in summaries:
            for mode, (rows, counts, totals) in enumerate(by_mode):
                sizes[mode][rows] += counts
                self.marginals[mode][rows] += totals
        self.slices = [np.flatnonzero(own) for own in sizes]
        self.row_ptrs = [offsets(own[own > 0]) for own in sizes]
        totals, least, most = np.transpose([metrics for metrics, _ in summaries])
        nnz = int(sizes[0].sum())
        metrics = float(totals.sum()), float(least.min()), float(most.max())
        self.values = NonzeroSummary(nnz, *metrics, self.sample(sample_step(nnz)).values)

    def each_shard(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """`function(cells, *args)` for each shard of the cells, in order."""
        return self.cluster.with_retries(lambda: self._map(function, *args))

    def folded(self, function: Callable[..., Any], first: Any, *args: Any) -> Any:
        """Pass a value through `function(value, cells, *args)` for each shard, on the workers."""

        def fold() -> Any:
            value = first
            for cells in self._shards():
                value = self.cluster.submit(function, value, cells, *args)
            return self.cluster.results([value])[0]

        return self.cluster.with_retries(fold)

    def sample(self, step: int) -> Cells:
        """Every `step`-th cell."""

        def draw() -> list[Cells]:
            pairs = zip(self._shards(), offsets(self._map(_size))[:-1].tolist(), strict=True)
            return self.cluster.results([self.cluster.submit(every, *pair, step) for pair in pairs])

        return concatenated(self.cluster.with_retries(draw))

    def gathered(self) -> Future:
        """All cells on one worker. Like `view`, it is for a step of `Cluster.with_retries`."""
        return self.cluster.submit(concatenated, self._shards())

    def view(self, mode: int) -> tuple[Plan, list[Future]]:
        """A mode's plan, and the `Part` of each of its shards."""
        if self._views[0] != self.cluster.generation:
            self._views = -1, []
            moves = [np.full(size, -1, np.int32) for size in self.shape]
            for move, kept in zip(moves, self.slices, strict=True):
                move[kept] = np.arange(kept.size)
            sent = self.cluster.send(moves, 4 * sum(self.shape))
            self._views = (
                self.cluster.generation,
                [self._distribute(k, sent) for k in range(len(self.shape))],
            )
            self._cells = -1, []
        return self._views[1][mode]

    def _shards(self) -> list[Future]:
        if self._cells[0] != self.cluster.generation:
            self._cells = self.cluster.generation, self._source.shards()
        return self._cells[1]

    def _map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        cluster = self.cluster
        return cluster.results([cluster.submit(function, cells, *args) for cells in self._shards()])

    def _distribute(self, mode: int, moves: Any) -> tuple[Plan, list[Future]]:
        cluster, row_ptr = self.cluster, self.row_ptrs[mode]
        plan = plan_shards(row_ptr, owners(cluster, self.values.nnz))
        rows = np.searchsorted(row_ptr, plan.cuts[1:-1], "right") - 1
        # Of each row that is cut, how many nonzeros come before the cut, and are still to come.
        ahead, splits = plan.cuts[1:-1] - row_ptr[rows], []
        counts = self._map(_count, mode, self.slices[mode][rows]) if ahead.any() else None
        starts = offsets([kept.size for kept in self.slices])
        for k, cells in enumerate(self._shards()):
            before = np.clip(ahead, 0, counts[k]) if counts else ahead
            splits.append(cluster.submit(_by_row, cells, mode, moves, starts, rows, before))
            ahead = ahead - before
        parts = exchange(cluster, splits, _joined, [(s.worker, s.tasks) for s in plan.shards])
        del splits
        # One mode at a time saves memory. An idle worker could steal an untied task, and its part.
        pairs = zip(parts, plan.shards, strict=True)
        cluster.results([cluster.submit(len, part, on=shard.worker) for part, shard in pairs])
        return plan, parts


def _size(cells: Cells) -> int:
    return cells.values.size


def _summarise(cells: Cells) -> tuple[tuple[float, ...], list[tuple[Ints, Ints, Floats]]]:
    by_mode = []
    for column in cells.coords.T:
        counts, totals = np.bincount(column), np.bincount(column, cells.values)
        rows = np.flatnonzero(counts)
        by_mode.append((rows, counts[rows], totals[rows].astype(np.float64)))
    values = cells.values
    with np.errstate(over="ignore"):
        return (values.sum(), values.min(initial=np.inf), values.max(initial=0.0)), by_mode


def _count(cells: Cells, mode: int, labels: Ints) -> Ints:
    return np.bincount(cells.coords[:, mode], minlength=labels.max() + 1)[labels]


class _Run(NamedTuple):
    rows: npt.NDArray[np.int32]
    others: npt.NDArray[np.int32]
    values: npt.NDArray[Any]


def _by_row(
    cells: Cells, mode: int, moves: Sequence[Any], starts: Ints, cut_rows: Ints, before: Ints
) -> list[_Run]:
    rows = moves[mode][cells.coords[:, mode]]
    order, modes = np.argsort(rows, kind="stable"), np.delete(range(len(moves)), mode)
    values = cells.values.astype(np.float32) if fit_in_singles(cells.values) else cells.values
    others = np.column_stack([moves[k][cells.coords[:, k]] + np.int32(starts[k]) for k in modes])
    ends = np.searchsorted(rows[order], cut_rows) + before
    return [_Run(rows[own], others[own], values[own]) for own in np.split(order, ends)]


def _joined(runs: Sequence[_Run], tasks: Tasks) -> Part:
    rows, others, values = map(np.concatenate, zip(*runs, strict=True))
    order = np.argsort(rows, kind="stable")
    row_ptr = offsets(np.bincount(rows - tasks.first_row))
    singles, doubles = np.empty(0, np.float32), np.empty(0)
    both = (values[order], doubles) if values.dtype == np.float32 else (singles, values[order])
    return Part(Nonzeros(row_ptr, others[order], *both), tasks)
