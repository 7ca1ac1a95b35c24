import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from poissontf._forecast.spread.negative_binomial import estimate_dispersion, log_tail
from poissontf._scoring.table import judge_by_dispersion


def law(mean, dispersion):
    return (
        stats.poisson(mean)
        if dispersion == 1
        else stats.nbinom(mean / (dispersion - 1), 1 / dispersion)
    )


def test_tails_that_no_float_holds():
    logs = log_tail(np.array([200.0, 1000.0]), np.ones(2), 1.0, upper=True)
    np.testing.assert_allclose(logs, [-864.227, -5913.127], atol=1e-3)


@pytest.mark.parametrize("dispersion", [1, 1.5, 39])
@pytest.mark.parametrize("mean", [1e-12, 0.5, 30, 40_000])
@pytest.mark.parametrize("count", [0, 1, 7, 900, 30_000, 90_000])
def test_a_tail_is_the_sum_of_its_terms(count, mean, dispersion):
    upper = count > mean
    terms = np.arange(count, count + 20_000) if upper else np.arange(count + 1)
    expected = special.logsumexp(law(mean, dispersion).logpmf(terms))
    found = log_tail(np.array([float(count)]), np.array([mean]), dispersion, upper)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@given(st.floats(1e-200, 1e9), st.sampled_from([1, 1.01, 3, 1e4]))
def test_the_score_is_finite_and_rises_with_the_excess(mean, dispersion):
    counts = np.floor(mean) + np.ceil(np.sqrt(mean)) * np.array([1, 2, 5, 30, 1e3, 1e6, 1e12])
    log_p, score, *_ = judge_by_dispersion(counts, np.full(counts.size, mean), dispersion)
    assert np.isfinite([log_p, score]).all()
    assert (np.diff(score) > 0).all()


@pytest.mark.parametrize("dispersion", [1, 2, 39])
def test_the_dispersion_of_drawn_counts(dispersion):
    rng = np.random.default_rng(0)
    means = rng.gamma(0.3, 10, 40_000) + 1e-6
    counts = law(means, dispersion).rvs(random_state=rng).astype(float)
    found = estimate_dispersion(counts[counts > 0], means[counts > 0], means[counts == 0].sum())
    assert found == pytest.approx(dispersion, rel=0.05)
