"""Small problems with known answers, through `fit`, for every method."""

import dataclasses
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import sparse
from hypothesis import given
from hypothesis import strategies as st

import poissontf as ptf
from tests.oracles import dense_model, dense_mttkrp

each_method = pytest.mark.parametrize("method", ["auto", "pdnr", "pqnr", "mu"])

T = ptf.SparseTensor([[0, 0, 0], [1, 1, 1], [0, 1, 1]], [1, 4, 2], (2, 2, 2))
T_RATES = np.einsum("i,j,k->ijk", [3, 4], [1, 6], [1, 6]) / 49


def rates(model):
    return dense_model(*model)


def assert_sound(model, X):
    """The model is normalised, and its `info` is what the dense definitions give."""
    weights, factors = model
    x, m = X.to_dense(), rates(model)
    assert np.isfinite(m).all()
    assert (m[x > 0] > 0).all()
    assert (np.diff(weights) <= 0).all()
    assert weights.sum() == pytest.approx(x.sum(), rel=1e-3)
    ratio = np.divide(x, m, out=np.zeros_like(m), where=x > 0)
    kkt = 0.0
    for n, factor in enumerate(factors):
        assert factor.min() >= 0
        np.testing.assert_allclose(factor.sum(axis=0), 1)
        gradient = 1 - dense_mttkrp(ratio, factors, n)
        scaled = factor * weights / min(1, X.values.mean())
        kkt = max(kkt, np.abs(np.minimum(scaled, gradient)).max())
    info = model.info
    assert info.kkt == pytest.approx(kkt, rel=1e-6, abs=1e-10)
    assert info.objective == pytest.approx(m.sum() - x[x > 0] @ np.log(m[x > 0]), rel=1e-9)
    assert info.converged == (info.stop_reason == "converged")


@each_method
def test_rank_one_is_the_total_times_the_marginal_shares(method):
    model = ptf.fit(T, 1, method=method, tol=1e-9)
    assert model.predict([[1, 1, 1]]) == pytest.approx([4 * 6 * 6 / 49])
    np.testing.assert_allclose(rates(model), T_RATES, rtol=1e-7)


@each_method
def test_tiny_rates_have_no_floor(method):
    X = ptf.SparseTensor([[0] * 4, [1] * 4], [10_000, 1], (2,) * 4)
    model = ptf.fit(X, 1, method=method)
    assert model.weights.sum() == pytest.approx(10_001, rel=1e-4)
    assert model.predict([[1] * 4])[0] == pytest.approx(10_001.0**-3, rel=1e-3, abs=0)


DEGENERATE = {
    "one nonzero": (ptf.SparseTensor([[1, 2, 0]], [5], (2, 3, 2)), 2),
    "one cell": (ptf.SparseTensor([[0, 0]], [1], (1, 1)), 3),
    "a mode of length 1": (ptf.SparseTensor([[0, 0, 0], [1, 0, 2]], [2, 3], (2, 1, 3)), 2),
    "empty slices": (ptf.SparseTensor(T.coords * 2 + 1, T.values, (6, 5, 7)), 2),
    "a matrix": (ptf.SparseTensor([[0, 0], [0, 1], [2, 1], [1, 2]], [3, 1, 4, 2], (3, 3)), 2),
    "rank above every size": (T, 9),
}


@each_method
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_problems(method, case):
    X, rank = DEGENERATE[case]
    model = ptf.fit(X, rank, method=method)
    assert_sound(model, X)
    assert (model.rank, model.shape) == (rank, X.shape)
    info = model.info
    assert (info.method, info.stop_reason) == (method, "converged")
    fields = [getattr(info, field.name) for field in dataclasses.fields(info)[:7]]
    assert list(map(type, fields)) == [str, bool, str, int, float, float, float]
    assert list(info.history) == ["iteration", "seconds", "objective", "kkt"]


@each_method
@given(
    shape=st.lists(st.integers(1, 4), min_size=2, max_size=4),
    rank=st.integers(1, 4),
    seed=st.integers(0, 2**32),
)
def test_info_describes_the_returned_model(method, shape, rank, seed):
    counts = np.random.default_rng(seed).poisson(0.8, shape)
    counts.flat[0] += 1
    X = ptf.SparseTensor(np.argwhere(counts), counts[counts > 0], shape)
    model = ptf.fit(X, rank, method=method, seed=seed, max_iter=30)
    assert_sound(model, X)
    assert model.info.converged == (model.info.kkt <= 1e-4)


@each_method
@pytest.mark.parametrize(("order", "events"), [(3, 3), (5, 2)])
def test_huge_shapes_cost_little_and_keep_cells_distinct(method, order, events):
    coords = np.full((events, order), 99_999) - np.arange(events)[:, None]
    X = ptf.SparseTensor(coords, np.ones(events), (10**5,) * order)
    ptf.fit(T, 1, method=method)  # Compiling is not what is measured.
    tracemalloc.start()
    try:
        model = ptf.fit(X, 1, method=method)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_allclose(model.predict(coords), float(events) ** (1 - order), rtol=1e-3)


@pytest.mark.parametrize(
    ("data", "rank", "message"),
    [
        (np.zeros((2, 2)), 1, "no nonzeros"),
        (np.array([[1, 1], [np.nan, 1]]), 1, r"NaN.*\(1, 0\)"),
        (np.array([[1, np.inf], [1, 1]]), 1, r"infinite.*\(0, 1\)"),
        (np.array([[1, 0], [-2, -3]]), 1, "negative in 2 of 3.*-2 at mode0 1, mode1 0"),
        (np.full((2, 2), 1e308), 1, "Rescale"),
        (np.full((2, 2), 1e-320), 1, "below 1e-300.*Rescale"),
        (T, 0, "rank must be"),
    ],
)
def test_what_cannot_be_fitted_is_named(data, rank, message):
    with pytest.raises(ValueError, match=message):
        ptf.fit(data, rank)


@pytest.mark.parametrize(
    ("count", "cause"), [(np.nan, "(?i:nan|missing|empty)"), (np.inf, "inf"), (-1, "negative")]
)
def test_a_bad_count_in_a_table_is_named_by_its_row(count, cause):
    events = pd.DataFrame({"a": [1, 2], "b": [1, 2], "n": [1, count]}, index=["good", "faulty"])
    with pytest.raises(ValueError, match=f"{cause}.*faulty"):
        ptf.fit(events, 1, modes=["a", "b"], count="n")


@pytest.mark.parametrize("as_table", [False, True])
def test_fractional_counts_are_fitted_and_noted_once(as_table):
    table = pd.DataFrame({"a": [0, 1], "b": [0, 1], "n": [0.5, 1.5]})
    options = {"modes": ["a", "b"], "count": "n"} if as_table else {}
    with pytest.warns(ptf.DataWarning, match="fractional") as caught:
        model = ptf.fit(table if as_table else np.diag([0.5, 1.5]), 1, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert model.weights == pytest.approx([2], rel=1e-3)


@each_method
def test_inputs_are_left_bit_for_bit(method):
    rng = np.random.default_rng(0)
    counts = rng.poisson(2, (3, 4, 2)).astype(float)
    init = (np.array([1.0, 7.0]), [rng.random((size, 2)) for size in counts.shape])
    init[1][0][0] = 0
    first = ptf.fit(counts, 2, method=method, max_iter=2)
    arrays = [counts, init[0], *init[1], first.weights, *first.factors]
    before = [array.tobytes() for array in arrays]
    for start in (init, first):
        ptf.fit(counts, 2, method=method, init=start, max_iter=5)
    assert [array.tobytes() for array in arrays] == before
    assert all(array.flags.writeable for array in arrays[:5])


@each_method
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.filterwarnings("ignore:The count is fractional")
def test_units_only_scale_the_model(method, scale):
    model = ptf.fit(ptf.SparseTensor(T.coords, T.values * scale, T.shape), 1, method=method)
    assert model.info.converged
    np.testing.assert_allclose(rates(model), T_RATES * scale, rtol=1e-3)


@each_method
def test_a_start_that_rules_out_an_event_is_repaired(method):
    init = ([1.0], [[[1.0], [0.0]], [[1.0], [0.0]], [[0.5], [0.5]]])
    model = ptf.fit(T, 1, method=method, init=init)
    np.testing.assert_allclose(rates(model), T_RATES, rtol=1e-3)


@each_method
def test_an_exact_start_stays_exact(method):
    columns = np.array([[3, 0], [1, 1], [0, 3]]) / 4
    exact = (np.array([64.0, 6400.0]), [columns, columns[::-1], columns])
    model = ptf.fit(rates(exact), 2, method=method, init=exact, max_iter=1, tol=0)
    np.testing.assert_allclose(rates(model), rates(exact), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(model.weights, [6400, 64], rtol=1e-9)


@each_method
def test_one_sweep_is_one_sweep(method):
    X, _ = ptf.datasets.planted((10, 12, 14), 4, 3000)
    with warnings.catch_warnings(action="error"):
        model = ptf.fit(X, 4, method=method, max_iter=1)
    info = model.info
    assert (info.iterations, info.converged, info.stop_reason) == (1, False, "max_iter")
    assert_sound(model, X)


def test_fill_values_and_masks_are_not_read_as_zeros():
    with pytest.raises(ValueError, match="fill value"):
        ptf.fit(sparse.COO([[0], [1]], [5], shape=(2, 2), fill_value=1), 1)
    with pytest.raises(ValueError, match="masked"):
        ptf.fit(np.ma.masked_equal([[1, 9], [2, 3]], 9), 1)


@each_method
def test_the_time_limit_holds_at_a_high_rank(method):
    X, _ = ptf.datasets.planted(rank=20, events=200_000)
    with warnings.catch_warnings(action="error"):
        model = ptf.fit(X, 400, method=method, max_time=1)
    assert (model.info.stop_reason, model.info.converged) == ("max_time", False)
    assert model.info.seconds > 0.5
    assert model.predict(X.coords[::50]).min() > 0


@pytest.mark.parametrize("rank", [200, 5000])
def test_a_rank_far_above_the_nonzeros_gives_the_exact_model(rank):
    X = ptf.SparseTensor([[0, 0, 0], [1, 1, 1]], [1, 3], (2, 2, 2))
    exposure = {0: [2.0, 5.0]}
    for model in (
        ptf.fit(X, rank, exposure=exposure, max_memory=2**20),
        ptf.fit_cp(X, rank, max_memory=2**20),
    ):
        assert (model.rank, model.info.converged) == (rank, True)
        np.testing.assert_allclose(model.to_dense(), X.to_dense(), atol=1e-9)
    loadings = ptf.fit(X, rank).transform(X, mode=0).to_numpy()
    np.testing.assert_allclose(loadings[:, :2], [[0, 1], [3, 0]], atol=1e-6)
    assert len(ptf.find_anomalies(X, rank)) >= 2
    with pytest.raises(ValueError, match="Give lower ranks"):
        ptf.select_rank(X, [1, rank])


def test_the_memory_guard_counts_the_search_and_ulimit(monkeypatch):
    X = np.ones((20, 20, 10))
    monkeypatch.setattr("resource.getrlimit", lambda kind: (2**30, 2**30))
    with pytest.raises(ValueError, match=r"rank 2,000 .* needs at least 1,9"):
        ptf.fit(X, 2000, threads=2)
