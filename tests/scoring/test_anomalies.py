import numpy as np
import pandas as pd
import pytest

import poissontf as ptf


@pytest.mark.parametrize("rank", [1, 3])
def test_a_burst_that_a_fit_would_explain_comes_first_and_alone(rank):
    counts = np.random.default_rng(0).poisson(0.5, (20, 20, 20))
    counts[3, 4, 5] = 2000
    first, second = ptf.find_anomalies(counts, rank).iloc[:2].itertuples(index=False)
    assert (first[:4], first.reason) == ((3, 4, 5, 2000), "excess")
    assert first.expected == pytest.approx(0.5, abs=0.3)
    assert second.log_p > -20
    assert ptf.find_anomalies(counts, rank, by="mode1").mode1[0] == 4


def test_the_blizzard_leads_the_days():
    modes = ["carrier", "dest", "sched_dep:day"]
    days = ptf.find_anomalies(ptf.datasets.departures(), 8, by=["sched_dep"], modes=modes)
    assert days.sched_dep[:2].dt.strftime("%d %b").tolist() == ["09 Feb", "08 Feb"]
    assert (days.reason[:2].tolist(), len(days)) == (["deficit"] * 2, 59)


def test_a_pair_is_judged_without_any_of_its_own_events():
    means = 3 * np.kron(np.eye(2), np.ones((8, 8)))[:, :, None] * np.ones(30)
    means[0, 15] = 1
    counts = np.random.default_rng(0).poisson(means)
    first = ptf.find_anomalies(counts, 2, by=["mode0", "mode1"]).iloc[0]
    assert (first.mode0, first.mode1, first.expected < 2) == (0, 15, True)


def test_an_outage_is_a_deficit_unless_it_is_declared():
    days = pd.date_range("2024-01-01", periods=28)
    counts = np.random.default_rng(0).poisson(30, (6, 5, 28))
    counts[2, :, 9] = 0
    X = ptf.SparseTensor(
        np.argwhere(counts), counts[counts > 0], counts.shape, [None, None, days], list("abt")
    )
    first = ptf.find_anomalies(X, 1, ["a", "t"], "deficit").iloc[0]
    assert (first.a, first.t, first.observed) == (2, days[9], 0)
    outage = pd.DataFrame({"a": [2], "t": [days[9]]})
    rest = ptf.find_anomalies(X, 1, ["a", "t"], unobserved=outage)
    assert (len(rest), rest.log_p.min() > -10) == (6 * 28 - 1, True)


def test_plain_noise_has_true_tails():
    X = ptf.datasets.planted((30, 30, 30), 4, 300_000)[0]
    cells = ptf.find_anomalies(X, 4).query("expected >= 5")
    assert 0.002 < ((cells.reason == "excess") & (cells.log_p < np.log(0.01))).mean() < 0.02


@pytest.mark.parametrize("mean", [100, 1e6])
def test_large_poisson_counts_are_not_taken_for_overdispersed(mean):
    counts = np.random.default_rng(0).poisson(mean, (10, 10, 10))
    assert ptf.find_anomalies(counts, 1).attrs["dispersion"] < 1.3


@pytest.mark.parametrize("n_down", [2, 6])
def test_declared_outages_do_not_lower_the_expectation_of_other_days(n_down):
    days = pd.date_range("2024-01-01", periods=49)
    means = 40 * np.kron(np.eye(3), np.ones((2, 2)))[:, :, None] * np.ones(49)
    counts = np.random.default_rng(0).poisson(means)
    X, later = (
        ptf.SparseTensor(np.argwhere(c), c[c > 0], c.shape, [None, None, d], list("abt"))
        for c, d in ((counts[:, :, :42], days[:42]), (counts[:, :, 42:], days[42:]))
    )
    down = pd.DataFrame([(a, t) for a in range(n_down) for t in days[10:31]], columns=["a", "t"])
    assert ptf.find_anomalies(X, 3, ["a", "t"], unobserved=down).log_p.min() > -12
    assert ptf.fit(X, 3, unobserved=down).score(later, ["a", "t"]).log_p.min() > -10


def test_a_model_in_place_of_the_rank_is_pointed_to_score():
    with pytest.raises(ValueError, match="call its score"):
        ptf.find_anomalies(np.eye(3), ptf.fit(np.eye(3), 1))
