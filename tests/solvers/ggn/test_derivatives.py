"""Every back end against explicit Jacobians, and differences of the losses' plain formulas."""

from functools import partial

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import i0, xlogy

from poissontf._kernels.dense_tiles import Tiling
from poissontf._kernels.pool import Pool
from poissontf._solvers.common.data import DenseData, SparseData
from poissontf._solvers.common.quadratic import split
from poissontf._solvers.cp.objective import LeastSquares
from poissontf._solvers.ggn import losses, tiled
from poissontf._solvers.ggn.listed import ListedCells, ListedObjective
from poissontf._solvers.ggn.losses import CLIPPED, TRUE, Beta, Custom
from poissontf._solvers.ggn.rank_one import RankOneObjective
from poissontf._solvers.ggn.tiled import TiledObjective, Tiles
from tests.oracles import dense_model, divergence, jacobian

SHAPES = [(5, 3), (4, 3, 5), (3, 2, 4, 3), (2, 3, 2, 3, 2)]
BETAS = [-0.5, 0, 0.3, 0.5, 1, 1.5, 2, 2.5]
COSH = Custom(
    functions=(
        lambda x, m: np.cosh(m - x),
        lambda x, m: np.sinh(m - x),
        lambda x, m: np.cosh(m - x),
    ),
    is_nonnegative=False,
    accepts=None,
)
LOSSES = {
    **{f"beta {beta}": (Beta(beta), partial(divergence, beta=beta)) for beta in BETAS},
    "shifted": (Beta(0.5, shift=0.7), lambda x, m: divergence(x + 0.7, m + 0.7, 0.5)),
    "relative": (losses.RelativeSquares(0.5), lambda x, m: (x - m) ** 2 / x**1.5 / 2),
    "binomial": (
        losses.NegativeBinomial(2.5),
        lambda x, m: xlogy(x, x / m) - (x + 2.5) * np.log((x + 2.5) / (m + 2.5)),
    ),
    "odds": (losses.BernoulliOdds(), lambda x, m: np.log(1 + m) - x * np.log(m)),
    "correntropy": (
        losses.Correntropy(0.8),
        lambda x, m: 0.64 - 0.64 * np.exp((x - m) ** 2 / -1.28),
    ),
    "rician": (losses.Rician(0.5), lambda x, m: 2 * (x * x + m * m) - np.log(i0(4 * x * m))),
    "custom": (COSH, lambda x, m: np.cosh(m - x)),
}


@pytest.fixture
def pool(monkeypatch):
    """With tiles so small that these tensors have several, some of them ragged."""
    monkeypatch.setattr("poissontf._kernels.dense_tiles._WIDEST", 4)
    monkeypatch.setattr(tiled, "Tiling", partial(Tiling, tile_cells=10))
    with Pool(2) as pool:
        yield pool


def sample(shape, name="", zeros=False, rank=2):
    rng = np.random.default_rng(len(shape))
    x = rng.uniform(0.2, 2, shape) * (rng.random(shape) > 0.4 * zeros)
    weights = rng.uniform(0.5, 2, shape) * (rng.random(shape) > 0.2)
    return (
        (x > 1) * 1.0 if name == "odds" else x,
        weights,
        rng.uniform(0.6, 1.2, (sum(shape), rank)),
    )


def check(objective, formula, x, weights, point, lowest=-np.inf):
    def cells(point):
        return dense_model(np.ones(point.shape[1]), split(point, x.shape))

    m, h, J = cells(point), 1e-4, jacobian(split(point, x.shape))
    below, value, above = (weights * formula(x, m + step) for step in (-h, 0, h))
    curvature = np.maximum((above - 2 * value + below).ravel() / h**2, lowest)
    expected = J.T @ (curvature[:, None] * J)
    near = partial(np.testing.assert_allclose, rtol=0, atol=1e-5 * np.abs(expected).max())
    local = objective(point)
    assert local.value == pytest.approx(value.sum(), rel=1e-11)
    near(local.gradient.ravel(), J.T @ (above - below).ravel() / (2 * h))
    units = np.eye(point.size).reshape(-1, *point.shape)
    ends = [[(weights * formula(x, cells(point + s * u))).sum() for s in (-h, h)] for u in units]
    near(local.gradient.ravel(), np.diff(ends).ravel() / (2 * h))
    near([local.product(unit).ravel() for unit in units], expected)
    if hasattr(local, "row_blocks"):
        rows = np.arange(len(point))
        near(local.row_blocks, expected.reshape(*point.shape, *point.shape)[rows, :, rows, :])
    return local


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("is_explicit", [True, False])
def test_dense_data(pool, shape, name, is_explicit):
    (loss, formula), (x, weights, point) = LOSSES[name], sample(shape, name)
    for given_weights in None, weights:
        tiles = Tiles(DenseData(x, given_weights), 1.0, pool)
        objective = TiledObjective(tiles, loss.clamped(TRUE), is_explicit)
        check(objective, formula, x, 1 if given_weights is None else weights, point)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["beta 0.3", "beta 1", "beta 1.5", "binomial", "rician"])
@pytest.mark.parametrize("keeps", [True, False])
def test_streamed_sparse_data_with_clipped_curvature(pool, shape, name, keeps):
    (loss, formula), (x, _, point) = LOSSES[name], sample(shape, zeros=True)
    tiles = Tiles(SparseData(np.argwhere(x), x[x != 0], shape), 1.0, pool)
    tiles.kept = tiles.kept if keeps else None
    check(TiledObjective(tiles, loss.clamped(CLIPPED), False), formula, x, 1, point, lowest=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("name", "has_background"), [("beta 1", True), ("beta 2", True), ("beta 0.5", False)]
)
def test_listed_cells(pool, shape, name, has_background):
    (loss, formula), (x, weights, point) = LOSSES[name], sample(shape, zeros=True)
    is_listed = (x != 0) | (weights == 0)
    weights = np.where(is_listed, weights, has_background)
    data = SparseData(
        np.argwhere(is_listed), x[is_listed], shape, weights[is_listed], has_background
    )
    check(
        ListedObjective(ListedCells(data, 1.0, pool), loss.clamped(TRUE)),
        formula,
        x,
        weights,
        point,
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("beta", BETAS)
def test_contractions(pool, shape, beta):
    x, _, point = sample(shape, zeros=beta > 0, rank=3 if beta == 2 else 1)
    for data in DenseData(x), SparseData(np.argwhere(x), x[x != 0], shape):
        tensor = data.tensor(pool, 1.0)
        objective = LeastSquares(tensor) if beta == 2 else RankOneObjective(tensor, beta)
        check(objective, partial(divergence, beta=beta), x, 1, point)


@given(st.floats(-3, 4), st.floats(-12, -5), st.floats(-8, 8))
@example(2e-305, -5.0, 0.0)
def test_a_close_fit_loses_no_digits(beta, digits, size):
    """The textbook formula leaves none here. The truth is the expansion about the model."""
    point = np.array([[10.0**size], [1.0]])
    x = point[:1] * (1 + 10**digits)
    excess = ((x - point[0]) / point[0]).item()
    with Pool(1) as pool:
        value = TiledObjective(Tiles(DenseData(x), 1.0, pool), Beta(beta))(point).value
    expected = point[0, 0] ** beta * excess**2 / 2 * (1 + (beta - 2) * excess / 3)
    assert value == pytest.approx(expected, rel=4e-15 / excess + 1e-9, abs=0)
