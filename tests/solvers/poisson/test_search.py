"""The search, its merges, and outliers."""

import numpy as np
import pytest

import poissontf as ptf
from poissontf._kernels.pool import Pool
from poissontf._solvers.poisson.components import merge_costs, merge_down
from poissontf._solvers.poisson.problem import Model, Problem
from tests import oracles


@pytest.fixture(scope="module")
def planted():
    return ptf.datasets.planted((40, 50, 60), 12, 60_000)


@pytest.fixture(scope="module")
def trapped(planted):
    """A minimum in which two components share one pattern, and one covers two."""
    X, (weights, factors) = planted
    mixed = [f.copy() for f in factors]
    for factor in mixed:
        factor[:, 1] = (factor[:, 1] + factor[:, 2]) / 2
        factor[:, 2] = factor[:, 0] * np.linspace(0.5, 1.5, len(factor))
    return ptf.fit(X, 12, init=(weights, mixed))


@pytest.mark.parametrize("method", ["auto", "pdnr"])
def test_the_search_leaves_a_local_minimum(planted, trapped, method):
    X, truth = planted
    best = ptf.match_score(ptf.fit(X, 12, init=truth), truth)
    assert trapped.info.converged
    assert ptf.match_score(trapped, truth) < best - 0.05
    freed = ptf.fit(X, 12, init=trapped, search=1, method=method)
    assert ptf.match_score(freed, truth) > best - 0.005
    assert oracles.kkt(X, *freed) <= 1e-4
    assert freed.info.objective == pytest.approx(oracles.objective(X, *freed), rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_more_search_is_never_worse(seed):
    X = ptf.datasets.planted((60, 70, 80), 30, 5000, seed=seed)[0]
    objectives = [ptf.fit(X, 6, seed=seed, search=n).info.objective for n in range(4)]
    assert objectives == sorted(objectives, reverse=True)
    assert objectives[-1] < objectives[0]
    assert ptf.fit(X, 6, seed=seed).info.objective == objectives[1]


def test_a_search_does_not_depend_on_the_threads():
    X = ptf.datasets.planted((4, 300, 400), 12, 150_000)[0]
    one, three = (ptf.fit(X, 5, search=1, threads=n) for n in (1, 3))
    assert np.vstack(one.factors).tobytes() == np.vstack(three.factors).tobytes()


def test_a_search_that_is_cut_short_returns_its_best_model(planted, trapped):
    X, calls = planted[0], []
    timed = ptf.fit(X, 12, init=trapped, search=10**6, max_time=0.5)
    called = ptf.fit(X, 12, init=trapped, search=5, callback=lambda i: calls.append(i) or calls[9:])
    assert (timed.info.stop_reason, called.info.stop_reason) == ("max_time", "callback")
    assert len(calls) == 10
    for model in timed, called:
        assert model.info.objective <= trapped.info.objective + 1e-6
        assert model.info.kkt == pytest.approx(oracles.kkt(X, *model), rel=1e-6)


def test_merge_costs_are_differences_of_objectives(planted):
    X, (weights, factors) = planted
    model, pairs = Model(weights, list(factors)), np.array([[0, 1], [0, 11], [7, 4]])
    shares = weights[pairs] / weights[pairs].sum(axis=1, keepdims=True)
    merged = Model(weights[pairs].sum(axis=1), [(f[:, pairs] * shares).sum(2) for f in factors])
    with Pool(2) as pool:
        costs = merge_costs(Problem(X.coords, X.values, X.shape, pool), model, pairs, merged)
    for k, pair in enumerate(pairs):
        after = model.pick(np.setdiff1d(range(12), pair)).join(merged.pick([k]))
        rise = oracles.objective(X, *after) - oracles.objective(X, *model)
        assert costs[k] == pytest.approx(rise, rel=1e-4)


def test_copies_are_merged_first(planted):
    X, truth = planted
    copies = Model(truth[0], list(truth[1])).pick(np.array([*range(12), 3, 3, 3, 8]))
    with Pool(1) as pool:
        merged = merge_down(Problem(X.coords, X.values, X.shape, pool), copies, 12)
    assert ptf.match_score(tuple(merged), truth) == pytest.approx(1)


@pytest.mark.parametrize("search", [0, None])
@pytest.mark.parametrize("size", [1e6, 1e12])
def test_an_outlier_takes_one_component(planted, size, search):
    X, truth = planted
    with_outlier = ptf.SparseTensor(np.vstack([X.coords, [1, 2, 3]]), [*X.values, size], X.shape)
    model = ptf.fit(with_outlier, 13, search=search)
    shares = np.prod([f[i] for f, i in zip(model.factors, (1, 2, 3), strict=True)], axis=0)
    assert (shares > 0.5).sum() == 1
    assert ptf.match_score(model, truth) > 0.8
    assert oracles.kkt(with_outlier, *model) <= 1e-4


@pytest.mark.parametrize("sweeps", [1, 8, 9])
def test_a_fit_stopped_while_an_outlier_is_capped_describes_the_real_data(planted, sweeps):
    X = planted[0]
    with_outlier = ptf.SparseTensor(X.coords, [1e9, *X.values[1:]], X.shape)
    model = ptf.fit(with_outlier, 5, max_iter=sweeps)
    assert model.info.objective == pytest.approx(oracles.objective(with_outlier, *model), rel=1e-12)
    assert model.predict(X.coords[:1]) == pytest.approx(1e9, rel=0.01)
