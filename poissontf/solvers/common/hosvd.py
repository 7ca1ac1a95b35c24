"""The sequentially truncated multilinear SVD of a dense tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf.kernels.kruskal import Array
from poissontf.kernels.pool import Pool

_BANDS, _CHUNK_CELLS = 8, 1 << 19
_LONGEST = 3000  # A mode is left whole if both sides of its unfolding are longer.
_NEGLIGIBLE = 1e-14  # Of the largest squared singular value: what rounding leaves of a zero.


def hosvd(array: Array, ranks: Sequence[int], pool: Pool) -> tuple[Array, list[Array | None]]:
    """A core, and for each mode an orthonormal basis of at most its rank, or None if left whole."""
    bases: list[Array | None] = []
    for size, rank in zip(array.shape, ranks, strict=True):
        unfolded = array.reshape(size, -1)
        bases.append(basis := _basis(unfolded, rank, pool))
        rotated = unfolded.T if basis is None else _project(unfolded, basis, pool)
        array = rotated.reshape(*array.shape[1:], -1)  # The next mode comes first.
    return np.ascontiguousarray(array), bases


def _chunks(matrix: Array) -> list[slice]:
    width = max(256, _CHUNK_CELLS // len(matrix))
    return [slice(start, start + width) for start in range(0, matrix.shape[1], width)]


def _part(matrix: Array, columns: slice) -> Array:
    return matrix[:, columns].astype(np.result_type(matrix, float), copy=False)


def _basis(unfolded: Array, rank: int, pool: Pool) -> Array | None:
    if min(unfolded.shape) > _LONGEST:
        return None
    is_tall = len(unfolded) > unfolded.shape[1]
    wide = unfolded.T if is_tall else unfolded
    chunks = _chunks(wide)

    def band(number: int, _: int) -> Array | int:
        parts = (_part(wide, columns) for columns in chunks[number::_BANDS])
        return sum(part @ part.conj().T for part in parts)

    squares, vectors = np.linalg.eigh(sum(pool.map(band, _BANDS, wide.size * len(wide))))
    kept = min(rank, max(1, int(np.count_nonzero(squares > _NEGLIGIBLE * squares[-1]))))
    if kept == len(unfolded):
        return None
    leading: Array = vectors[:, : -kept - 1 : -1]
    return np.linalg.qr(_project(wide, leading, pool))[0] if is_tall else leading.copy()


def _project(matrix: Array, basis: Array, pool: Pool) -> Array:
    chunks, conjugate = _chunks(matrix), basis.conj().copy()
    work = math.prod(matrix.shape) * basis.shape[1]
    return np.vstack(
        pool.map(lambda k, _: _part(matrix, chunks[k]).T @ conjugate, len(chunks), work)
    )
