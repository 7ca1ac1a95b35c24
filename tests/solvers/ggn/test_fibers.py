"""The kernels on listed cells, against dense arrays and explicit Jacobians."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poissontf._kernels.pool import Pool
from poissontf._solvers.common.quadratic import split
from poissontf._solvers.ggn.fibers import Fibers
from tests.oracles import dense_model, jacobian


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.integers(1, 9), st.booleans())
def test_any_shape_rank_and_order_of_cells(shape, rank, is_sorted):
    rng = np.random.default_rng([rank, *shape])
    cells = rng.permutation(np.prod(shape))[: np.prod(shape) // 2 + 1]
    cells = np.sort(cells) if is_sorted else cells
    (point, direction), model = rng.normal(size=(2, sum(shape), rank)), np.empty(len(cells))
    slope, curvature = rng.normal(size=(2, len(cells)))

    def J(at):
        return jacobian(split(at, shape))[cells]

    with Pool(1) as pool:
        fibers = Fibers(np.column_stack(np.unravel_index(cells, shape)), shape, pool)
        fibers.model(point, model)
        gradient = fibers.mttkrps(slope, point)
        product = fibers.hessian_product(curvature, slope, point, direction)
    bend = (J(point + 1e-5 * direction) - J(point - 1e-5 * direction)).T @ slope / 2e-5
    expected = J(point).T @ (curvature * (J(point) @ direction.ravel())) + bend
    assert model == pytest.approx(dense_model(np.ones(rank), split(point, shape)).ravel()[cells])
    assert gradient.ravel() == pytest.approx(J(point).T @ slope)
    assert product.ravel() == pytest.approx(expected, abs=1e-6)


def test_tasks_that_cut_a_fiber_add_up_alike_on_any_threads():
    rng, shape = np.random.default_rng(0), (7, 41, 347)
    values, point = rng.random(shape), rng.random((sum(shape), 6))
    results = []
    for threads in 1, 3:
        with Pool(threads) as pool:
            fibers = Fibers(np.argwhere(values), shape, pool)
            results.append(fibers.mttkrps(values.ravel(), point))
    A, B, C = split(point, shape)
    expected = [
        np.einsum("ijk,jr,kr->ir", values, B, C),
        np.einsum("ijk,ir,kr->jr", values, A, C),
        np.einsum("ijk,ir,jr->kr", values, A, B),
    ]
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], np.vstack(expected), rtol=1e-12)
