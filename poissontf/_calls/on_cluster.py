"""The data argument of a call with a `client`: counted, summed up and fitted on the workers."""

from __future__ import annotations

import dataclasses
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissontf._analysis import combinations
from poissontf._analysis.folds import FOLDS
from poissontf._arrays import Floats
from poissontf._backends.dask import (
    Cells,
    Cluster,
    ClusterError,
    ClusterProblem,
    DistributedTensor,
    Fitted,
    InMemory,
    best_of_starts,
    connect,
    events,
    fits_one_worker,
)
from poissontf._calls.counts import SMALLEST, cell_name, refuse_event_options
from poissontf._calls.observing import (
    DISPERSION_SAMPLE,
    Observed,
    check_exposed,
    is_dask_frame,
    observe,
)
from poissontf._calls.ranks_on_cluster import try_ranks
from poissontf._calls.starts import Start
from poissontf._kernels import exposed, model_values
from poissontf._models import unobserved as describing
from poissontf._models.clock import label_modes
from poissontf._models.training import Dispersion, Training
from poissontf._solvers.common import Options
from poissontf._solvers.poisson import solve, solve_problem
from sparse_io import (
    EventOptions,
    FileOptions,
    InvalidDataError,
    expanded,
    open_input,
    plural,
    warn,
)


@contextmanager
def opened(
    data: Any,
    client: Any,
    options: Mapping[str, Any],
    unobserved: Any,
    exposure: Any,
    max_memory: int | None,
) -> Iterator[OnCluster]:
    """`observe`, on a cluster. At the end the cluster holds nothing of it."""
    with connect(client) as cluster:
        if is_dask_frame(data) or _are_paths(data):
            data, options = _counted(cluster, data, options), {}
        if isinstance(data, events.Events):
            yield _Remote(cluster, data, unobserved, exposure)
        else:
            local = observe(data, options, unobserved, exposure, max_memory)
            X = local.tensor
            yield OnCluster(
                local, DistributedTensor(cluster, InMemory(cluster, X.coords, X.values, X.shape))
            )


def _are_paths(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _counted(cluster: Cluster, data: Any, options: Mapping[str, Any]) -> Any:
    """Other files than Parquet's tables of events are read here, into a tensor."""
    refuse_event_options(data, dict.fromkeys(options))  # Without values, only unknown names.
    rest = dict(options)
    modes, count = rest.pop("modes", None), rest.pop("count", None)
    counting = modes, count, EventOptions(**rest)
    if is_dask_frame(data):
        if modes is None and data.ndim == 2:
            raise InvalidDataError(
                'Name the columns that become modes, as in modes=["sender", "receiver", '
                f'"time:day"]. The columns are {list(data.columns)}.'
            )
        return events.of_frame(cluster, data, *counting)
    paths = [
        expanded(each).absolute() for each in (data if isinstance(data, list | tuple) else [data])
    ]
    with open_input(paths, FileOptions()) as files:
        if modes is not None and events.are_plain_parquet(files):
            return events.of_parquet(cluster, files, *counting)
        return files.tensor(*counting)


class OnCluster:
    """Stands in for an `Observed`, here one whose nonzeros the client has too."""

    def __init__(self, observed: Observed, spread: DistributedTensor) -> None:
        self.observed, self.spread, self.tensor = observed, spread, observed.tensor
        self.warn_of_hidden = observed.warn_of_hidden
        self.try_ranks = partial(try_ranks, spread, observed.gaps)

    def can_choose_rank(self, top: int) -> bool:
        """Whether the workers can try ranks up to this one. If not, the client does."""
        return fits_one_worker(self.spread, top, FOLDS)

    def arrays(self) -> Sequence[NDArray[Any]]:
        return self.observed.arrays()

    def training(self, options: Mapping[str, Any]) -> Training:
        return self.observed.training(options)

    def completed(self, training: Training, weights: Floats, factors: Sequence[Floats]) -> Training:
        return self.observed.completed(training, weights, factors)

    def solve(self, rank: int, options: Options, start: Start | None) -> Fitted:
        spread, mask, exposure = self.spread, self.observed.mask(), self.observed.exposure
        is_watched = options.callback or options.checkpointer
        if (
            (count := options.search or 0) > 1
            and not is_watched
            and fits_one_worker(spread, rank, count)
        ):
            alone = partial(
                solve, shape=spread.shape, rank=rank, start=start, mask=mask, exposure=exposure
            )
            return best_of_starts(spread, alone, options)
        began = time.perf_counter()
        spread.cluster.with_retries(partial(spread.view, 0))
        spent = options.spent + time.perf_counter() - began
        prepare = partial(ClusterProblem, spread, mask, options.threads)
        return solve_problem(
            prepare, rank, dataclasses.replace(options, spent=spent), start, exposure
        )


class _Remote(OnCluster):
    """One of events that were counted on the workers. `tensor` has only their labels."""

    def __init__(
        self, cluster: Cluster, source: events.Events, unobserved: Any, exposure: Any
    ) -> None:
        frame = source.frame
        described, amounts = (
            describing.describe(unobserved, frame),
            describing.exposures(exposure, frame),
        )
        if (hidden := describing.gaps_of(described, frame.labels, ())).blocks:
            source.is_hidden = hidden.covers
        gaps = describing.gaps_of(described, frame.labels, amounts)
        super().__init__(
            Observed(frame, described, amounts, gaps), spread := DistributedTensor(cluster, source)
        )
        if not (nnz := spread.values.nnz):
            cause = "Every event lies in an unobserved cell. Declare fewer."
            raise InvalidDataError(cause if hidden.blocks else "The data has no nonzeros to fit.")
        if spread.values.total == np.inf or spread.values.least < SMALLEST:
            raise InvalidDataError(
                "The counts are too large or small for float64. Rescale the data."
            )
        check_exposed(frame.labels, spread.slices, amounts)
        digests, fractions = zip(*spread.each_stretch(_summary), strict=True)
        modes, none = label_modes(frame.labels, frame._schema), np.zeros(0, np.uint64)
        self._digest = np.sum(digests, dtype=np.uint64)
        self._keys = spread.folded(_remember, none, modes) if len(modes) > 1 else None
        self._sample = spread.sample(1 + nnz // DISPERSION_SAMPLE)
        if count := sum(count for count, _ in fractions):
            coords, values = next(first for count, first in fractions if count)
            warn(
                f"The count is fractional in {count:,} of {plural(nnz, 'nonzero cell')} (first: "
                f"{values[0]:.15g} at {cell_name(frame.labels, coords[0])}); it is fitted as a "
                "weight."
            )

    def can_choose_rank(self, top: int) -> bool:
        if not super().can_choose_rank(top):
            raise ClusterError(
                f"Choosing a rank needs all {self.spread.values.nnz:,} nonzeros on each worker, "
                "and they do not fit its memory limit. Choose it on a part of the events, such as "
                "a few weeks, and give that rank."
            )
        return True

    def arrays(self) -> Sequence[NDArray[Any]]:
        return [np.array([self._digest])]

    def training(self, options: Mapping[str, Any]) -> Training:
        values, (frame, unobserved, exposure, _) = self.spread.values, self.observed
        summary = values.nnz, values.total, tuple(self.spread.marginals), frame._schema
        return Training(*summary, options, unobserved, exposure)

    def completed(self, training: Training, weights: Floats, factors: Sequence[Floats]) -> Training:
        coords, values = self._sample
        means = model_values(*exposed(weights, factors, training.exposure), coords.astype(np.int64))
        dispersion = Dispersion((values, means))
        return dataclasses.replace(training, dispersion=dispersion, combinations=self._keys)


def _remember(keys: Any, cells: Cells, modes: Sequence[int]) -> Any:
    if keys is None:
        return None
    return combinations.remember(cells.coords.astype(np.int64), modes, keys)


def _summary(cells: Cells) -> tuple[np.uint64, tuple[int, Cells]]:
    """A digest that adds up over any split of the cells; and the fractional ones."""
    coords, values = cells.coords.astype(np.int64), cells.values
    digest = combinations.hashed(np.column_stack([coords, values.view(np.int64)])).sum()
    odd = np.flatnonzero(values != np.rint(values))
    return digest, (odd.size, Cells(cells.coords[odd[:1]], values[odd[:1]]))
