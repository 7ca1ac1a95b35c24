"""A loss summed over all cells, which are visited in tiles. Only their curvature is kept."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import (
    LANES,
    Array,
    Pool,
    Sides,
    Tile,
    Tiling,
    aligned_zeros,
    khatri_rao_tangent,
)
from poissontf._solvers.common import (
    Data,
    DenseData,
    Inverse,
    Quadratic,
    matrix_inverse,
    rounding_error,
    split,
)
from poissontf._solvers.ggn.curvature import RowPreconditioned, full_matrix, row_blocks
from poissontf._solvers.ggn.loss_kernel import Batch
from poissontf._solvers.ggn.losses import Loss, Sums

_CELL_WORK = 60


class Tiles:
    """The data and the workspace, which all losses of one fit share.

    Sparse data is streamed. Unless it is nearly dense or small, its curvature is not kept but
    computed again for each product, so that memory does not grow with the number of cells.
    """

    def __init__(self, data: Data, scale: float, pool: Pool) -> None:
        self.tiling = tiling = Tiling(data.shape, pool)
        self._read = data.reader(tiling, scale)
        room = -(-tiling.height * tiling.width // (2 * LANES)) * 2 * LANES
        self._batches = [Batch(*aligned_zeros((6, room))) for _ in range(pool.threads)]
        if not data.is_weighted:
            self._batches = [batch._replace(weights=np.empty(0)) for batch in self._batches]
        is_kept = isinstance(data, DenseData) or tiling.n_cells <= max(
            1 << 20, 4 * len(data.values)
        )
        self.kept = aligned_zeros((len(tiling.tiles), room)) if is_kept else None

    def load(self, sides: Sides, tile: Tile, thread: int) -> Batch:
        batch = self._batches[thread]
        sides.expand(tile, batch.model)
        self._read(tile, batch.data, batch.weights)
        return batch

    def evaluate(self, loss: Loss, sides: Sides, tile: Tile, thread: int) -> tuple[Batch, Sums]:
        batch = self.load(sides, tile, thread)
        if self.kept is not None:
            batch = batch._replace(curvature=self.kept[tile.number])
        return batch, loss.evaluate(batch, math.prod(tile.shape), self.tiling.pool)

    def curvature(self, loss: Loss, sides: Sides, tile: Tile, thread: int) -> Array:
        """Return a tile's curvature at the last evaluation, which had this loss and these sides."""
        if self.kept is None:
            return tile.view_of(self.evaluate(loss, sides, tile, thread)[0].curvature)
        return tile.view_of(self.kept[tile.number])

    def spare(self, thread: int) -> Array:
        return self._batches[thread].model


class TiledObjective:
    """An `Objective`. `is_explicit` says whether to form the curvature; None is by the cost."""

    def __init__(self, tiles: Tiles, loss: Loss, is_explicit: bool | None = None) -> None:
        self._tiles, self._loss, self._is_explicit = tiles, loss, is_explicit

    def __call__(self, point: Array) -> Quadratic:
        is_explicit = self._is_explicit
        if is_explicit is None:
            is_explicit = self._tiles.kept is not None and _is_small(self._tiles.tiling, point)
        return (_Explicit if is_explicit else _MatrixFree)(self._tiles, self._loss, point)

    def gradient_parts(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts, for a plain `Beta`."""
        tiling = self._tiles.tiling
        sides = tiling.sides(split(point, tiling.shape))

        def visit(tile: Tile, thread: int) -> list[Array]:
            batch = self._tiles.evaluate(self._loss, sides, tile, thread)[0]
            np.multiply(batch.curvature, batch.data, out=batch.scale)
            return [tile.view_of(batch.slope), tile.view_of(batch.scale)]

        gradient, data = tiling.mttkrp(visit, [sides, sides], mode, _CELL_WORK)
        return gradient, data


def _is_small(tiling: Tiling, point: Array) -> bool:
    """Whether forming and factorising the curvature takes fewer operations than 12 products."""
    n_labels, rank = point.shape
    order = len(tiling.shape)
    forming = tiling.n_cells * math.comb(order, 2) * (rank * rank + 40) + 150 * point.size**2
    product = tiling.n_cells * (8 * rank + 40) + 4e6
    blocks = 2 * tiling.n_cells * rank * rank + 100 * n_labels * rank * rank
    return bool(tiling.n_cells <= 1 << 22 and forming + point.size**3 / 3 < 12 * product + blocks)


class _MatrixFree(RowPreconditioned):
    def __init__(self, tiles: Tiles, loss: Loss, point: Array) -> None:
        self._tiling = tiling = tiles.tiling
        self._tiles, self._factors = tiles, split(point, tiling.shape)
        self._sides = sides = tiling.sides(self._factors)
        self._curvature = functools.partial(tiles.curvature, loss, sides)
        sums = np.zeros((len(tiling.tiles), len(Sums._fields)))

        def visit(tile: Tile, thread: int) -> list[Array]:
            batch, sums[tile.number] = tiles.evaluate(loss, sides, tile, thread)
            return [tile.view_of(batch.slope), tile.view_of(batch.scale)]

        squares = Sides(split(point * point, tiling.shape), sides.left**2, sides.right**2)
        gradient, diagonal = map(np.vstack, tiling.mttkrps(visit, [sides, squares], _CELL_WORK))
        value, magnitude, energy = sums.sum(axis=0).tolist()
        rounding = rounding_error(magnitude, energy)
        super().__init__(value, gradient, diagonal, energy, rounding, loss.is_divergence)

    def product(self, direction: Array) -> Array:
        tiling = self._tiling
        factors, left, right = self._sides
        moves, cut = split(direction, tiling.shape), tiling.split
        left_move = khatri_rao_tangent(factors[:cut], moves[:cut])
        right_move = khatri_rao_tangent(factors[cut:], moves[cut:])
        tangent = Sides((), np.vstack([left_move, left]), np.vstack([right, right_move]))

        def visit(tile: Tile, thread: int) -> list[Array]:
            curvature = self._curvature(tile, thread)
            change = tangent.expand(tile, self._tiles.spare(thread))
            change *= curvature
            return [change]

        return np.vstack(tiling.mttkrps(visit, [self._sides], 2 * len(left))[0])

    @functools.cached_property
    def row_blocks(self) -> Array:
        return row_blocks(self._mttkrps, self._factors)

    def _mttkrps(self, factors: Sequence[Array]) -> Array:
        sides = [self._tiling.sides(factors)]
        return np.vstack(self._tiling.mttkrps(lambda *at: [self._curvature(*at)], sides)[0])


class _Explicit(_MatrixFree):
    @functools.cached_property
    def matrix(self) -> Array:
        curvature = np.empty((self._tiling.n_rows, self._tiling.n_columns))
        for tile in self._tiling.tiles:
            tile.of(curvature)[...] = self._curvature(tile, 0)
        return full_matrix(curvature.reshape(self._tiling.shape), self._factors)

    def product(self, direction: Array) -> Array:
        product: Array = self.matrix @ direction.ravel()
        return product.reshape(direction.shape)

    def inverse(self, ridge: Array, free: Flags | None) -> Inverse:
        return matrix_inverse(self.matrix, ridge, free)
