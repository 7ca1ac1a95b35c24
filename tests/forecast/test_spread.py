"""Bands and `log_p` are to be taken literally, whatever the noise."""

import numpy as np
import pytest
from scipy import stats

import poissontf as ptf
from poissontf._forecast.spread.errors import Errors, Tail

MEANS = np.geomspace(5, 2000, 300)[:, None, None] * np.ones(56)
NOISES = {
    "Poisson": lambda rng: rng.poisson(MEANS),
    "a schedule": lambda rng: rng.binomial(np.ceil(MEANS).astype(int), 0.8),
    "proportional": lambda rng: rng.poisson(MEANS * rng.lognormal(0, 0.4, MEANS.shape)),
    "each label's own": lambda rng: rng.poisson(
        MEANS * rng.lognormal(0, rng.choice([0.02, 0.6], (300, 1, 1)), MEANS.shape)
    ),
    "on and off": lambda rng: rng.poisson(MEANS * (rng.random(MEANS.shape) < 0.7)),
}


@pytest.mark.parametrize("noise", NOISES)
def test_bands_and_tails_are_true(as_events, noise):
    events = as_events(NOISES[noise](np.random.default_rng(0)))
    past, later = events[events.t < "2024-02-19"], events[events.t >= "2024-02-19"]
    model = ptf.fit(past, 1, modes=["a", "b", "t:day"], count="n")
    bands = model.forecast(end="2024-02-26", by="a").merge(later, how="left").fillna({"n": 0})
    assert 0.85 < bands.n.between(bands.low, bands.high).mean() < 0.96
    log_p = model.score(later, by=["a", "t"]).log_p
    assert (log_p < np.log(0.01)).mean() < 0.03
    assert (log_p < np.log(1e-4)).mean() < 0.002
    assert (log_p < np.log(0.1)).mean() > 0.03


def test_a_steady_label_is_judged_more_strictly_than_a_fickle_one(as_events):
    rng = np.random.default_rng(0)
    sigmas = np.tile([0.01, 0.5], 20)[:, None, None]
    events = as_events(rng.poisson(500 * rng.lognormal(0, sigmas, (40, 1, 60))))
    bands = ptf.fit(events, 1, modes=["a", "b", "t:day"], count="n").forecast(by="a")
    widths = (bands.high - bands.low).groupby(bands.a.str[1:].astype(int) % 2).median()
    assert widths[0] < widths[1] / 3


def test_bands_widen_with_the_lead_if_the_level_wanders(as_events):
    rng = np.random.default_rng(0)
    counts = rng.poisson(1e4 * np.exp(np.cumsum(rng.normal(0, 0.1, (1, 1, 200)), axis=2)))
    model = ptf.fit(as_events(counts), 1, modes=["a", "b", "t:day"], count="n")
    bands = model.forecast(end="2024-08-05", by="t")
    widths = (bands.high - bands.low) / bands.expected
    assert widths.iloc[-1] > 2 * widths.iloc[0]


def test_a_past_incident_does_not_hide_the_next(as_events):
    counts = np.random.default_rng(0).poisson(100, (10, 1, 50))
    counts[3, 0, [40, 45, 49]] = 0, 1000, 0
    events = as_events(counts)
    model = ptf.fit(events[events.t < "2024-02-19"], 1, modes=["a", "b", "t:day"], count="n")
    first = model.score(events[events.t == "2024-02-19"]).iloc[0]
    assert (first.a, first.log_p < np.log(1e-6)) == ("a3", True)


@pytest.mark.parametrize("degrees", [1.0, 4.0, 50.0])
def test_a_tail_is_students(degrees):
    z = np.array([0.0, 1.0, 5.0, 29.0, 100.0, 1e4])
    tail = Tail(2.0, degrees)
    np.testing.assert_allclose(tail.log_chance(2 * z), stats.t.logsf(z, degrees), rtol=0.01)
    chances = np.array([0.5, 0.2, 0.05, 1e-4])
    np.testing.assert_allclose(
        tail.distances(chances), 2 * stats.t.isf(chances, degrees), 1e-3, 1e-9
    )


def test_each_side_gets_its_own_scale_and_tail():
    rng = np.random.default_rng(0)
    sample = np.append(-np.abs(rng.normal(0, 1, 5000)), 3 * np.abs(rng.standard_t(2, 5000)))
    errors = Errors.of_sample(sample, margin=1.0)
    assert (errors.upper.degrees, errors.lower.degrees > 20) == (2, True)
    assert (errors.lower.scale, errors.upper.scale) == pytest.approx((1, 3), rel=0.08)
