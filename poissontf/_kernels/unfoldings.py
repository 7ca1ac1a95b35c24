"""A mode's unfolding of the data, which is multiplied a few columns at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from poissontf._kernels.cores import as_three_way, unfolded
from poissontf._kernels.kruskal import Array
from poissontf._kernels.pool import Pool
from poissontf._kernels.ttm import fibre_chunks
from poissontf._kernels.views import ModeView, row_keys
from sparse_io import chunks

_BANDS, _SPARSE_FIBRES = 8, 1 << 16


class Unfolding(NamedTuple):
    """`part(k)` is a dense or sparse matrix, for `k` below `parts`. `work` counts their entries."""

    shape: tuple[int, int]
    part: Callable[[int], Any]
    parts: int
    work: float
    pool: Pool

    def gram(self) -> Array:
        """The inner products of its rows."""

        def product(part: Any) -> Any:
            square = part @ part.conj().T if np.iscomplexobj(part) else part @ part.T
            return square if isinstance(square, np.ndarray) else square.toarray()

        return self._sum(product, self.shape[0])

    def gram_times(self, block: Array) -> Array:
        """`gram() @ block`, for real data."""
        return self._sum(lambda part: part @ (part.T @ block), 2 * block.size // len(block))

    def _sum(self, function: Callable[[Any], Array], cost: int) -> Array:
        def band(number: int, _: int) -> Any:
            return sum(function(self.part(k)) for k in range(number, self.parts, _BANDS))

        return np.asarray(sum(self.pool.map(band, min(self.parts, _BANDS), self.work * cost)))


def dense_unfolding(array: Array, mode: int, pool: Pool) -> Unfolding:
    """Unfold an array of any numeric type. Only one part at a time is copied."""
    cells, kind = as_three_way(array, mode), np.result_type(array, float)
    pieces = fibre_chunks(cells)

    def part(number: int) -> Array:
        return unfolded(cells[pieces[number]], 1).astype(kind, copy=False)

    shape = array.shape[mode], array.size // array.shape[mode]
    return Unfolding(shape, part, len(pieces), array.size, pool)


def sparse_unfolding(view: ModeView, pool: Pool) -> Unfolding:
    """Unfold sparse data, leaving out the empty columns."""
    from scipy.sparse import csc_array

    keys = row_keys(view.nonzeros.others)
    order = np.argsort(keys, kind="stable")
    starts = np.append(np.flatnonzero(np.diff(keys[order], prepend=-1)), view.nnz)
    rows = np.repeat(np.arange(view.n_rows), np.diff(view.nonzeros.row_ptr))[order]
    matrix = csc_array((view.values[order], rows, starts), (view.n_rows, len(starts) - 1))
    pieces = [matrix[:, columns] for columns in chunks(matrix.shape[1], _SPARSE_FIBRES)]
    return Unfolding(matrix.shape, pieces.__getitem__, len(pieces), 10.0 * view.nnz, pool)
