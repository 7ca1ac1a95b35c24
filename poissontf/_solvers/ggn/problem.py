"""The data in the solver's units, and the cheapest way to evaluate each loss on it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from poissontf._kernels import Array, Dense, Pool, Sparse, Tile
from poissontf._solvers.common import Data, Listed, split
from poissontf._solvers.cp import LeastSquares
from poissontf._solvers.ggn.listed import ListedObjective, Listing, costs_by_list
from poissontf._solvers.ggn.losses import Beta, Loss
from poissontf._solvers.ggn.multiplicative import Separable
from poissontf._solvers.ggn.rank_one import RankOneObjective
from poissontf._solvers.ggn.tiled import TiledObjective, Tiles

MOST_STREAMED_CELLS = 10**9


class Problem:
    """The data times `scale`, which brings it to a size of 1 if the loss allows.

    Attributes
    ----------
    loss
        In those units. Its value times `unit` is the caller's.
    outline
        The rank-one model that has each label's mean absolute value, as a point.
    is_seen
        Whether the label has an observed cell, as a column beside the point.
    """

    def __init__(
        self, data: Data, loss: Loss, nonnegative: bool, pool: Pool, by_contraction: bool = False
    ) -> None:
        self.data, self.shape, self.nonnegative, self.pool = data, data.shape, nonnegative, pool
        self._by_contraction = by_contraction and not data.is_weighted
        sums = data.slice_sums(pool)
        values, weights = (np.concatenate(each)[:, None] for each in sums)
        sample = np.abs(data.sample())
        size = float(np.median(sample[sample > 0]) if sample.any() else values.max())
        self.scale = 1.0 if loss.degree is None else 1 / size
        self.loss, self.unit = loss.scaled(self.scale), np.float64(size) ** (loss.degree or 0.0)
        self.is_seen = weights > 0
        self.mean = float(self.scale * values.sum() / weights.sum())
        means = self.scale * values / np.where(self.is_seen, weights, 1.0)
        self.outline: Array = means / self.mean ** (1 - 1 / len(self.shape))

    def objective(self, loss: Loss) -> Separable:
        if isinstance(loss, Beta) and not loss.shift and not self.data.is_weighted:
            if loss.parameter == 2:
                return LeastSquares(self.tensor)
            if self._by_contraction:
                return RankOneObjective(self.tensor, loss.parameter)
        return self.cell_by_cell(loss)

    def cell_by_cell(self, loss: Loss) -> Separable:
        if isinstance(self.data, Listed) and costs_by_list(self.data, loss):
            return ListedObjective(self._listing, loss)
        return TiledObjective(self._tiles, loss)

    def largest(self, function: Callable[[Array, Array], Array], point: Array) -> float:
        """The largest `function(data, model)` of any observed cell, or 0."""
        factors = split(point, self.shape)

        def within(data: Array, model: Array, weights: Array) -> float:
            seen = weights > 0 if weights.size else True
            return float(function(data, model).max(where=seen, initial=0.0))

        if isinstance(self.data, Listed) and not self.data.has_background:
            batch = self._listing.evaluate(self.loss, factors)[0]
            return within(batch.data, batch.model, batch.weights)
        sides = self._tiles.tiling.sides(factors)

        def visit(tile: Tile, thread: int) -> float:
            batch, size = self._tiles.load(sides, tile, thread), math.prod(tile.shape)
            return within(batch.data[:size], batch.model[:size], batch.weights[:size])

        return max(self._tiles.tiling.map(visit, 20))

    @functools.cached_property
    def tensor(self) -> Dense | Sparse:
        return self.data.tensor(self.pool, self.scale)

    @functools.cached_property
    def _listing(self) -> Listing:
        return Listing(self.data, self.scale, self.pool)  # type: ignore[arg-type]

    @functools.cached_property
    def _tiles(self) -> Tiles:
        if isinstance(self.data, Listed) and (cells := math.prod(self.shape)) > MOST_STREAMED_CELLS:
            raise ValueError(
                f"This fit would visit all {cells:,} cells of the sparse tensor in each step, and "
                f"the limit is {MOST_STREAMED_CELLS:,}. Use loss=1, least squares, or a beta at "
                "rank 1, which cost by the nonzeros with the default cure; or merge labels."
            )
        return Tiles(self.data, self.scale, self.pool)
