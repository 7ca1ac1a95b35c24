"""All cells of a tensor as a matrix, cut into tiles that stay in the cache.

The first modes make the rows and the others the columns. A CP model is then the product of two
Khatri-Rao products, its *sides*. Two products with those give the MTTKRP of every mode.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from poissontf._kernels.kruskal import Array, balanced_split, finish_mttkrp, khatri_rao
from poissontf._kernels.pool import Pool

T = TypeVar("T")

TILE_CELLS = 1 << 15
_WIDEST, _MOST_BANDS = 512, 16


class Tile(NamedTuple):
    """A block of the matrix."""

    number: int
    rows: slice
    columns: slice
    shape: tuple[int, int]

    def of(self, matrix: Array) -> Array:
        return matrix[self.rows, self.columns]

    def view_of(self, buffer: Array) -> Array:
        """The start of a flat array, in the tile's shape."""
        return buffer[: self.shape[0] * self.shape[1]].reshape(self.shape)


class Sides(NamedTuple):
    """Factors, and the transposed Khatri-Rao products of those of the rows and of the columns."""

    factors: Sequence[Array]
    left: Array
    right: Array

    def expand(self, tile: Tile, buffer: Array) -> Array:
        """Write the model's cells in a tile to a flat array."""
        left, right = self.left[:, tile.rows], self.right[:, tile.columns]
        if len(left) == 1:  # NumPy has no BLAS call for this product.
            return np.multiply(left.T, right, out=tile.view_of(buffer))
        return np.matmul(left.T, right, out=tile.view_of(buffer))


Visit = Callable[[Tile, int], Sequence[Array]]
"""Given a tile and a thread's number, returns that tile of one or more tensors."""


class Tiling:
    """The tiles, in bands across the longer side. The shape alone decides both."""

    def __init__(self, shape: Sequence[int], pool: Pool, tile_cells: int = TILE_CELLS) -> None:
        self.shape = tuple(shape)
        self.pool = pool
        self.split = balanced_split(shape)
        self.n_rows, self.n_columns = math.prod(shape[: self.split]), math.prod(shape[self.split :])
        self.n_cells = self.n_rows * self.n_columns
        self.width = even_size(self.n_columns, max(_WIDEST, tile_cells // self.n_rows))
        self.height = even_size(self.n_rows, tile_cells // self.width)
        self.across = -(-self.n_columns // self.width)
        self.tiles = [
            _tile(k * self.across + j, rows, columns)
            for k, rows in enumerate(_runs(self.n_rows, self.height))
            for j, columns in enumerate(_runs(self.n_columns, self.width))
        ]
        numbers = np.arange(len(self.tiles)).reshape(-1, self.across)
        lines = numbers if self.n_rows >= self.n_columns else numbers.T
        self._bands = [
            [self.tiles[number] for number in band.ravel()]
            for band in np.array_split(lines, min(_MOST_BANDS, len(lines)))
        ]

    def sides(self, factors: Sequence[Array]) -> Sides:
        return Sides(factors, khatri_rao(factors[: self.split]), khatri_rao(factors[self.split :]))

    def map(self, visit: Callable[[Tile, int], T], work: float) -> list[T]:
        """`visit(tile, thread)` of every tile, in a fixed order. `work` is that of one cell."""

        def band(number: int, thread: int) -> list[T]:
            return [visit(tile, thread) for tile in self._bands[number]]

        bands = self.pool.map(band, len(self._bands), work * self.n_cells)
        return [result for results in bands for result in results]

    def mttkrps(self, visit: Visit, sides: Sequence[Sides], work: float = 0.0) -> list[list[Array]]:
        """For each tensor of `visit`, every mode's MTTKRP with its own factors, in one pass."""
        partials = self.partials(visit, sides, work, left=True, right=True)
        return [
            [self.finish(both, each.factors, mode) for mode in range(len(self.shape))]
            for both, each in zip(partials, sides, strict=True)
        ]

    def mttkrp(
        self, visit: Visit, sides: Sequence[Sides], mode: int, work: float = 0.0
    ) -> list[Array]:
        """Likewise, for one mode."""
        partials = self.partials(visit, sides, work, mode < self.split, mode >= self.split)
        pairs = zip(partials, sides, strict=True)
        return [self.finish(both, each.factors, mode) for both, each in pairs]

    def finish(self, partials: Sequence[Array], factors: Sequence[Array], mode: int) -> Array:
        """A mode's MTTKRP from `partials`. Only the factors on the mode's own side are read."""
        if mode < self.split:
            return finish_mttkrp(partials[0], factors[: self.split], mode)
        return finish_mttkrp(partials[1], factors[self.split :], mode - self.split)

    def partials(
        self, visit: Visit, sides: Sequence[Sides], work: float, left: bool, right: bool
    ) -> list[list[Array]]:
        """Multiply each tensor by its right side if `left`, and by its left side if `right`.

        The first product leads to the MTTKRPs of the left modes, and the second to the others'.
        """
        rank, kind = len(sides[0].left), np.result_type(sides[0].left, sides[0].right)
        shapes = (self.n_rows if left else 0, rank), (rank, self.n_columns if right else 0)
        sums = [[np.zeros(shape, kind) for shape in shapes] for _ in sides]
        # BLAS is twice as fast on these thin products if neither operand is transposed.
        upright = [np.ascontiguousarray(each.right.T) for each in sides] if left else []
        shared = int(self.n_rows >= self.n_columns)  # Every band adds to this side's sums.

        def band(number: int, thread: int) -> list[Array]:
            own = [list(both) for both in sums]
            for both in own:
                both[shared] = np.zeros(shapes[shared], kind)
            for tile in self._bands[number]:
                rows, columns = tile.rows, tile.columns
                for k, cells in enumerate(visit(tile, thread)):
                    if left:
                        own[k][0][rows] += cells @ upright[k][columns]
                    if right:
                        own[k][1][:, columns] += sides[k].left[:, rows] @ cells
            return [both[shared] for both in own]

        work = self.n_cells * (work + (rank + 4) * len(sides) * (left + right))
        for parts in self.pool.map(band, len(self._bands), work):
            for both, part in zip(sums, parts, strict=True):
                both[shared] += part
        return [[of_rows.T, of_columns] for of_rows, of_columns in sums]


def even_size(length: int, most: int) -> int:
    """The size of equal runs, of at most `most`, that cover `length`."""
    n_runs = -(-length // most)
    return -(-length // n_runs)


def _runs(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _tile(number: int, rows: slice, columns: slice) -> Tile:
    return Tile(number, rows, columns, (rows.stop - rows.start, columns.stop - columns.start))
