"""Least squares on data of any size: at once, or as a grid of blocks whose models are merged.

The model that is nearest to the blocks' models is a CP fit of the tensor that they make up, whose
MTTKRP needs only their factors. So a merge is no new solver, and never sees the data.

That one fit stands for the three approaches of section 5.2 of Phan's thesis. It takes any method,
but there is no multiplicative rule (5.4.2). For the several stages of 5.6.2, nest `merge_cp`.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from poissontf._kernels import Array, BlockwiseCP, Pool, balanced
from poissontf._solvers.common import (
    Data,
    DenseData,
    Driver,
    FitInfo,
    Model,
    Options,
    dense_fit_pool,
    magnitude,
)
from poissontf._solvers.cp.fitting import fit_tensor
from poissontf._solvers.cp.objective import LeastSquares
from poissontf._solvers.cp.plan import Settings

Places = tuple[slice, ...]
Result = tuple[Array, list[Array], FitInfo]

_BLOCK_STEPS, _ROUNDS = 60, 3


def solve(
    data: Data,
    settings: Settings,
    options: Options,
    start: Model | None = None,
    grid: Sequence[int] | None = None,
) -> Result:
    """Fit a CP model. `grid` has the number of blocks along each mode of dense data."""
    with dense_fit_pool(options) as pool:
        if grid is None or not isinstance(data, DenseData):
            return _fit_at_once(data, settings, options, start, pool)
        if not settings.refine:
            return _BlockModels(data.values, grid, settings, options, pool).fit(start)
        if not options.resumed:
            quiet = dataclasses.replace(options, callback=None)
            start = _BlockModels(data.values, grid, settings, quiet, pool).fit(start)[:2]
        return _fit_at_once(data, settings, dataclasses.replace(options, search=0), start, pool)


def merge(
    blocks: Sequence[tuple[Places, Model]],
    shape: Sequence[int],
    settings: Settings,
    options: Options,
) -> Result:
    """One model for those of some disjoint blocks."""
    with dense_fit_pool(options) as pool:
        return _merge(blocks, shape, settings, options, None, pool)


def grid_within(shape: Sequence[int], most_cells: int) -> tuple[int, ...]:
    """The grid that cuts the longest sides until no block has more cells."""
    counts = [1] * len(shape)
    while True:
        sides = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
        if math.prod(sides) <= max(most_cells, 1):
            return tuple(counts)
        counts[int(np.argmax(sides))] += 1


def _fit_at_once(
    data: Data, settings: Settings, options: Options, start: Model | None, pool: Pool
) -> Result:
    size = magnitude(data)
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
    return fit_tensor(BlockwiseCP(patches, shape, pool), size, settings, options, start)


def _blocks(array: Array, grid: Sequence[int]) -> Iterator[tuple[Places, DenseData]]:
    """Each is read into memory in its turn."""
    edges = (np.arange(n + 1) * size // n for size, n in zip(array.shape, grid, strict=True))
    for places in itertools.product(*(map(slice, ends[:-1], ends[1:]) for ends in edges)):
        yield places, DenseData(np.array(array[places], order="C"))


class _BlockModels:
    """The models of an array's blocks. Those of zeros have none."""

    def __init__(
        self, array: Array, grid: Sequence[int], settings: Settings, options: Options, pool: Pool
    ) -> None:
        self._array, self._grid, self._settings, self._pool = array, grid, settings, pool
        self._options = dataclasses.replace(options, checkpointer=None)
        self._clock = Driver(options, pool)
        self._fits: dict[int, tuple[Places, Model, FitInfo]] = {}

    def fit(self, start: Model | None) -> Result:
        """Fit the blocks and merge them; and again, while that shows some to be fitted poorly."""
        options, count = self._options, math.prod(self._grid)
        for number, (places, block) in enumerate(_blocks(self._array, self._grid)):
            if block.values.any():  # With a time limit, each gets a like share of most of it.
                time = math.inf if options.max_time is None else options.max_time - options.spent
                self._fit_block(number, places, block, None, 0.7 * time * (number + 1) / count)
        for rounds_left in reversed(range(_ROUNDS)):
            models = [fit[:2] for fit in self._fits.values()]
            weights, factors, info = _merge(
                models, self._array.shape, self._settings, options, start, self._pool
            )
            late = [fit[2].kkt for fit in self._fits.values() if fit[2].stop_reason == "callback"]
            may_refit = rounds_left > 0 and not late and info.stop_reason == "converged"
            start = weights, factors
            error, is_final = self._review(start, may_refit)
            if is_final:
                break
        if late:
            kkt = max(info.kkt, *late)
            info = dataclasses.replace(info, converged=False, stop_reason="max_time", kkt=kkt)
        info = dataclasses.replace(info, objective=error, seconds=self._clock.seconds())
        return weights, factors, info

    def _review(self, merged: Model, may_refit: bool) -> tuple[float, bool]:
        """The objective on the data, and whether every block has kept its model."""
        scaled, error, is_final = balanced(*merged), 0.0, True
        for number, (places, block) in enumerate(_blocks(self._array, self._grid)):
            own = [factor[rows] for factor, rows in zip(scaled, places, strict=True)]
            tensor = block.tensor(self._pool, 1.0)
            value = LeastSquares(tensor)(np.vstack(own)).value
            error += value
            if may_refit and number in self._fits:
                info, norm = self._fits[number][2], tensor.squared_norm
                is_cut_short = not info.converged and info.objective < 1e-6 * norm
                if is_cut_short or info.objective > 1.01 * value + 1e-20 * norm:
                    time = (self._options.max_time or math.inf) - self._options.spent
                    self._fit_block(number, places, block, (np.ones(len(merged[0])), own), time)
                    is_final = False
        return error, is_final

    def _fit_block(
        self, number: int, places: Places, block: DenseData, start: Model | None, deadline: float
    ) -> None:
        def is_late(info: FitInfo) -> bool:
            return not info.converged and info.iterations >= 3 and self._pool.now() > deadline

        given = self._settings
        own = Options(max_iter=_BLOCK_STEPS, search=0, seed=self._options.seed, callback=is_late)
        settings = Settings(given.rank, given.nonnegative, True, given.is_complex)
        weights, factors, info = _fit_at_once(block, settings, own, start, self._pool)
        self._fits[number] = places, (weights, factors), info
        progress = self._options.progress
        if progress:
            stage = f"block {number + 1}/{math.prod(self._grid)}"
            progress(stage, dataclasses.replace(info, seconds=self._clock.seconds()))
