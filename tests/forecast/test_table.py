"""The table that `forecast` returns, and its agreement with scores."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import poissontf as ptf
from poissontf._forecast import Predictor, table
from poissontf._models import state_of

FLIGHTS = ptf.datasets.departures()
JANUARY = FLIGHTS[FLIGHTS.sched_dep < "2013-02-01"]
MODES = ["carrier", "sched_dep:day", "dest"]
DAYS = {"start": "2013-02-01", "end": "2013-02-04"}


@pytest.fixture(scope="module")
def model():
    return ptf.fit(
        JANUARY, 4, modes=MODES, unobserved=pd.DataFrame({"carrier": ["UA"], "dest": ["SFO"]})
    )


@pytest.fixture(scope="module")
def everything(model):
    return model.forecast(**DAYS, by=["carrier", "dest"])


def test_a_row_has_its_labels_and_a_band_about_its_mean(model, everything):
    assert list(everything) == ["carrier", "sched_dep", "dest", "expected", "low", "high"]
    assert len(everything) == 3 * model.shape[0] * model.shape[2]
    assert everything.eval("0 <= low <= expected <= high").all()
    assert (
        everything.query("expected == 0")[["carrier", "dest"]].values.tolist()
        == [["UA", "SFO"]] * 3
    )
    narrow = model.forecast(**DAYS, by=["carrier", "dest"], level=0.5)
    assert (narrow.high - narrow.low).sum() < (everything.high - everything.low).sum() / 2
    assert list(model.forecast(by="sched_dep", level=None)) == ["sched_dep", "expected"]


@pytest.mark.parametrize("by", [["carrier"], ["dest"], []])
def test_totals_are_the_cells_sums_and_those_of_new_labels(model, everything, by):
    totals = model.forecast(**DAYS, by=by).set_index([*by, "sched_dep"]).expected.sort_index()
    sums = everything.groupby([*by, "sched_dep"]).expected.sum()
    assert (totals >= sums * (1 - 1e-9)).all()
    assert totals.sum() == pytest.approx(sums.sum(), rel=2e-3)


def test_cells_keep_their_order_bin_after_bin(model, everything):
    cells = pd.DataFrame({"Dest": ["ORD", "ATL", "ORD"], "carrier": ["UA", "DL", "UA"], "x": 0})
    given = cells.copy()
    found = model.forecast(**DAYS, cells=cells)
    assert found.dest.tolist() == ["ORD", "ATL", "ORD"] * 3
    assert found.sched_dep.dt.day.tolist() == [1] * 3 + [2] * 3 + [3] * 3
    wanted = found.iloc[:, :3].merge(everything, how="left")
    np.testing.assert_allclose(found.iloc[:, 3:], wanted.iloc[:, 3:])
    pd.testing.assert_frame_equal(cells, given)
    assert model.forecast(cells=cells[:0]).empty


@pytest.mark.parametrize("listed", [1 << 20, 1])
@pytest.mark.parametrize("carriers", [None, ["DL", "UA"]])
def test_the_likeliest_are_the_largest(model, everything, monkeypatch, listed, carriers):
    monkeypatch.setattr(table, "_LISTED_CELLS", listed)
    cells = carriers and pd.DataFrame({"carrier": carriers})
    keys = ["sched_dep", "carrier"] if carriers else ["sched_dep"]
    wanted = everything[everything.carrier.isin(carriers or everything.carrier)]
    wanted = wanted.sort_values([*keys, "expected"], ascending=[True] * len(keys) + [False])
    found = model.forecast(**DAYS, cells=cells, top=7)
    np.testing.assert_allclose(found.expected, wanted.groupby(keys).head(7).expected)
    assert len(model.forecast()) == 100


def test_the_likeliest_of_very_many_cells_are_found_without_listing_them():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.integers(0, 5000, (10_000, 3)), columns=list("abc"))
    events = pd.concat([noise, pd.DataFrame([[1, 2, 3]] * 1000, columns=list("abc"))])
    events["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 10, 11_000), "D")
    model = ptf.fit(events, 1, modes=[*"abc", "t:day"])
    assert model.forecast(top=3).iloc[0].tolist()[:3] == [1, 2, 3]
    with pytest.raises(ValueError, match=r"would have [0-9,]+ rows.*top="):
        model.forecast(by=list("abc"))


def test_scores_and_the_likelihood_have_the_same_means(model, everything):
    events = FLIGHTS[FLIGHTS.sched_dep.between(*DAYS.values())]
    scores = model.score(events).merge(everything, "right", on=list(everything)[:3])
    is_listed = scores.observed.notna()
    np.testing.assert_allclose(scores.expected_x[is_listed], scores.expected_y[is_listed])
    assert scores.expected_y[~is_listed].max() < 1
    unlisted = model.forecast(**DAYS, by=[]).expected.sum() - scores.expected_x.sum()
    listed = stats.poisson.logpmf(scores.observed[is_listed], scores.expected_x[is_listed]).sum()
    assert model.log_likelihood(events) == pytest.approx(listed - unlisted)


def test_a_forecast_does_not_depend_on_earlier_calls(model, tmp_path):
    model.score(JANUARY[-5000:])
    model.save(tmp_path / "m.ptf")
    for options in {"by": "dest"}, {"start": "2013-01-31"}:
        fresh = ptf.load(tmp_path / "m.ptf").forecast(**options)
        pd.testing.assert_frame_equal(model.forecast(**options), fresh, check_exact=True)


def test_what_was_learnt_goes_with_its_model():
    model = ptf.fit(JANUARY, 1, modes=MODES)
    model.forecast()
    predictor = weakref.ref(Predictor.of(state_of(model)))
    del model
    gc.collect()
    assert predictor() is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "destt"}, "Did you mean 'dest'"),
        ({"level": 90}, "between 0 and 1"),
        ({"top": 0}, "top must be"),
        ({"start": "2013-02-02", "end": "2013-02-01"}, "start must be before end"),
        ({"start": "2/1/2013"}, "year first"),
        ({"cells": [[0, 0]]}, "must be a table"),
        ({"cells": pd.DataFrame({"x": [1]})}, "named after the modes"),
        ({"cells": pd.DataFrame({"carrier": ["UA"]})}, "no column 'dest'.*top="),
        (
            {"cells": pd.DataFrame({"carrier": [None], "dest": "SFO"})},
            "'carrier' of cells is empty",
        ),
        ({"cells": JANUARY[:1], "top": 3}, "it has all"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.forecast(**options)


def test_a_model_without_times_has_no_forecast():
    model = ptf.fit(JANUARY, 1, modes=["carrier", "dest"])
    with pytest.raises(ValueError, match="needs a model with a mode of times"):
        model.forecast()
    with pytest.raises(ValueError, match="closed applies to a model with a mode of times"):
        model.score(FLIGHTS, closed="2013-02-01")


def test_the_plot_shows_history_forecast_and_band(model):
    forecast = model.forecast(**DAYS, by="carrier")
    first, _ = model.plot(forecast=forecast, top=2).axes
    largest = forecast.groupby("carrier").expected.sum().idxmax()
    flown = JANUARY.query("carrier == @largest and not (carrier == 'UA' and dest == 'SFO')")
    observed, expected = (line.get_ydata() for line in first.lines)
    np.testing.assert_array_equal(observed, flown.groupby(flown.sched_dep.dt.day).size())
    np.testing.assert_array_equal(expected, forecast.expected[forecast.carrier == largest])
    assert (first.get_title("left"), len(first.collections)) == (f"carrier {largest}", 1)
    with pytest.raises(ValueError, match="a table from this model's forecast"):
        model.plot(forecast=True)
