"""Events from before a model's first bin."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

FLIGHTS = ptf.datasets.departures()
DAY = FLIGHTS.sched_dep.dt.day_of_year


def days(first, last):
    return FLIGHTS[DAY.between(first, last)]


def fit(events, time="day", **options):
    return ptf.fit(events, 1, modes=["carrier", "dest", f"sched_dep:{time}"], **options)


@pytest.mark.parametrize("time", ["day", "day_of_week"])
def test_at_rank_one_it_is_the_fit_of_all_events(time, tmp_path):
    fit(days(11, 28), time).update(days(1, 10)).save(tmp_path / "m.ptf")
    model, whole = ptf.load(tmp_path / "m.ptf"), fit(days(1, 28), time)
    assert model.labels[2].equals(whole.labels[2])
    np.testing.assert_allclose(model.predict(days(1, 28)), whole.predict(days(1, 28)), rtol=1e-5)
    options = {"end": "2013-02-05", "by": "sched_dep"}
    pd.testing.assert_frame_equal(model.forecast(**options), whole.forecast(**options), rtol=0.01)
    with pytest.raises(ValueError, match="already holds"):
        model.update(days(1, 10))


def test_unobserved_cells_and_exposures_stay_with_their_bins():
    def options(first):
        bins = pd.date_range(f"2013-01-{first:02}", "2013-01-20")
        return {
            "unobserved": pd.DataFrame({"carrier": ["UA"], "sched_dep": bins[-2:-1]}),
            "exposure": {"sched_dep": pd.Series(1.0 + (bins.day == 15), bins)},
        }

    model = fit(days(11, 20), **options(11)).update(days(8, 10))
    whole = fit(days(8, 20), **options(8))
    np.testing.assert_allclose(model.factors[2], whole.factors[2], rtol=1e-3)
    assert len(model.score(days(19, 19)).query("carrier == 'UA'")) == 0


def test_across_a_gap_they_need_late_and_from_far_off_a_start():
    model = fit(days(11, 20))
    with pytest.raises(ValueError, match=r"bins from that of 2013-01-11.*late=True"):
        model.update(days(1, 5))
    updated = model.update(days(1, 5), late=True).update(days(6, 10), late=True)
    np.testing.assert_allclose(updated.factors[2], fit(days(1, 20)).factors[2], rtol=1e-5)

    old = days(1, 1).assign(sched_dep=lambda day: day.sched_dep - pd.Timedelta(days=366))
    with pytest.raises(ValueError, match=r'long before the model.*start="2012-01-01"'):
        model.update(old, late=True)
    assert model.update(old, late=True, start="2012-01-01").shape[2] == 386


@pytest.mark.parametrize("step", [1, -1])
def test_a_model_of_either_zeek_log_takes_the_other(step):
    cases = Path(__file__).parents[1] / "cases"
    first, other = [cases / "zeek-tsv.log", cases / "zeek-iso.log"][::step]
    model = ptf.fit(ptf.read(first, ["id.orig_h", "ts:hour"]), 1).update(other)
    assert model.labels[1].hour.tolist() == [10, 11]
    np.testing.assert_allclose(model.factors[1][:, 0] * model.weights, [2, 1])
