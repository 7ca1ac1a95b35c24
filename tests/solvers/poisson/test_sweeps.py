"""The short cuts of a sweep, against dense formulas: thin, wide and skipped rows, and one call."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import poissontf as ptf
from poissontf._kernels import WIDE_LANES, Pool
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.newton import MANY_VARIABLES
from poissontf._solvers.poisson.problem import Problem
from poissontf._solvers.poisson.row import MU, NEWTON, SETTLED
from tests import oracles


def objective(x, model):
    rates = oracles.dense_model(*model)
    return rates.sum() - (x[x > 0] * np.log(rates[x > 0])).sum()


def phi(x, model, mode):
    ratios = np.divide(x, oracles.dense_model(*model), out=np.zeros(x.shape), where=x > 0)
    return oracles.dense_mttkrp(ratios, model[1], mode)


def violation(x, model):
    weights, factors = model
    misses = [np.minimum(f * weights, 1.0 - phi(x, model, n)) for n, f in enumerate(factors)]
    return max(np.abs(miss).max() for miss in misses)


def parts(fitted):
    return np.asarray(fitted.weights), [np.asarray(factor) for factor in fitted.factors]


def iterate_of(x, model, pool):
    problem = Problem(np.argwhere(x), x[x > 0], x.shape, pool)
    assert (problem.unit, problem.shape) == (1.0, x.shape)
    return Iterate(problem, *model)


def one_step(iterate, solver, **settings):
    return iterate.problem.one_step_settings(1e-4)._replace(solver=solver, **settings)


def thin_rows(rank, n_rows=600):
    """Counts with up to 8 in a row of mode 0, and a model with one component in such a row."""
    rng = np.random.default_rng(rank)
    x = np.zeros((n_rows, 12, 10))
    for row in x:
        row.flat[rng.choice(row.size, rng.integers(1, 9))] = rng.integers(1, 4)
    weights, factors = oracles.random_model(x.shape, rank)
    factors[0] = np.eye(rank)[np.arange(n_rows) % rank]
    factors[0] /= factors[0].sum(axis=0)
    return x, (weights, factors)


@pytest.mark.parametrize("rank", [1, 7, 8, 9, 17])
def test_thin_rows_have_the_true_gradient(rank):
    x, start = thin_rows(rank)
    with Pool(1) as pool:
        iterate = iterate_of(x, start, pool)
        expected = phi(x, iterate.model(), 0)
        iterate.update(0, one_step(iterate, MU, single_precision=True, max_steps=0))
    np.testing.assert_allclose(iterate.stacks.carried[: len(x), :rank], expected, rtol=1e-5)


def test_a_thin_row_with_many_free_variables_steps_as_it_does_in_doubles():
    x, start = thin_rows(100)
    assert ((phi(x, (start[0] * x.sum() / start[0].sum(), start[1]), 0) > 1).sum(1) > 50).any()
    objectives = []
    for single_precision in False, True:
        with Pool(1) as pool:
            iterate = iterate_of(x, start, pool)
            iterate.update(0, one_step(iterate, NEWTON, single_precision=single_precision))
        objectives.append(objective(x, iterate.model()))
    np.testing.assert_allclose(*objectives, rtol=1e-6)


@pytest.fixture(scope="module")
def wide_fit():
    """Counts without zeros to speak of, whose fit at rank 40 has rows with many components."""
    rng = np.random.default_rng(3)
    factors = [rng.gamma(2.0, size=(size, 40)) for size in (14, 16, 18)]
    x = rng.poisson(oracles.dense_model(np.full(40, 0.1), factors)).astype(float)
    x[rng.random(x.shape) < 0.15] = 1.0
    return x, ptf.fit(x, 40, tol=1e-3, search=0)


def test_coordinate_steps_reach_the_tolerance(wide_fit):
    x, fitted = wide_fit
    assert ((parts(fitted)[1][0] > 0).sum(axis=1) > MANY_VARIABLES).any()
    assert fitted.info.converged
    assert violation(x, parts(fitted)) <= 1e-3
    np.testing.assert_allclose(fitted.info.objective, objective(x, parts(fitted)), rtol=1e-12)


@pytest.mark.parametrize("single_precision", [False, True])
@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_coordinate_steps_predict_their_change(wide_fit, momentum, single_precision):
    x, start = wide_fit[0], oracles.random_model(wide_fit[0].shape, 40)
    with Pool(1) as pool:
        iterate = iterate_of(x, start, pool)
        settings = one_step(
            iterate, NEWTON, momentum=momentum, relax=True, single_precision=single_precision
        )
        before = objective(x, iterate.model())
        predicted = iterate.update(0, settings).change
    change = objective(x, iterate.model()) - before
    assert change < -100
    np.testing.assert_allclose(predicted, change, rtol=1e-4 if single_precision else 1e-9)


@pytest.fixture(scope="module")
def planted():
    return ptf.datasets.planted((150, 40, 30), 6, 6000, seed=1)[0].to_dense().astype(float)


def test_a_fit_that_skips_rows_meets_the_tolerance_and_records_true_objectives(
    planted, monkeypatch
):
    x = planted[np.ix_(*(np.unique(index) for index in planted.nonzero()))]
    sweep, skipped, before, after = Iterate.sweep, [], {}, {}
    done = [0]

    def watched(iterate, settings):
        is_settled = iterate.stacks.carried[:, 0] == SETTLED
        skipped.append(settings.skips_settled * is_settled.sum())
        before.setdefault(done[0], objective(x, iterate.model()))
        metrics = sweep(iterate, settings)
        after[done[0]] = objective(x, iterate.model())
        return metrics

    monkeypatch.setattr(Iterate, "sweep", watched)
    fitted = ptf.fit(x, 8, search=0, callback=lambda info: done.__setitem__(0, info.iterations))
    assert sum(skipped) > 1000
    assert fitted.info.converged
    assert violation(x, parts(fitted)) <= 1e-4
    recorded = np.asarray(fitted.info.history["objective"])
    # A sweep's figure is from before its last mode's update, and a skipping sweep adds to that.
    for k in range(10, len(recorded) - 1):
        lag = max(abs(before[j] - after[j]) for j in range(k - 4, k + 1))
        assert abs(recorded[k] - after[k]) <= lag + 1e-6 * x.sum()


def test_a_checkpoint_resumes_to_the_same_bits_among_skipping_sweeps(planted, tmp_path):
    fit = partial(ptf.fit, planted, 8, search=0)
    whole = fit()
    for _ in range(whole.info.iterations):
        stops = partial(next, iter([False] * 6 + [True]))
        resumed = fit(checkpoint=tmp_path / "fit.ptf", callback=stops)
        if resumed.info.stop_reason == "converged":
            break
    assert resumed.info.iterations == whole.info.iterations > 20
    np.testing.assert_equal(parts(resumed), parts(whole))


@pytest.mark.parametrize("rank", [3, 9, 30])
@pytest.mark.parametrize("single_precision", [False, True])
def test_one_call_on_any_threads_equals_mode_by_mode(rank, single_precision):
    x = np.random.default_rng(0).poisson(0.8, (2, 300, 120)).astype(float)
    outcomes = []
    for threads, by_mode in (1, True), (1, False), (2, False), (5, False):
        with Pool(threads) as pool:
            iterate = iterate_of(x, oracles.random_model(x.shape, rank), pool)
            assert iterate.problem.views[0].heavy.size
            metrics = [
                iterate.sweep(
                    one_step(iterate, solver, momentum=0.3, single_precision=single_precision),
                    iterate.update if by_mode else None,
                )
                for solver in (MU, NEWTON, NEWTON, NEWTON)
            ]
        outcomes.append((tuple(iterate.model()), [each.kkt for each in metrics]))
        objectives = [each.objective for each in metrics]
        if by_mode:
            expected = objectives
        np.testing.assert_allclose(objectives, expected, rtol=1e-13)
        np.testing.assert_equal(outcomes[-1], outcomes[0])


@pytest.mark.skipif(WIDE_LANES == 4, reason="all other tests use narrow vectors here")
def test_narrow_vectors_give_the_same_fit(planted, tmp_path):
    script = """if True:
        import sys, numpy as np, poissontf as ptf
        from poissontf._kernels import WIDE_LANES
        x = np.load(sys.argv[1])
        fits = [ptf.fit(x, rank, max_iter=6, search=0) for rank in (3, 17, 40)]
        print(WIDE_LANES, *(fit.info.objective for fit in fits))
    """
    np.save(tmp_path / "x.npy", planted)
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+avx,+sse4.2,+bmi2"}
    command = [sys.executable, "-c", script, tmp_path / "x.npy"]
    done = subprocess.run(command, env=os.environ | narrow, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lanes, *objectives = map(float, done.stdout.split())
    fits = [ptf.fit(planted, rank, max_iter=6, search=0) for rank in (3, 17, 40)]
    assert lanes == 4
    np.testing.assert_allclose(objectives, [fit.info.objective for fit in fits], rtol=1e-5)


def test_a_row_is_not_spoilt_by_others_that_overflow_single_precision():
    rng = np.random.default_rng(0)
    x = rng.poisson(1, (400, 21, 23)).astype(float)
    factors = [rng.random((size, 3)) + 0.1 for size in x.shape]
    factors[1][:, 2] = factors[2][:, 2] = 1.0
    start = np.array([1.0, 1.0, 1e-60]), [factor / factor.sum(axis=0) for factor in factors]
    with Pool(1) as pool:
        iterate = iterate_of(x, start, pool)
        weights, factors = before = iterate.model()
        result = iterate.update(0, one_step(iterate, NEWTON, single_precision=True))
    assert iterate.weights[2] > 1.0
    expected = np.abs(np.minimum(factors[0] * weights, 1.0 - phi(x, before, 0))).max()
    np.testing.assert_allclose(result.violation, expected, rtol=1e-5)
