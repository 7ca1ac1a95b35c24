"""`fit_cp` with the zero-truncated Poisson loss, against SciPy and planted models."""

from decimal import Decimal, localcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import poissontf as ptf
from poissontf._cli import main
from poissontf._kernels.pool import Pool
from poissontf._solvers.ggn import losses
from poissontf._solvers.ggn.loss_kernel import Batch
from tests.oracles import dense_model

LOSS = "zero_truncated_poisson"
fit = partial(ptf.fit_cp, loss=LOSS)


def planted(shape=(12, 10, 8), rank=2, rate=4.0, kept=0.5, gamma=1.0, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(gamma, size=(size, rank)) for size in shape]
    weights = np.full(rank, rate / dense_model(np.ones(rank), factors).mean())
    counts = rng.poisson(dense_model(weights, factors)) * (rng.random(shape) < kept)
    return counts, (weights, factors)


def sparse(counts):
    return ptf.SparseTensor(np.argwhere(counts), counts[counts != 0], counts.shape)


def objective(counts, factors, prior):
    """By SciPy's Poisson distribution, and the prior as the manual gives it."""
    x, m = counts[counts > 0], dense_model(np.ones(factors[0].shape[1]), factors)[counts > 0]
    m = np.maximum(m, 1e-200)
    log_factorials = -stats.poisson.logpmf(x, 1.0) - 1
    value = -np.sum(stats.poisson.logpmf(x, m) - stats.poisson.logsf(0, m) + log_factorials)
    for rows, a in zip(np.nonzero(counts), factors if prior else [], strict=False):
        cells = np.bincount(rows, minlength=len(a))
        a, alphas = a[cells > 0], prior * cells[cells > 0] / cells[cells > 0].mean()
        value += np.sum(alphas @ np.log(a.mean(axis=0) / a) - prior * np.log(a.mean(axis=0)))
    return value


@pytest.mark.parametrize("x", [1, 2, 40, 10**12])
def test_the_loss_keeps_its_digits_at_any_rate(x):
    rates = np.array([1e-70, 1e-17, 1e-8, 1e-3, 0.0499, 0.0501, 0.7, 3, 30, 800, 1e6, 1e15])
    loss = losses.ZeroTruncatedPoisson().clamped(losses.TRUE)
    with Pool(1) as pool, localcontext(prec=400):
        for rate in rates:
            batch = Batch(np.full(4, rate), np.full(4, float(x)), np.empty(0), *np.zeros((3, 4)))
            found = loss.evaluate(batch, 1, pool).value, batch.slope[0], batch.curvature[0]
            m = Decimal(rate)
            none = (-m).exp()
            expected = (
                m + (1 - none).ln() - x * m.ln(),
                1 / (1 - none) - x / m,
                x / m**2 - none / (1 - none) ** 2,
            )
            # As at the zeros of other losses, the curvature of a 1 fades out near the bound.
            exact = slice(2 if x == 1 and rate < 1e-9 else 3)
            assert found[exact] == pytest.approx([*map(float, expected)][exact], rel=1e-10, abs=0)


@pytest.mark.parametrize("prior", [0, 0.5, 3])
@pytest.mark.parametrize("shape", [(14, 12), (9, 8, 7), (5, 4, 6, 3)])
def test_the_fit_is_a_minimum_of_the_stated_objective(shape, prior):
    counts, _ = planted(shape, rate=8, kept=0.8)
    model = ptf.fit_cp(counts, 2, loss=ptf.losses.ZeroTruncatedPoisson(prior))
    start = np.vstack(model.factors) * model.weights ** (1 / len(shape))

    def function(point):
        return objective(counts, np.split(point.reshape(-1, 2), np.cumsum(shape)[:-1]), prior)

    assert model.info.converged
    assert model.info.objective == pytest.approx(function(start), rel=1e-10)
    bounds = [(1e-12, None)] * start.size
    better = optimize.minimize(function, start.ravel(), bounds=bounds, options={"maxiter": 3})
    assert better.fun > model.info.objective - 1e-5


def test_it_recovers_rates_that_outages_hide_from_a_plain_fit():
    counts, truth = planted((30, 30, 30), 3, kept=1)
    since = np.arange(30) - np.random.default_rng(1).integers(30, size=(30, 1, 1))
    X = sparse(counts * (since % 30 < 15))
    model, rates = fit(X, 3), dense_model(*truth)
    assert model.info.converged
    assert ptf.match_score(model, truth) > 0.99 > 0.9 > ptf.match_score(ptf.fit(X, 3), truth)
    assert np.linalg.norm(model.to_dense() - rates) < 0.08 * np.linalg.norm(rates)


@pytest.mark.parametrize("seed", range(3))
def test_unseen_cells_get_no_absurd_rates(seed):
    counts, truth = planted((30, 30, 30), 4, rate=1, kept=0.05, gamma=0.3, seed=seed)
    model = fit(counts, 4)
    assert model.info.converged
    assert model.to_dense().max() < 3 * dense_model(*truth).max()


def test_a_table_a_sparse_tensor_and_an_array_give_one_model():
    counts, _ = planted()
    cells = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    events = pd.DataFrame(cells, columns=list("abc")).map("{:02}".format)
    expected = fit(counts, 2).to_dense()
    for model in fit(sparse(counts), 2), fit(events, 2, modes=list("abc")):
        np.testing.assert_allclose(model.to_dense(), expected, rtol=1e-9)


def test_missing_cells_are_as_zeros_however_they_are_given():
    counts, _ = planted()
    is_missing = np.random.default_rng(1).random(counts.shape) < 0.2
    expected = fit(counts * ~is_missing, 2).to_dense()
    for model in (
        fit(np.ma.array(counts, mask=is_missing), 2),
        fit(np.where(is_missing, np.nan, counts), 2, missing="drop"),
        fit(counts, 2, unobserved=is_missing),
        fit(sparse(counts), 2, unobserved=np.argwhere(is_missing)),
        fit(sparse(counts), 2, weights=1e-6 * ~is_missing),
        fit(counts, 2, weights=sparse(7.0 * ~is_missing)),
    ):
        np.testing.assert_allclose(model.to_dense(), expected, rtol=1e-4)


def test_a_huge_shape_costs_by_its_nonzeros():
    counts, _ = planted()
    X = ptf.SparseTensor(np.argwhere(counts) * 9000, counts[counts > 0], (10**5,) * 3)
    model, small = fit(X, 2, weights=np.ones((1, 1, 10**5))), fit(counts, 2)
    assert model.info.converged
    assert model.info.objective == pytest.approx(small.info.objective)
    assert np.count_nonzero(model.factors[0]) == np.count_nonzero(small.factors[0])


def test_a_label_whose_counts_are_all_one_has_a_rate_near_zero():
    counts, _ = planted(rate=10)
    counts[3] = counts[3] > 0
    plain, default = ptf.fit_cp(counts, 2, loss=f"{LOSS}:0"), fit(counts, 2)
    assert plain.info.converged
    assert default.info.converged
    assert not plain.factors[0][3].any()
    assert 0 < default.to_dense()[3].mean() < 0.2


@pytest.mark.parametrize("rate", [0.05, 1e4, 1e13])
@pytest.mark.parametrize("rank", [1, 2, 5])
def test_it_converges_at_any_level_and_rank(rate, rank):
    assert fit(planted(rate=rate, kept=0.9)[0], rank).info.converged


@pytest.mark.parametrize("value", [0.5, 2.5, -1])
def test_what_is_no_count_is_refused_with_its_cell(value):
    counts = planted()[0].astype(float)
    counts[2, 3, 4] = value
    with pytest.raises(ptf.InvalidDataError, match=rf"whole counts.*first: {value} at .*2.*3.*4"):
        fit(counts, 2)


@pytest.mark.parametrize(("fill", "cause"), [(0, "no observed nonzeros"), (1, "counts above 1")])
def test_data_that_says_nothing_of_the_rates_is_refused(fill, cause):
    with pytest.raises(ptf.InvalidDataError, match=cause):
        fit(np.eye(4) * fill, 1)


def test_the_name_has_the_prior_unless_it_is_the_default():
    counts, _ = planted()
    given = ptf.losses.ZeroTruncatedPoisson(), "zero-truncated-poisson", f"{LOSS}:2"
    assert [ptf.fit_cp(counts, 1, loss=each).loss for each in given] == [LOSS, LOSS, f"{LOSS}:2"]
    with pytest.raises(ValueError, match="prior"):
        ptf.losses.ZeroTruncatedPoisson(-1)


def test_other_starts_reach_the_same_minimum():
    counts, _ = planted()
    expected = fit(counts, 2).info.objective
    for options in {"init": ptf.fit(sparse(counts), 2)}, {"cure": "ls"}, {"search": 1}:
        assert fit(counts, 2, **options).info.objective == pytest.approx(expected)


def test_a_checkpoint_goes_on_exactly(tmp_path):
    counts, _ = planted()
    options = {"checkpoint": tmp_path / "fit.ptf", "checkpoint_every": 0}
    stopped = fit(counts, 2, callback=lambda info: info.iterations == 4, **options)
    assert not stopped.info.converged
    np.testing.assert_array_equal(fit(counts, 2, **options).to_dense(), fit(counts, 2).to_dense())


def test_a_start_on_a_sample_of_the_cells_saves_steps_and_changes_nothing():
    counts, _ = planted((40, 40, 40), kept=0.8)
    counts[0, 1:] = 0  # A rare label.
    sampled, direct = fit(counts, 2), fit(counts, 2, method="ggn")
    assert sampled.info.iterations < direct.info.iterations
    np.testing.assert_allclose(sampled.to_dense(), direct.to_dense(), rtol=1e-3)


def test_the_command_line_fits_an_event_log(tmp_path):
    counts, _ = planted()
    cells = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    log, saved = tmp_path / "log.csv", tmp_path / "model.ptf"
    pd.DataFrame(cells, columns=list("abc")).to_csv(log, index=False)
    flags = ["--modes", "a", "b", "c", "--rank", "2", "--loss", LOSS, "-o", str(saved)]
    assert main(["fit", str(log), *flags]) == 0
    model = ptf.load(saved)
    assert model.loss == LOSS
    assert model.info.objective == pytest.approx(fit(counts, 2).info.objective)
