"""New events are read by the rules of a model's own, but a small batch is given more credit."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

pytestmark = pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")


def log(names, times):
    return pd.DataFrame({"who": np.resize(names, len(times)), "time": times})


HOURS = pd.date_range("2024-03-01", "2024-03-03 23:00", freq="h")


@pytest.mark.parametrize("unit", ["hour", "hour_of_day"])
@pytest.mark.parametrize("midnight", [pd.Timestamp("2024-03-04"), "2024-03-04"])
def test_a_few_events_at_midnight_are_scored_and_learnt(unit, midnight):
    model = ptf.fit(log(["al", "bo"], HOURS), 1, modes=["who", f"time:{unit}"])
    batch = log(["al"], [midnight] * 3)
    assert model.score(batch)["observed"].sum() == 3
    assert model.update(batch).shape[0] == 2
    assert model.predict(log(["al"], ["2024-03-02"]))[0] > 0


def test_a_days_log_of_plain_dates_is_not_put_into_one_hour():
    model = ptf.fit(log(["al", "bo"], HOURS), 1, modes=["who", "time:hour"])
    with pytest.raises(ptf.InvalidDataError, match=r"tells only the day.*full times"):
        model.score(log(["al"], ["2024-03-04"] * 500))


@pytest.mark.parametrize(
    ("stored", "given"), [("Ann\u00a0Lee", "Ann Lee"), ("Ann Lee", "Ann\u00a0Lee")]
)
def test_a_label_is_found_in_a_spelling_that_looks_the_same(stored, given):
    model = ptf.fit(log([stored, "bo"], HOURS), 1, modes=["who", "time:day"])
    assert model.labels[0].tolist() == [stored, "bo"]
    assert model.predict(log([given], ["2024-03-02"])) == pytest.approx([12], rel=1e-3)
    later = log([given, stored], HOURS[:24] + pd.Timedelta(days=3))
    assert model.update(later).labels[0].tolist() == [stored, "bo"]


def test_a_model_that_holds_both_spellings_finds_each():
    labels = [["Ann Lee", "Ann\u00a0Lee"], ["x"]]
    model = ptf.fit(ptf.SparseTensor([[0, 0], [1, 0]], [2, 6], (2, 1), labels, ["who", "what"]), 1)
    cells = pd.DataFrame({"who": labels[0], "what": "x"})
    assert model.predict(cells) == pytest.approx([2, 6], rel=1e-3)
