"""Gram matrices against NumPy's."""

import numpy as np
import pytest

from poissontf._kernels.pi_tiles import single_precision_gram
from poissontf._kernels.pool import Pool


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (128, 4), (129, 13), (5003, 41), (40_001, 6)])
@pytest.mark.parametrize("order", "CF")
def test_a_gram_matrix_is_right_and_the_same_for_any_threads(shape, order):
    matrix = np.random.default_rng(0).random(shape).astype(np.float32, order)
    with Pool(1) as one, Pool(3) as three:
        found = single_precision_gram(matrix, one)
        assert found.tobytes() == single_precision_gram(matrix, three).tobytes()
    np.testing.assert_allclose(found, matrix.T.astype(float) @ matrix, rtol=1e-6)
