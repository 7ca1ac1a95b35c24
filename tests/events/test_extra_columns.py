"""Events on a model's labels, with further columns."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._events import count_with_columns
from poissontf._models import state_of


@pytest.fixture(scope="module")
def log():
    rng, n = np.random.default_rng(0), 400
    return pd.DataFrame(
        {
            "host": rng.choice(list("abc"), n),
            "port": rng.choice([22, 80], n),
            "t": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 2000, n), "h"),
            "dc:visit": rng.integers(0, 30, n),
            "age": rng.integers(0, 50, n),
            "born": rng.choice(["1990-05-06", "2030-07-08"], n),
        }
    )


def totals(counted, *columns):
    return pd.Series(counted.values).groupby(list(columns)).sum().to_dict()


@pytest.mark.parametrize("form", ["table", "path", "tensor"])
def test_counts_are_those_of_pandas(log, form, tmp_path):
    modes = ["host", "port", "t:day_of_week"]
    state = state_of(ptf.fit(log[log["host"] != "b"], 1, modes=modes))
    log.to_csv(tmp_path / "log.csv", index=False)
    tensor = ptf.from_events(log, ["age:10", *modes[::-1], "dc:visit"])
    events = {"table": log, "path": tmp_path / "log.csv", "tensor": tensor}[form]
    counted = count_with_columns(state, events, ["dc:visit", "age:10", "port"])
    visits, ages, ports = (i[c] for i, c in zip(counted.labels, counted.codes.T, strict=True))
    hosts = log["host"].map({"a": 0, "b": -1, "c": 1})
    truth = log.groupby([hosts, log["t"].dt.day_of_week, "dc:visit", log["age"] // 10 * 10, "port"])
    found = totals(counted, counted.coords[:, 0], counted.coords[:, 2], visits, ages, ports)
    assert found == truth.size().to_dict()


def test_the_models_times_in_other_bins(log):
    state = state_of(ptf.fit(log[log["t"] < "2024-02"], 1, modes=["host", "t:day"]))
    counted = count_with_columns(state, log, ["T:month"])
    (months,) = counted.labels
    assert months.name == "t"
    days = (log["t"].dt.day - 1).where(log["t"] < "2024-02", -1)
    truth = log.groupby([days, log["t"].dt.month]).size().to_dict()
    assert totals(counted, counted.coords[:, 1], months.month[counted.codes[:, 0]]) == truth


def test_the_fits_start_bounds_its_own_times_only(log):
    with pytest.warns(ptf.DataWarning):
        model = ptf.fit(log, 1, modes=["host", "t:hour_of_day"], start="2024-02")
    with pytest.warns(ptf.DataWarning):
        counted = count_with_columns(state_of(model), log, ["born:year"])
    assert counted.values.sum() == (log["t"] >= "2024-02").sum()


def test_empty_fields_and_absent_columns(log):
    state = state_of(ptf.fit(log, 1, modes=["host", "port"]))
    counted = count_with_columns(state, log.assign(age=log["age"].where(log["age"] > 9)), ["age"])
    is_missing = counted.labels[0].isna()[counted.codes[:, 0]]
    assert counted.values[is_missing].sum() == (log["age"] <= 9).sum()
    with pytest.raises(ValueError, match="venue"):
        count_with_columns(state, log, ["venue"])
    with pytest.raises(ValueError, match="no mode 'age'"):
        count_with_columns(state, ptf.from_events(log, ["host", "port"]), ["age"])
