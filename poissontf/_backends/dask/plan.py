"""Which shard of a mode's nonzeros each worker holds.

The tasks are those of one machine, and a shard is a run of them. So the rows get the same
updates, and their sums are added in the same order.

Each worker's share of the work is in proportion to its threads. If no even cut falls between rows,
the row there is shared: the workers take its sums, and the client its steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Ints
from poissontf._backends.dask.connection import Worker
from poissontf._kernels import ROW_OVERHEAD, divide_into_tasks

_TASKS_PER_THREAD, _TASKS_PER_STRETCH = 16, 4
_UNEVEN = 0.03  # Of a worker's work. Less imbalance costs less than sharing a row would.


class Tasks(NamedTuple):
    """The tasks of one shard, as in a `ModeView` that begins at `first_row`.

    `shared` are its chunks of the rows that several shards share.
    """

    first_row: int
    blocks: Ints
    heavy: Ints
    chunks: Ints
    shared: Ints


class Shard(NamedTuple):
    """`lines` are its tasks' places among the mode's tallies, and `sums` its shared chunks'."""

    worker: Worker
    rows: slice
    tasks: Tasks
    lines: Ints
    sums: Ints


class Plan(NamedTuple):
    """`cuts` are the positions at which shards begin, and the last one ends."""

    row_ptr: Ints
    cuts: Ints
    shards: list[Shard]
    n_lines: int
    shared_rows: Ints
    shared_lines: Ints
    shared_chunks: Ints


def plan_shards(row_ptr: Ints, owners: Sequence[Worker]) -> Plan:
    """Cut a mode into a shard for each owner, with work in proportion to the threads."""
    threads = sum(worker.threads for worker in set(owners))
    finest = max(_TASKS_PER_THREAD * threads, _TASKS_PER_STRETCH * len(owners))
    blocks, heavy, chunks = divide_into_tasks(row_ptr, finest)
    cuts = _cuts(row_ptr, np.append(row_ptr[blocks[:, 0]], row_ptr[heavy]), chunks[:, 1], owners)
    owners = [worker for worker, size in zip(owners, np.diff(cuts), strict=True) if size]
    cuts = np.unique(cuts)

    def shard_of(positions: Ints) -> Ints:
        return np.searchsorted(cuts, positions, "right") - 1

    is_shared = shard_of(row_ptr[heavy]) != shard_of(row_ptr[heavy + 1] - 1)
    places = np.cumsum(is_shared) - 1
    shared = chunks[is_shared[chunks[:, 0]]]
    shared[:, 0] = places[shared[:, 0]]
    shards = []
    for k, worker in enumerate(owners):
        first, last = np.searchsorted(row_ptr, [cuts[k], cuts[k + 1] - 1], "right") - 1
        own_blocks = np.flatnonzero(shard_of(row_ptr[blocks[:, 0]]) == k)
        own_heavy = np.flatnonzero((shard_of(row_ptr[heavy]) == k) & ~is_shared)
        own_shared = np.flatnonzero(shard_of(shared[:, 1]) == k)
        own_chunks = chunks[np.isin(chunks[:, 0], own_heavy)]
        tasks = Tasks(
            int(first),
            blocks[own_blocks] - first,
            heavy[own_heavy] - first,
            own_chunks - [own_heavy[0] if own_heavy.size else 0, cuts[k], cuts[k]],
            shared[own_shared] - [0, cuts[k], cuts[k]],
        )
        lines = np.append(own_blocks, len(blocks) + own_heavy)
        shards.append(Shard(worker, slice(int(first), int(last) + 1), tasks, lines, own_shared))
    lines = len(blocks) + np.flatnonzero(is_shared)
    return Plan(row_ptr, cuts, shards, len(blocks) + heavy.size, heavy[is_shared], lines, shared)


def _cuts(row_ptr: Ints, edges: Ints, inner: Ints, owners: Sequence[Worker]) -> Ints:
    """Cut at the `edges` of rows if those are near enough to even, and else at `inner` places."""

    def work(positions: Ints) -> Ints:
        return positions + ROW_OVERHEAD * np.searchsorted(row_ptr, positions)

    def nearest(options: Ints, goal: float) -> tuple[int, float]:
        misses = np.abs(work(options) - goal)
        return int(options[misses.argmin()]), float(misses.min())

    edges = np.append(edges, row_ptr[-1])
    shares = np.array([worker.threads for worker in owners]) * int(work(row_ptr[-1:])[0])
    shares = shares / sum(worker.threads for worker in owners)
    cuts = [0]
    for k, goal in enumerate(np.cumsum(shares)[:-1]):
        cut, miss = nearest(edges, goal)
        worker = owners[k]
        slack = 0.5 if owners[k + 1] == worker else _UNEVEN * owners.count(worker)
        cuts.append(cut if miss <= slack * shares[k] else nearest(np.append(edges, inner), goal)[0])
    return np.maximum.accumulate([*cuts, row_ptr[-1]])
