"""A tensor on the cluster, as shards of its cells in their one sorted order.

So every sum over them can take the order that it has on one machine.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._backends.dask.connection import Cluster, Future, Worker
from sparse_io import coalesce

_MOST_CELLS, _MEMORY_PER_CELL = 1 << 23, 1200  # A task that sorts needs a tenth of that.
_SAMPLES = 64  # For each shard, to find its ends.


class Cells(NamedTuple):
    """Some of a tensor's nonzeros, distinct and sorted."""

    coords: npt.NDArray[np.int32]
    values: Floats


class Source(Protocol):
    """Where the cells come from, as often as they are lost."""

    shape: tuple[int, ...]

    def shards(self) -> list[Future]:
        """Futures of `Cells`, in order."""


def owners(cluster: Cluster, nnz: int) -> list[Worker]:
    """The worker of each shard: so many that none strains its worker's memory."""
    limits = [w.memory // (_MEMORY_PER_CELL * w.threads) for w in cluster.workers if w.memory]
    most = min([_MOST_CELLS, *(max(limit, 1 << 16) for limit in limits)])
    each = -(-max(nnz, 1) // (most * len(cluster.workers)))
    return [worker for worker in cluster.workers for _ in range(each)]


def exchange(
    cluster: Cluster,
    splits: Sequence[Future],
    join: Callable[..., Any],
    targets: Sequence[tuple[Worker, Any]],
) -> list[Future]:
    """Give each target its item of every split, in order: `join(items, its argument)`."""
    return [
        cluster.submit(join, [cluster.item(split, k) for split in splits], argument, on=worker)
        for k, (worker, argument) in enumerate(targets)
    ]


class InMemory:
    """A `Source` for the client's own tensor, whose cells are sorted already."""

    def __init__(
        self, cluster: Cluster, coords: Ints, values: Floats, shape: Sequence[int]
    ) -> None:
        self._cluster, self.shape = cluster, tuple(shape)
        self._coords, self._values = coords, values

    def shards(self) -> list[Future]:
        cluster, workers = self._cluster, owners(self._cluster, self._values.size)
        ends = np.arange(len(workers) + 1) * self._values.size // len(workers)
        found = []
        for worker, rows in zip(workers, map(slice, ends[:-1], ends[1:]), strict=True):
            coords, values = self._coords[rows].astype(np.int32), self._values[rows]
            sent = (cluster.send(array, array.nbytes, worker) for array in (coords, values))
            found.append(cluster.submit(Cells, *sent, on=worker))
        return found


def merged(
    cluster: Cluster,
    pieces: Sequence[Future],
    sizes: Sequence[int],
    shape: Sequence[int],
    is_unobserved: Callable[[Ints], npt.NDArray[np.bool_]] | None,
) -> list[Future]:
    """Sum `Cells` that overlap into shards that do not, by a sample sort."""
    workers = owners(cluster, sum(sizes))
    step = 1 + sum(sizes) // (_SAMPLES * len(workers))
    phases = np.cumsum([0, *sizes[:-1]]).tolist()
    drawn = [cluster.submit(every, *each, step) for each in zip(pieces, phases, strict=True)]
    sample = sorted(tuple(cell) for own in cluster.results(drawn) for cell in own.coords.tolist())
    sample = sample or [(0,) * len(shape)]
    splitters = np.array([sample[k * len(sample) // len(workers)] for k in range(1, len(workers))])
    splits = [cluster.submit(_cut, piece, splitters) for piece in pieces]
    return exchange(
        cluster, splits, _summed, [(w, _Joining(shape, is_unobserved)) for w in workers]
    )


def every(cells: Cells, first: int, step: int) -> Cells:
    """Every `step`-th of all cells, if these begin at the position `first`."""
    rows = slice(-first % step, None, step)
    return Cells(cells.coords[rows].copy(), cells.values[rows].copy())


def _cut(cells: Cells, splitters: Ints) -> list[Cells]:
    ends = [
        bisect.bisect_left(cells.coords, splitter, key=np.ndarray.tolist)
        for splitter in splitters.tolist()
    ]
    parts = itertools.starmap(slice, itertools.pairwise([0, *ends, len(cells.values)]))
    return [Cells(cells.coords[rows].copy(), cells.values[rows].copy()) for rows in parts]


class _Joining(NamedTuple):
    shape: Sequence[int]
    is_unobserved: Callable[[Ints], npt.NDArray[np.bool_]] | None


def _summed(parts: Sequence[Cells], how: _Joining) -> Cells:
    cells = sorted_cells(*concatenated(parts), how.shape)
    if how.is_unobserved is None or not cells.values.size:
        return cells
    is_observed = ~how.is_unobserved(cells.coords.astype(np.int64))
    return Cells(cells.coords[is_observed], cells.values[is_observed])


def concatenated(parts: Sequence[Cells]) -> Cells:
    """Join parts, one after the other."""
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


def sorted_cells(coords: Any, values: Floats, shape: Sequence[int]) -> Cells:
    """Sort cells, adding up duplicates and dropping zeros."""
    cells, sums = coalesce(list(coords.T), values, shape)
    return Cells(cells.astype(np.int32), sums)
