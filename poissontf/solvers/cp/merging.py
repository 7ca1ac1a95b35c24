"""Least squares on data of any size: whole, or as a grid of blocks whose models are merged.

The model that is nearest to the blocks' models is a CP fit of their patchwork, whose MTTKRP needs
only their factors. So a merge is no new solver, and never sees the data.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from poissontf.kernels.blas import serial_blas
from poissontf.kernels.kruskal import Array, balanced
from poissontf.kernels.pool import Pool
from poissontf.kernels.tensors import Patchwork
from poissontf.solvers.common.data import Data, Grid
from poissontf.solvers.common.driver import Driver, fit_pool
from poissontf.solvers.common.info import FitInfo
from poissontf.solvers.common.options import Options
from poissontf.solvers.common.starts import Model
from poissontf.solvers.cp.methods import Settings, fit_tensor
from poissontf.solvers.cp.squares import LeastSquares

Places = tuple[slice, ...]
Result = tuple[Array, list[Array], FitInfo]

_BLOCK_STEPS = 60


def solve(
    data: Data,
    settings: Settings,
    options: Options,
    start: Model | None = None,
    grid: Sequence[int] | None = None,
) -> Result:
    """`grid` has the number of blocks along each mode of dense data."""
    with fit_pool(options) as pool, serial_blas(), np.errstate(all="ignore"):
        if grid is None or not isinstance(data, Grid):
            return _fit_whole(data, settings, options, start, pool)
        is_resumed = options.keeper and options.keeper.resumed
        if not settings.refine:
            return _fit_grid(data.values, grid, settings, options, start, pool)
        if not is_resumed:
            quiet = dataclasses.replace(options, callback=None, keeper=None)
            start = _fit_grid(data.values, grid, settings, quiet, start, pool)[:2]
        return _fit_whole(data, settings, dataclasses.replace(options, search=0), start, pool)


def merge(
    blocks: Sequence[tuple[Places, Model]],
    shape: Sequence[int],
    settings: Settings,
    options: Options,
) -> Result:
    """One model for those of some disjoint blocks."""
    with fit_pool(options) as pool, serial_blas(), np.errstate(all="ignore"):
        return _merge(blocks, shape, settings, options, None, pool)


def grid_within(shape: Sequence[int], most_cells: int) -> tuple[int, ...]:
    """The grid that cuts the longest sides until no block has more cells."""
    counts = [1] * len(shape)
    while True:
        sides = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
        if math.prod(sides) <= max(most_cells, 1):
            return tuple(counts)
        counts[int(np.argmax(sides))] += 1


def _fit_whole(
    data: Data, settings: Settings, options: Options, start: Model | None, pool: Pool
) -> Result:
    size = float(np.abs(data.sample()).max()) or float(np.abs(data.values).max())
    return fit_tensor(data.contiguous().tensor(pool, 1 / size), size, settings, options, start)


def _merge(
    blocks: Sequence[tuple[Places, Model]],
    shape: Sequence[int],
    settings: Settings,
    options: Options,
    start: Model | None,
    pool: Pool,
) -> Result:
    size = max(float(np.abs(weights).max()) for _, (weights, _) in blocks) or 1.0
    patches = [(places, balanced(weights / size, factors)) for places, (weights, factors) in blocks]
    return fit_tensor(Patchwork(patches, shape, pool), size, settings, options, start)


def _blocks(array: Array, grid: Sequence[int]) -> Iterator[tuple[Places, Grid]]:
    """Each is read into memory in its turn."""
    edges = (np.arange(n + 1) * size // n for size, n in zip(array.shape, grid, strict=True))
    for places in itertools.product(*(map(slice, ends[:-1], ends[1:]) for ends in edges)):
        yield places, Grid(np.array(array[places], order="C"))


def _fit_grid(
    array: Array,
    grid: Sequence[int],
    settings: Settings,
    options: Options,
    start: Model | None,
    pool: Pool,
) -> Result:
    plain = Settings(settings.rank, settings.nonnegative, True, settings.is_complex)
    # With a time limit, each block gets a like share of most of it.
    share = options.max_time and 0.7 * max(options.max_time - options.spent, 0) / math.prod(grid)
    clock, models = Driver(options, pool), []
    for number, (places, block) in enumerate(_blocks(array, grid), 1):
        if block.values.any():
            limit = None if share is None else number * share
            own = Options(max_iter=_BLOCK_STEPS, max_time=limit, seed=options.seed)
            weights, factors, info = _fit_whole(block, plain, own, None, pool)
            models.append((places, (weights, factors)))
            if options.progress:
                info = dataclasses.replace(info, seconds=clock.seconds())
                options.progress(f"block {number}/{math.prod(grid)}", info)
        del block
    weights, factors, info = _merge(models, array.shape, settings, options, start, pool)
    scaled, error = balanced(weights, factors), 0.0
    for places, block in _blocks(array, grid):
        point = np.vstack([factor[rows] for factor, rows in zip(scaled, places, strict=True)])
        error += LeastSquares(block.tensor(pool, 1.0))(point).value
        del block
    return weights, factors, dataclasses.replace(info, objective=error, seconds=clock.seconds())
