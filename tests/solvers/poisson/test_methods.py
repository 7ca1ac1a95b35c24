"""What every method promises, checked against the definitions."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize

import poissontf as ptf
from tests import oracles

each_method = pytest.mark.parametrize("method", ["auto", "pdnr", "pqnr", "mu"])
each_newton_method = pytest.mark.parametrize("method", ["auto", "pdnr", "pqnr"])


@pytest.fixture(scope="module")
def small():
    return ptf.datasets.planted((20, 30, 40), 5, 4000)[0]


@pytest.fixture(scope="module")
def lopsided():
    """A heavy row, a row too long for a thread's cache, and rows of one or two nonzeros."""
    X = ptf.datasets.planted((4, 300, 4000), 3, 150_000, boosted=0.25, seed=1)[0]
    sizes = np.bincount(X.coords[:, 0])
    assert sizes.max() > 20_000
    return X


def assert_described(model, X):
    assert model.info.objective == pytest.approx(oracles.objective(X, *model), rel=1e-12)
    assert model.info.kkt == pytest.approx(oracles.kkt(X, *model), rel=1e-6, abs=1e-12)


def assert_identical(a, b):
    for left, right in zip([a.weights, *a.factors], [b.weights, *b.factors], strict=True):
        np.testing.assert_array_equal(left, right)
    assert (a.info.objective, a.info.kkt) == (b.info.objective, b.info.kkt)


@each_method
@pytest.mark.parametrize("shape", [(40, 50), (20, 30, 40), (6, 7, 8, 9, 10)])
def test_the_model_is_a_kkt_point(method, shape):
    X = ptf.datasets.planted(shape, 4, 3000)[0]
    model = ptf.fit(X, 4, method=method)
    assert oracles.kkt(X, *model) <= 1e-4
    assert_described(model, X)


@each_newton_method
def test_tight_tolerances_are_reached(method, small):
    assert oracles.kkt(small, *ptf.fit(small, 5, method=method, tol=1e-10)) <= 1e-10


@each_newton_method
def test_zeros_are_exact(method, small):
    weights, factors = ptf.fit(small, 5, method=method)
    for mode, factor in enumerate(factors):
        pushed_down = oracles.phi(small, weights, factors, mode) < 0.99
        assert pushed_down.mean() > 0.1
        assert not factor[pushed_down].any()


@pytest.mark.parametrize("method", ["pdnr", "pqnr"])
def test_a_row_solver_agrees_with_a_general_optimiser(method, small):
    """The last mode's rows are solved last, so they are optimal for the other factors."""
    start = ptf.fit(small, 5, method="mu", max_iter=30)
    weights, factors = ptf.fit(small, 5, method=method, init=start, max_iter=3, tol=1e-9)
    columns = oracles.pi(small, factors, 2)
    for row in range(0, 40, 7):
        mine = small.coords[:, 2] == row
        x, pi = small.values[mine], columns[mine]

        def loss(b, x=x, pi=pi):
            return b.sum() - x @ np.log(pi @ b)

        best = scipy.optimize.minimize(loss, np.ones(5), bounds=[(1e-12, None)] * 5, tol=1e-14)
        assert loss(factors[2][row] * weights) == pytest.approx(best.fun, abs=1e-4)


@pytest.mark.parametrize("method", ["pdnr", "pqnr"])
def test_the_published_newton_methods_only_descend(method, small):
    objectives = ptf.fit(small, 5, method=method).info.history["objective"]
    assert objectives.diff().max() <= 1e-9


@each_method
def test_threads_do_not_change_a_bit(method, lopsided):
    one, two, five = (
        ptf.fit(lopsided, 9, method=method, max_iter=14, threads=n) for n in (1, 2, 5)
    )
    assert_identical(one, two)
    assert_identical(one, five)
    assert_described(one, lopsided)


@each_newton_method
def test_heavy_rows_converge(method, lopsided):
    assert oracles.kkt(lopsided, *ptf.fit(lopsided, 3, method=method)) <= 1e-4


@each_method
def test_a_fit_cut_short_is_whole(method, lopsided):
    model = ptf.fit(lopsided, 60, method=method, max_time=0.15, tol=0)
    assert model.info.stop_reason == "max_time"
    assert_described(model, lopsided)


@each_newton_method
@pytest.mark.parametrize("seed", range(3))
def test_counts_of_wildly_different_sizes(method, small, seed):
    values = np.ceil(small.values * np.random.default_rng(seed).lognormal(0, 3, small.nnz))
    X = ptf.SparseTensor(small.coords, values, small.shape)
    assert oracles.kkt(X, *ptf.fit(X, 4, method=method, seed=seed)) <= 1e-4


def test_fits_in_several_threads_do_not_disturb_each_other(small):
    alone = ptf.fit(small, 5)
    with ThreadPoolExecutor(4) as executor:
        for model in executor.map(lambda _: ptf.fit(small, 5), range(4)):
            assert_identical(model, alone)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_can_fit(lopsided):
    options = {"max_iter": 2, "threads": 2}
    here = ptf.fit(lopsided, 3, **options)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_identical(pool.apply_async(ptf.fit, (lopsided, 3), options).get(60), here)


@each_method
@pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_value_below_single_precision_keeps_its_rate(method, dtype):
    model = ptf.fit(np.array([[1, 2, 3], [3, 4, 5], [0, 0, 1e-40]], dtype), 2, method=method)
    assert model.predict([[2, 2]]) > 0
    assert np.isfinite(model.info.objective)


@pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")
@pytest.mark.parametrize(("method", "half_life"), [("auto", 2), ("pdnr", 7)])
def test_weights_that_decay_with_age(method, half_life):
    counts = np.random.default_rng(1).poisson(0.3, (8, 8, 365))
    assert ptf.fit(
        counts * 0.5 ** (np.arange(365)[::-1] / half_life), 3, method=method
    ).info.converged


@each_method
def test_a_component_without_weight_is_revived(method, small):
    init = [1, 1, 0], oracles.random_model(small.shape, 3)[1]
    model = ptf.fit(small, 3, method=method, init=init)
    assert model.info.converged
    assert model.weights.min() > 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "pdnr", "pqnr"])
def test_several_outliers_in_a_small_tensor(method, small):
    X = ptf.SparseTensor(small.coords, [1e8, *small.values[1:-1], 1e9], small.shape)
    for seed in range(8):
        assert oracles.kkt(X, *ptf.fit(X, 5, method=method, seed=seed)) <= 1e-4
