"""The data of a Poisson fit with a `client`: counted, summed up and fitted on the workers.

When the workers count, the client gets the labels and their totals, and of the cells only samples:
about 75,000, up to a million for the search, and any outliers.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints
from poissontf._backends.dask import events
from poissontf._backends.dask.cells import Cells, InMemory, concatenated
from poissontf._backends.dask.connection import Cluster, ClusterError, connect
from poissontf._backends.dask.parallel_starts import best_of_starts, fits_one_worker
from poissontf._backends.dask.problem import ClusterProblem
from poissontf._backends.dask.tensor import DistributedTensor
from poissontf._data import (
    SAMPLE_SIZE,
    SMALLEST_COUNT,
    Counts,
    Hashes,
    Memory,
    Solution,
    Start,
    Unobserved,
    add_combinations,
    cell_name,
    check_exposed,
    check_option_names,
    describe_cells,
    hash_rows,
    is_dask_frame,
    read_counts,
    read_exposure,
    read_unobserved,
    warn_of_fractions,
)
from poissontf._kernels import Exposure
from poissontf._solvers import poisson
from poissontf._solvers.common import Options
from sparse_io import (
    EventOptions,
    FileOptions,
    InvalidDataError,
    SparseTensor,
    expand_user,
    is_url,
    open_input,
)


@contextmanager
def counts_on_cluster(
    data: Any,
    client: Any,
    event_options: Mapping[str, Any],
    unobserved: Any,
    exposure: Any,
    max_memory: int | None = None,
) -> Iterator[ClusterCounts]:
    """Put the counts on a cluster, which holds nothing of them afterwards. See `read_counts`."""
    with connect(client) as cluster:
        if is_dask_frame(data) or _are_paths(data):
            data = _count(cluster, data, event_options)
            event_options = {}
        if isinstance(data, events.Events):
            yield _CountedByWorkers(cluster, data, unobserved, exposure)
        else:
            local = read_counts(data, event_options, unobserved, exposure, max_memory)
            X = local.tensor
            source = InMemory(cluster, X.coords, X.values, X.shape)
            distributed = DistributedTensor(cluster, source)
            yield ClusterCounts(X, local.unobserved, local.exposure, distributed)


class ClusterCounts(Counts):
    """Counts whose nonzeros the workers hold, and which the client has too."""

    def __init__(
        self,
        tensor: SparseTensor,
        unobserved: Unobserved,
        exposure: Exposure,
        distributed: DistributedTensor,
    ) -> None:
        super().__init__(tensor, unobserved, exposure)
        self.distributed = distributed

    def workers_can_choose_rank(self, highest: int, n_folds: int) -> bool:
        """Whether each worker can hold all nonzeros and a model. If not, the client chooses."""
        return fits_one_worker(self.distributed, highest, n_folds)

    def solve(self, rank: int, options: Options, start: Start | None) -> Solution:
        """Run several starts side by side if that is possible, or else one fit on all workers."""
        distributed = self.distributed
        n_starts = options.search or 0
        is_watched = options.callback or options.checkpointer
        if n_starts > 1 and not is_watched and fits_one_worker(distributed, rank, n_starts):
            on_one_worker = partial(
                poisson.solve,
                shape=distributed.shape,
                rank=rank,
                start=start,
                mask=self.mask(),
                exposure=self.exposure,
            )
            return best_of_starts(distributed, on_one_worker, options)
        began = perf_counter()
        distributed.cluster.with_retries(partial(distributed.view, 0))
        options = replace(options, spent=options.spent + perf_counter() - began)
        make_problem = partial(ClusterProblem, distributed, self.mask(), options.threads)
        return poisson.solve_problem(make_problem, rank, options, start, self.exposure)


class _CountedByWorkers(ClusterCounts):
    """Counts that the client never sees. Its `tensor` has the labels and no nonzeros."""

    def __init__(
        self, cluster: Cluster, source: events.Events, unobserved: Any, exposure: Any
    ) -> None:
        frame = source.frame
        declared = read_unobserved(unobserved, frame)
        amounts = read_exposure(exposure, frame)
        ignored = declared.cells(frame.labels)
        if ignored.blocks:
            source.is_unobserved = ignored.covers
        distributed = DistributedTensor(cluster, source)
        super().__init__(frame, declared, amounts, distributed)
        if not self.nnz:
            cause = "Every event lies in an unobserved cell. Declare fewer."
            raise InvalidDataError(cause if ignored.blocks else "The data has no nonzeros to fit.")
        if distributed.values.total == np.inf or distributed.values.least < SMALLEST_COUNT:
            raise InvalidDataError(
                "The counts are too large or small for float64. Rescale the data."
            )
        check_exposed(frame.labels, distributed.slices, amounts)
        summaries = distributed.each_shard(_summarise)
        self._digest = np.sum([summary.digest for summary in summaries], dtype=np.uint64)
        fractional = [summary for summary in summaries if summary.n_fractional]
        if fractional:
            n_cells = sum(summary.n_fractional for summary in fractional)
            coords, values = fractional[0].first_fractional
            first = cell_name(frame.labels, coords[0])
            warn_of_fractions(describe_cells(n_cells, self.nnz, values[0], first))

    @property
    def nnz(self) -> int:
        return self.distributed.values.nnz

    def total(self) -> float:
        return self.distributed.values.total

    def marginals(self) -> tuple[Floats, ...]:
        return tuple(self.distributed.marginals)

    def sample(self) -> tuple[Ints, Floats]:
        coords, values = self.distributed.sample(1 + self.nnz // SAMPLE_SIZE)
        return coords.astype(np.int64), values

    def combinations(self, modes: Sequence[int]) -> Hashes | None:
        known: Hashes | None = self.distributed.folded(
            _add_combinations, np.zeros(0, np.uint64), modes
        )
        return known

    def memory(self, columns: Sequence[int]) -> Memory:
        time = columns[-1]
        sizes = self.distributed.each_shard(_cells_by_label, time, self.tensor.shape[time])
        first = Memory.first_that_fits(np.sum(sizes, axis=0))
        coords, values = concatenated(self.distributed.each_shard(_cells_from, time, first))
        order = np.lexsort(coords.T[::-1])  # As in a tensor, however the workers divided them.
        return Memory.of_cells(coords[order], values[order], columns, first)

    def arrays(self) -> Sequence[NDArray[Any]]:
        return [np.array([self._digest])]

    def workers_can_choose_rank(self, highest: int, n_folds: int) -> bool:
        if not super().workers_can_choose_rank(highest, n_folds):
            raise ClusterError(
                f"Choosing a rank needs all {self.nnz:,} nonzeros on each worker, and they do not "
                "fit its memory limit. Choose it on a part of the events, such as a few weeks, and "
                "give that rank."
            )
        return True


def _are_paths(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _count(cluster: Cluster, data: Any, event_options: Mapping[str, Any]) -> Any:
    """Have the workers count a Dask frame or Parquet files. Other files are read here."""
    check_option_names(event_options)
    given = dict(event_options)
    modes = given.pop("modes", None)
    count = given.pop("count", None)
    options = EventOptions(**given)
    if is_dask_frame(data):
        if modes is None and data.ndim == 2:
            raise InvalidDataError(
                'Name the columns that become modes, as in modes=["sender", "receiver", '
                f'"time:day"]. The columns are {list(data.columns)}.'
            )
        return events.of_frame(cluster, data, modes, count, options)
    names = data if isinstance(data, list | tuple) else [data]
    paths = [name if is_url(name) else expand_user(name).absolute() for name in names]
    with open_input(paths, FileOptions()) as files:
        if modes is not None and events.are_plain_parquet(files):
            return events.of_parquet(cluster, files, modes, count, options)
        return files.tensor(modes, count, options)


class _Summary(NamedTuple):
    """Of one worker's cells. The digests add up to the same however the cells are divided."""

    digest: np.uint64
    n_fractional: int
    first_fractional: Cells


def _summarise(cells: Cells) -> _Summary:
    coords, values = cells.coords.astype(np.int64), cells.values
    digest = hash_rows(np.column_stack([coords, values.view(np.int64)])).sum()
    fractional = np.flatnonzero(values != np.rint(values))
    first = fractional[:1]
    return _Summary(digest, fractional.size, Cells(cells.coords[first], values[first]))


def _add_combinations(known: Hashes | None, cells: Cells, modes: Sequence[int]) -> Hashes | None:
    return add_combinations(known, cells.coords.astype(np.int64), modes)


def _cells_by_label(cells: Cells, mode: int, size: int) -> Ints:
    return np.bincount(cells.coords[:, mode], minlength=size)


def _cells_from(cells: Cells, mode: int, first: int) -> Cells:
    is_kept = cells.coords[:, mode] >= first
    return Cells(cells.coords[is_kept], cells.values[is_kept])
