import numba
import numpy as np

from poissontf._kernels.simd import aligned_zeros, lanes, load, log, store
from poissontf._kernels.spans import span


@numba.njit
def logs(values, excesses):
    out = np.empty_like(values)
    for j in range(0, values.size, lanes(span(values))):
        store(span(out), j, log(load(span(values), j), load(span(excesses), j)))
    return out


def test_the_logarithm_is_accurate_over_the_whole_range():
    rng = np.random.default_rng(0)
    values = np.concatenate([10.0 ** rng.uniform(-300, 300, 4000), rng.uniform(0.5, 2, 4000)])
    np.testing.assert_allclose(logs(values, values - 1), np.log(values), rtol=1e-15)


def test_the_logarithm_of_singles():
    values = (10.0 ** np.random.default_rng(0).uniform(-32, 32, 4000)).astype(np.float32)
    np.testing.assert_allclose(logs(values, values - 1), np.log(values.astype(float)), rtol=4e-7)


def test_the_logarithm_keeps_a_tiny_excess():
    excesses = np.outer([-1, 1], 10.0 ** np.arange(-20, -4)).ravel()
    np.testing.assert_allclose(logs(1 + excesses, excesses), np.log1p(excesses), rtol=1e-15)


def test_aligned_zeros_start_on_a_cache_line():
    arrays = [aligned_zeros((n, 3), np.float32) for n in range(1, 20)]
    assert {array.ctypes.data % 64 for array in arrays} == {0}
    assert not any(array.any() for array in arrays)
