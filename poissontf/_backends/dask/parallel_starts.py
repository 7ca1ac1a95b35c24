"""Whole fits side by side, for a tensor that one worker can hold.

A `search` of 2 or more, without a callback or checkpoint, runs that many starts with one round
each.
"""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from poissontf._arrays import Floats
from poissontf._backends.dask.cells import Cells
from poissontf._backends.dask.tensor import DistributedTensor
from poissontf._solvers.common import FitInfo, Options

Fitted = tuple[Floats, list[Floats], FitInfo]

_USABLE = 0.5  # Of a worker's memory limit.


def fits_one_worker(tensor: DistributedTensor, rank: int, tasks: int) -> bool:
    """Whether every worker has room for a whole fit on each thread that would run one."""
    order, nnz = len(tensor.shape), tensor.values.nnz
    needed = nnz * (24 * (order + 1) + 4 * order * (order + 1)) + 160 * rank * sum(tensor.shape)
    return all(
        not worker.memory or needed * min(worker.threads, tasks) <= _USABLE * worker.memory
        for worker in tensor.cluster.workers
    )


def best_of_starts(
    tensor: DistributedTensor, solve: Callable[..., Fitted], options: Options
) -> Fitted:
    """A start for each round of `search`, with one round each. The first has the caller's seed.

    `solve(coords, values, options=...)` is the fit on one machine.
    """
    cluster = tensor.cluster
    count = options.search or 1
    began = time.perf_counter()
    quiet = Options(method=options.method, tol=options.tol, max_iter=options.max_iter, search=1)

    def run() -> list[Fitted]:
        cells = tensor.gathered()
        places, waves = cluster.places(count, options.threads)
        limit = options.max_time and max(options.max_time - seconds(), 1e-9) / waves
        futures, found = [], []
        for k, (worker, threads) in enumerate(places):
            own = dataclasses.replace(quiet, max_time=limit, seed=options.seed + k, threads=threads)
            futures.append(cluster.submit(_fit_on_worker, cells, solve, own, on=worker))
        for future in futures:
            found += cluster.results([future])
            if options.progress:
                info = dataclasses.replace(found[-1][2], seconds=seconds())
                options.progress(f"start {len(found)}/{count}", info)
        return found

    def seconds() -> float:
        return options.spent + time.perf_counter() - began

    found = cluster.with_retries(run)
    weights, factors, info = min(found, key=lambda fitted: fitted[2].objective)
    is_late = any(fitted[2].stop_reason == "max_time" for fitted in found)
    reason: Any = "max_time" if is_late else info.stop_reason
    return weights, factors, dataclasses.replace(info, seconds=seconds(), stop_reason=reason)


def _fit_on_worker(cells: Cells, solve: Callable[..., Fitted], options: Options) -> Fitted:
    return solve(cells.coords.astype(np.int64), cells.values, options=options)
