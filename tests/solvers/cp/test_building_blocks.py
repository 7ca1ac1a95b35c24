"""The parts of the least-squares solvers, against dense formulas and SciPy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from poissontf._kernels.pool import Pool
from poissontf._kernels.tensors import BlockwiseCP, Dense, Rescaled, Sparse
from poissontf._solvers.common.alternating import als_update, nnls
from poissontf._solvers.common.multilinear_svd import hosvd
from poissontf._solvers.common.quadratic import split
from poissontf._solvers.cp.alternating import BlockDescent
from poissontf._solvers.cp.objective import Gramian, LeastSquares
from poissontf._solvers.cp.symmetric import _SymmetricQuadratic
from tests.oracles import dense_model, dense_mttkrp, jacobian

SHAPES = [(7, 6), (6, 5, 7), (2, 1, 3), (5, 4, 3, 4)]
ONES = np.ones(2)


@pytest.fixture
def pool():
    with Pool(2) as pool:
        yield pool


def normal(shape, is_complex, seed=0):
    real, imaginary = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return real + 1j * imaginary if is_complex else real


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_complex", [False, True])
def test_gradient_curvature_and_exact_step(pool, shape, is_complex):
    x, point = normal(shape, is_complex), normal((sum(shape), 2), is_complex)
    move, factors = normal(point.shape, is_complex, 1), split(point, shape)
    J, residual = jacobian(factors), (dense_model(ONES, factors) - x).ravel()
    local, H = LeastSquares(Dense(x, pool), is_exact=True)(point), J.conj().T @ J
    assert local.value == pytest.approx(np.linalg.norm(residual) ** 2 / 2)
    np.testing.assert_allclose(local.gradient.ravel(), J.conj().T @ residual, atol=1e-10)
    np.testing.assert_allclose(local.product(move).ravel(), H @ move.ravel(), atol=1e-10)
    np.testing.assert_allclose(Gramian(factors).matrix(), H, atol=1e-10)
    ends = [dense_model(ONES, split(point + h * move, shape)) for h in (-1e-4, 0, 1e-4)]
    second = np.diff(ends, 2, axis=0).ravel() / 2e-8
    np.testing.assert_allclose(
        local.second_order_gradient(move).ravel(), J.conj().T @ second, rtol=1e-4, atol=1e-4
    )
    ridge = 0.01 * local.diagonal
    for free in None, normal(point.shape, False, 2) > -0.5:
        kept = np.arange(point.size) if free is None else np.flatnonzero(free)
        expected = np.zeros(point.size, point.dtype)
        damped = (H + np.diag(ridge.ravel()))[np.ix_(kept, kept)]
        expected[kept] = np.linalg.solve(damped, move.ravel()[kept])
        np.testing.assert_allclose(local.inverse(ridge, free)(move).ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_symmetric_model_follows_the_chain_rule(pool, order, is_complex):
    x, point = normal((3,) * order, is_complex), normal((4, 2), is_complex)

    def cells(point):
        return dense_model(point[-1], [point[:-1]] * order).ravel()

    units = np.eye(point.size).reshape(-1, *point.shape)
    J = np.transpose([(cells(point + 1e-6 * u) - cells(point - 1e-6 * u)) / 2e-6 for u in units])
    local = _SymmetricQuadratic(Dense(x, pool), point)
    expected = J.conj().T @ (cells(point) - x.ravel())
    np.testing.assert_allclose(local.gradient.ravel(), expected, rtol=1e-6, atol=1e-6)
    products = np.transpose([local.product(unit).ravel() for unit in units])
    np.testing.assert_allclose(products, J.conj().T @ J, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_exact_line_search_finds_the_lowest_point(pool, shape, is_complex):
    x, point = normal(shape, is_complex), normal((sum(shape), 2), is_complex)
    change = 0.01 * normal(point.shape, is_complex, 1)
    reach = BlockDescent(Dense(x, pool), point, als_update, False)._exact_line_search(change)

    def error(t):
        return np.linalg.norm(dense_model(ONES, split(point + t * change, shape)) - x)

    assert error(reach) <= min(map(error, [reach - 0.01, reach + 0.01, *range(-400, 400, 2)]))


def test_nnls_readmits_a_variable_that_the_unconstrained_answer_has_negative(pool):
    matrix, targets = np.array([[1.0, 1, 0], [1, 6, 2], [0, 2, 1]]), np.array([[2.0, 5, 0]])
    for start in np.zeros((1, 3)), np.ones((1, 3)):
        np.testing.assert_allclose(nnls(matrix, targets, start, pool), [[1.4, 0.6, 0]], atol=1e-11)


@given(st.integers(1, 20), st.integers(1, 25), st.integers(0, 999))
def test_nnls_is_as_good_as_scipys_even_if_singular(rank, length, seed):
    rng = np.random.default_rng(seed)
    design, rows = rng.random((length, rank)), rng.normal(0.5, 1, (5, length))
    with Pool(1) as pool:
        found = nnls(design.T @ design, rows @ design, rng.normal(size=(5, rank)), pool)
    assert found.min() >= 0
    best = [scipy.optimize.nnls(design, row)[1] for row in rows]
    np.testing.assert_allclose(np.linalg.norm(found @ design.T - rows, axis=1), best, atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(9, 8, 7), (40, 3, 4), (6, 2, 5, 4)])
def test_hosvd_is_exact_at_the_true_rank_and_within_its_bound_below(pool, shape, is_complex):
    x = dense_model(np.ones(3), split(normal((sum(shape), 3), is_complex), shape))
    for rank in 5, 2:
        core, bases = hosvd(x, [rank] * len(shape), pool)
        assert core.shape == tuple(min(size, rank, 3) for size in shape)
        for size, basis in zip(shape, bases, strict=True):
            core = np.tensordot(core, np.eye(size) if basis is None else basis, (0, 1))
        unfoldings = (np.moveaxis(x, k, 0).reshape(size, -1) for k, size in enumerate(shape))
        tails = sum(np.sum(np.linalg.svd(u, compute_uv=False)[rank:] ** 2) for u in unfoldings)
        assert np.linalg.norm(core - x) ** 2 <= tails + 1e-20


def test_every_kind_of_tensor_has_the_mttkrp_of_its_cells(pool):
    shape, every = (6, 5, 4), slice(None)
    factors, columns, own = (split(normal((15, k), False), shape) for k in (2, 1, 3))
    x = normal(shape, False) * (normal(shape, False, 1) > 0)
    patches = dense_model(np.ones(3), own)
    patches[2:, :3] = 0
    blocks = [
        ((slice(2), every, every), [own[0][:2], *own[1:]]),
        ((slice(2, 6), slice(3, 5), every), [own[0][2:], own[1][3:], own[2]]),
    ]
    sparse, scaled = Sparse(np.argwhere(x), x[x != 0], shape, pool), x * dense_model([1], columns)
    for tensor, cells in [
        (Dense(x, pool, 3.0), 3 * x),
        (sparse, x),
        (Rescaled(Dense(x, pool), columns), scaled),
        (Rescaled(sparse, columns), scaled),
        (BlockwiseCP(blocks, shape, pool), patches),
    ]:
        expected = np.vstack([dense_mttkrp(cells, factors, mode) for mode in range(3)])
        for products in tensor.mttkrps(factors), list(tensor.sweep(factors)):
            np.testing.assert_allclose(np.vstack(products), expected, atol=1e-12)
        assert tensor.squared_norm == pytest.approx(np.sum(cells**2))
