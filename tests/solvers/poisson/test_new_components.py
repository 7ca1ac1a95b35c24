"""New components where a model misfits."""

import numpy as np
import pytest
from scipy.special import kl_div

import poissontf as ptf
from poissontf._kernels.pool import Pool
from poissontf._solvers.poisson import components
from poissontf._solvers.poisson.problem import Model, Problem


@pytest.fixture(scope="module")
def hidden():
    """Eight large patterns and one of 150 events, the ninth of the truth."""
    shape = (80, 90, 100)
    X, (weights, factors) = ptf.datasets.planted(shape, 8, 150_000, boost=50, seed=2)
    small, (weight, columns) = ptf.datasets.planted(shape, 1, 150, boost=400, seed=5)
    both = ptf.SparseTensor(np.vstack([X.coords, small.coords]), [*X.values, *small.values], shape)
    return both, Model(weights, list(factors)).join(Model(weight, list(columns)))


@pytest.mark.parametrize("batch", [1 << 20, 700])
def test_misfits_are_the_excesses_of_most_deviance(monkeypatch, batch):
    monkeypatch.setattr(components, "_BATCH", batch)
    X, (weights, factors) = ptf.datasets.planted((20, 25, 30), 3, 200_000, boosted=0.6)
    rates = np.einsum("r,ir,jr,kr->ijk", weights, *factors)[tuple(X.coords.T)]
    with Pool(1) as pool:  # Every other slice is empty, and has no row.
        problem = Problem(2 * X.coords, X.values, (40, 50, 60), pool)
        model = Model(weights / problem.unit, list(factors))
        cells, values, found_rates = components.worst_fitted_cells(problem, model)
    worst = np.sort(np.argsort(-kl_div(X.values, rates) * (X.values > rates))[: len(cells)])
    assert len(cells) < X.nnz / 8
    np.testing.assert_array_equal(cells, X.coords[worst])
    np.testing.assert_allclose(values * problem.unit, X.values[worst])
    np.testing.assert_allclose(found_rates * problem.unit, rates[worst])


def test_the_first_new_component_is_the_missing_pattern_and_later_ones_are_not(hidden):
    X, truth = hidden
    with Pool(1) as pool:
        problem = Problem(X.coords, X.values, X.shape, pool)
        added = components.new_components(
            problem, truth.pick(np.arange(8)), 3, np.random.default_rng(0)
        )
    scores = [ptf.match_score(tuple(added.pick([k])), tuple(truth.pick([8]))) for k in range(3)]
    assert scores[0] > 0.6
    assert added.weights[0] == pytest.approx(150, rel=0.3)
    assert added.weights[1:].max() < added.weights[0] / 2
    for factor in added.factors:
        np.testing.assert_allclose(factor.sum(axis=0), 1)


def test_the_search_finds_a_pattern_of_one_event_in_two_thousand():
    X, truth = ptf.datasets.planted(seed=9)
    weights, factors = truth
    assert weights[-1] < X.values.sum() / 2000
    spare = [np.column_stack([f[:, :-1], f[:, 0] * np.linspace(0.5, 1.5, len(f))]) for f in factors]
    best = ptf.match_score(ptf.fit(X, 20, init=truth), truth)
    trapped = ptf.fit(X, 20, init=(weights, spare))
    assert ptf.match_score(trapped, truth) < best - 0.02
    assert ptf.match_score(ptf.fit(X, 20, init=trapped, search=1), truth) > best - 0.005
