"""Tiles of Π and of values, against NumPy."""

import numba
import numpy as np
import pytest

from poissontf._kernels import (
    STRIDE,
    TILE,
    WIDE_LANES,
    Nonzeros,
    fill_tile,
    fill_values,
    span,
    stack,
    tile_source,
    wide,
)

NNZ, UNTOUCHED = 150, -7.0
# (first, count): whole tiles, parts of vectors, and ranges that end at or near the last nonzero.
RANGES = [
    (0, TILE),
    (3, 1),
    (5, 17),
    (NNZ - TILE, TILE),
    (NNZ - 20, 17),
    (NNZ - 9, 9),
    (NNZ - 1, 1),
]


@numba.njit(_nrt=False)
def fill(nonzeros, stacked, scale, spare, first, count, tile, values):
    source = tile_source(nonzeros, len(nonzeros.others), stacked, span(scale), span(spare))
    fill_tile(source, first, count, wide(span(tile)))
    fill_values(source, first, count, 0.5, 4.0, wide(span(values)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_others", [1, 2, 5])
@pytest.mark.parametrize("rank", [1, 7, 8, 9, 17, 25, 40])
def test_a_tile_holds_the_products_of_rows_and_the_capped_values(rank, n_others, dtype):
    rng = np.random.default_rng(rank)
    stacked = stack([rng.random((30, rank))], dtype)
    width, step = stacked.shape[1], WIDE_LANES * 8 // stacked.itemsize
    scale = rng.random(width).astype(dtype)
    # What lies behind the last nonzero would show as NaN, if it were read.
    stacked[-1] = np.nan
    others = np.full((NNZ + 16, n_others), 29, np.int32)
    others[:NNZ] = rng.integers(0, 29, (NNZ, n_others))
    counts = np.append(rng.integers(1, 12, NNZ), np.full(16, np.nan))
    stored = [counts.astype(np.float32)[:NNZ], counts[:NNZ]]
    stored[n_others % 2] = stored[n_others % 2][:0]
    nonzeros = Nonzeros(np.array([0, NNZ]), others[:NNZ], *stored)
    pi = (scale * stacked[others[:NNZ]].prod(axis=1)).T

    for first, count in RANGES:
        tile = np.full((width + 1, STRIDE), UNTOUCHED, dtype)
        values, spare = np.full(STRIDE, UNTOUCHED, dtype), np.zeros(n_others * TILE, np.int32)
        fill(nonzeros, stacked, scale, spare, first, count, tile, values)
        end, own = -(-count // step) * step, slice(first, first + count)
        np.testing.assert_allclose(tile[:width, :count], pi[:, own], rtol=8 * np.finfo(dtype).eps)
        assert (tile[:width, count:end] >= 0).all()
        assert (tile[:, end:] == UNTOUCHED).all()
        assert (tile[width] == UNTOUCHED).all()
        np.testing.assert_array_equal(values[:count], np.minimum(0.5 * counts[own], 4.0))
        assert not values[count:end].any()
        assert (values[end:] == UNTOUCHED).all()
