"""The data in the solver's units, the cheapest way to evaluate a loss on it, and first points."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from poissontf._kernels import Array, Dense, Pool, Sparse, Tile, balanced
from poissontf._solvers.common import Data, Quadratic, SparseData, split
from poissontf._solvers.cp import LeastSquares
from poissontf._solvers.ggn.listed import ListedCells, ListedObjective, costs_by_list
from poissontf._solvers.ggn.losses import Beta, Correntropy, Loss, Rician
from poissontf._solvers.ggn.rank_one import RankOneObjective
from poissontf._solvers.ggn.tiled import TiledObjective, Tiles

MOST_STREAMED_CELLS = 10**9

_CELLS_PER_LOADING, _LARGEST_SAMPLE = 50, 0.25


class Separable(Protocol):
    """An `Objective` whose gradient is a difference of two positive parts."""

    def __call__(self, point: Array) -> Quadratic: ...

    def gradient_parts(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts."""


class Problem:
    """The data times `scale`, which brings it to a size of 1 if the loss allows.

    Attributes
    ----------
    loss
        In those units. Its value times `unit` is the caller's.
    mean_model
        The rank-one model that has each label's mean absolute value, as a point.
    exposure, is_observed
        The sum of each label's weights, and whether it is above 0, as columns beside the point.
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
        self.loss = loss.scaled(self.scale)
        self.unit = np.float64(size) ** (loss.degree or 0.0)
        self.exposure, self.is_observed = weights, weights > 0
        self.mean = float(self.scale * values.sum() / weights.sum())
        means = self.scale * values / np.where(self.is_observed, weights, 1.0)
        self.mean_model: Array = means / self.mean ** (1 - 1 / len(self.shape))

    def objective(self, loss: Loss) -> Separable:
        """Return the cheapest objective for a loss."""
        if isinstance(loss, Beta) and not loss.shift and not self.data.is_weighted:
            if loss.parameter == 2:
                return LeastSquares(self.tensor)
            if self._by_contraction:
                return RankOneObjective(self.tensor, loss.parameter)
        return self.cell_by_cell(loss)

    def cell_by_cell(self, loss: Loss) -> Separable:
        """Return an objective that adds up the cells' losses, which loses no digits."""
        if isinstance(self.data, SparseData) and costs_by_list(self.data, loss):
            return ListedObjective(self._listing, loss)
        return TiledObjective(self._tiles, loss)

    def thinned(self, rank: int) -> Problem | None:
        """The problem on a sample of the cells, if few of them will do to find a start.

        It keeps so many of each label's cells, and weights them to stand for the others.
        """
        data = self.data
        if not isinstance(data, SparseData) or data.has_background:
            return None
        fewest = np.min([np.bincount(rows)[rows] for rows in data.coords.T], axis=0)
        chances = np.minimum(_CELLS_PER_LOADING * rank / fewest, 1.0)
        if chances.mean() > _LARGEST_SAMPLE:
            return None
        kept = np.flatnonzero(_fixed_rng().random(len(chances)) < chances)
        weights = (1.0 if data.weights is None else data.weights[kept]) / chances[kept]
        sample = SparseData(data.coords[kept], data.values[kept], data.shape, weights, False)
        return Problem(sample, self.loss, self.nonnegative, self.pool)

    def largest(self, function: Callable[[Array, Array], Array], point: Array) -> float:
        """The largest `function(data, model)` of any observed cell, or 0."""
        factors = split(point, self.shape)

        def within(data: Array, model: Array, weights: Array) -> float:
            observed = weights > 0 if weights.size else True
            return float(function(data, model).max(where=observed, initial=0.0))

        if isinstance(self.data, SparseData) and not self.data.has_background:
            batch = self._listing.evaluate(self.loss, point)[0]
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
    def _listing(self) -> ListedCells:
        return ListedCells(self.data, self.scale, self.pool)  # type: ignore[arg-type]

    @functools.cached_property
    def _tiles(self) -> Tiles:
        cells = math.prod(self.shape)
        if isinstance(self.data, SparseData) and cells > MOST_STREAMED_CELLS:
            raise ValueError(
                f"This fit would visit all {cells:,} cells of the sparse tensor in each step, and "
                f"the limit is {MOST_STREAMED_CELLS:,}. Use loss=1, least squares, or a beta at "
                "rank 1, which cost by the nonzeros with the default cure; or merge labels."
            )
        return Tiles(self.data, self.scale, self.pool)


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Array:
    """Random loadings, in proportion to their slices' means, for a model of the data's size."""
    size, order = problem.mean, len(problem.shape)
    profile = problem.mean_model / size ** (1 / order)
    if isinstance(problem.loss, Correntropy):  # Means are what outliers spoil.
        profile, size = np.sign(profile), min(size, 1.0)
    if problem.nonnegative or problem.data.sample().min() >= 0:
        point = rng.uniform(0.1, 1.9, (len(profile), rank)) * (size / rank) ** (1 / order)
    else:
        point = rng.standard_normal((len(profile), rank)) * (size / math.sqrt(rank)) ** (1 / order)
    return np.vstack(balanced(1.0, split(point * profile, problem.shape)))


def given_start(problem: Problem, weights: Array, factors: Sequence[Array]) -> Array:
    """The caller's model in the solver's units. A component that is 0 is given a small size."""
    point: Array = np.vstack(balanced(weights * problem.scale, factors)) * problem.is_observed
    lengths = [np.linalg.norm(factor, axis=0) for factor in split(point, problem.shape)]
    is_empty = (np.min(lengths, axis=0) == 0) | (weights == 0)
    if is_empty.any():
        small = 0.01 ** (1 / len(factors))
        point[:, is_empty] = small * random_start(problem, len(weights), _fixed_rng())[:, is_empty]
    # The Rician loss is flat at a model of 0, whatever the data.
    return raised_from_zero(problem, point, 0.01) if isinstance(problem.loss, Rician) else point


def raised_from_zero(problem: Problem, point: Array, share: float) -> Array:
    """The point with no loading below `share` of what a typical one would be for its label."""
    typical = random_start(problem, point.shape[1], _fixed_rng()).mean(axis=1, keepdims=True)
    return np.vstack(balanced(1.0, split(np.maximum(point, share * typical), problem.shape)))


def _fixed_rng() -> np.random.Generator:
    return np.random.default_rng(0)
