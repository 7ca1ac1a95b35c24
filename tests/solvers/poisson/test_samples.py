"""The search's first round on samples of a large tensor."""

import numpy as np
import pytest

import poissontf as ptf
from benchmarks import truth
from poissontf._kernels import Pool
from poissontf._solvers.poisson import Problem, samples


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(samples, "_NONZEROS_PER_COMPONENT", 400)


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(0)
    factors = [rng.dirichlet(np.full(size, 0.5), 4).T for size in (30, 35, 40)]
    counts = rng.poisson(10_000 * np.einsum("ir,jr,kr->ijk", *factors))
    return ptf.SparseTensor(np.argwhere(counts), counts[counts > 0], counts.shape), (None, factors)


def is_sampled(X, rank):
    with Pool(1) as pool:
        return samples.is_worth_sampling(Problem(X.coords, X.values, X.shape, pool), rank)


def test_a_sample_has_the_size_asked_for_and_each_cells_mean():
    rng = np.random.default_rng(0)
    counts = np.ceil(rng.lognormal(0, 2, (20, 30)))
    sums, sizes = np.zeros(counts.shape), []
    with Pool(1) as pool:
        problem = Problem(np.argwhere(counts), counts.ravel(), counts.shape, pool)
        for _ in range(400):
            sample = samples.sample_of(problem, 150, rng)
            view = sample.views[0]
            rows, columns = view.cells(np.arange(view.nnz)).T
            sums[sample.slices[0][rows], sample.slices[1][columns]] += view.values
            sizes.append(view.nnz)
    assert np.mean(sizes) == pytest.approx(150, rel=0.02)
    for low, high in (1, 1), (2, 5), (6, 20), (21, np.inf):
        is_inside = (low <= counts) & (counts <= high)
        assert sums[is_inside].sum() / 400 == pytest.approx(counts[is_inside].sum(), rel=0.05)


def test_only_large_tensors_without_many_rare_labels_are_sampled(planted):
    X, _ = planted
    thin = np.random.default_rng(0).integers(0, [10_000, 20, 20], (X.nnz, 3))
    assert is_sampled(X, 6)
    assert not is_sampled(X, 40)
    assert not is_sampled(ptf.SparseTensor(thin, np.ones(X.nnz), (10_000, 20, 20)), 4)


@pytest.mark.parametrize("larger", [1, 100])
def test_the_fit_is_the_planted_minimum_of_all_the_data(planted, monkeypatch, larger):
    monkeypatch.setattr(samples, "_LARGER_SAMPLE", larger)
    X, true_model = planted
    model, best = ptf.fit(X, 4), ptf.fit(X, 4, init=true_model)
    assert truth.kkt(X, *model) <= 1e-4
    assert model.info.objective == pytest.approx(truth.objective(X, *model), rel=1e-12)
    assert model.info.objective == pytest.approx(best.info.objective, rel=1e-6)
    assert all(map(np.array_equal, model.factors, ptf.fit(X, 4, threads=1).factors))


def test_more_rounds_are_never_worse(planted):
    objectives = [ptf.fit(planted[0], 3, search=k).info.objective for k in (None, 1, 2)]
    assert objectives[0] == objectives[1] >= objectives[2]


def test_an_outlier_takes_one_component(planted):
    X, true_model = planted
    values = X.values.copy()
    values[100] = 1e12
    model = ptf.fit(ptf.SparseTensor(X.coords, values, X.shape), 5)
    assert model.info.converged
    assert ptf.match_score((None, [f[:, 1:] for f in model.factors]), true_model) > 0.99


def test_unobserved_cells_stay_unobserved():
    counts = np.random.default_rng(0).poisson(6, (20, 20, 30)) * (1 - np.eye(20))[:, :, None]
    options = {"unobserved": ptf.diagonal(0, 1)}
    model = ptf.fit(counts, 2, **options)
    assert model.info.converged
    assert model.info.objective < ptf.fit(counts, 1, **options).info.objective
    assert np.median(model.to_dense()[range(20), range(20)]) == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("n_calls", [3, 40, -3])
def test_a_fit_that_is_stopped_has_a_true_record_and_can_be_resumed(planted, tmp_path, n_calls):
    X, calls = planted[0], []
    whole = ptf.fit(X, 6, callback=calls.append)
    left = iter(range(n_calls % len(calls), -1, -1))
    options = {"checkpoint": tmp_path / "fit.ptf", "checkpoint_every": 0}
    stopped = ptf.fit(X, 6, callback=lambda _: not next(left), **options)
    assert stopped.info.stop_reason == "callback"
    assert stopped.info.objective == pytest.approx(truth.objective(X, *stopped), rel=1e-12)
    assert all(map(np.array_equal, whole.factors, ptf.fit(X, 6, **options).factors))


def test_a_fit_without_time_gives_a_finite_model(planted):
    model = ptf.fit(planted[0], 4, max_time=1e-6)
    assert model.info.stop_reason == "max_time"
    assert model.weights.sum() == pytest.approx(planted[0].values.sum())
    assert np.isfinite(model.info.objective)
