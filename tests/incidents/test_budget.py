"""`false_alarms` is what ordinary bins bring, whatever incidents came before."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._incidents.calibration import CheckRates, FalseAlarms


def test_ordinary_days_stay_within_the_budget(network):
    found = network.model.alerts(pd.concat(map(network.day, range(45, 85))), 5)
    for budget in 0.2, 1:
        assert budget / 8 <= (found.false_alarms <= budget).sum() / 40 <= 2 * budget
    assert found.false_alarms.is_monotonic_increasing


def test_a_smaller_budget_gives_the_first_rows(network):
    events = network.plus("10.0.0.7", "203.0.113.9", 96)
    many, few = (network.model.alerts(events, budget) for budget in (20, 0.5))
    assert 0 < len(few) < len(many)
    pd.testing.assert_frame_equal(few, many[many.false_alarms <= 0.5])


def test_past_incidents_hide_no_later_one(network):
    days = [network.day(k) for k in range(35)]
    days += [network.plus(f"10.0.0.{k}", f"203.0.113.{k}", 300, day=k) for k in range(35, 39)]
    days += [network.day(k) for k in range(39, 45)]
    model = ptf.fit(pd.concat(days), 4, modes=network.modes)
    found = model.alerts(network.plus("10.0.0.7", "203.0.113.9", 96), 0.05)
    assert found.dst.tolist() == ["203.0.113.9"]


def test_new_labels_are_judged_by_who_brings_them(network):
    def browsing(day):
        return network.plus("10.0.0.1", [f"site {day}.{k}" for k in range(5)], day=day)

    model = ptf.fit(pd.concat(map(browsing, range(45))), 4, modes=network.modes)
    events = pd.concat([browsing(45), network.plus("10.0.0.7", "203.0.113.9")]).drop_duplicates()
    found = model.alerts(events).query("kind == 'new_label'")
    assert found[["src", "dst"]].to_numpy().tolist() == [["10.0.0.7", "203.0.113.9"]]


def test_the_return_from_an_outage_is_no_incident(network):
    days = [network.day(k).sample(frac=0.3, random_state=k) for k in (45, 46)]
    found = network.model.alerts(pd.concat([*days, network.day(47), network.day(48)]), 0.05)
    assert set(found.kind) == {"drop"}
    assert found.time.max() <= network.start_of(46)


def test_rates_are_those_of_a_known_tail():
    """The rows beyond a score s come at the rate exp(-(s - 2) / 0.3)."""
    maxima = np.random.default_rng(0).gumbel(2, 0.3, (2000, 1))
    scores = np.array([1.8, 2.5, 3.0, 5.0])
    rates = CheckRates(maxima).of(np.zeros(4, int), scores)
    assert rates == pytest.approx(np.exp(-(scores - 2) / 0.3), rel=0.35)


def test_false_alarms_count_the_stories_of_all_checks():
    rng = np.random.default_rng(0)
    false_alarms = FalseAlarms([rng.random(rng.poisson(8)) for _ in range(2000)])
    for rate in 0.02, 0.1, 0.5:
        assert false_alarms.of(rate) == pytest.approx(2 * 8 * rate, rel=0.15)  # With the margin.
