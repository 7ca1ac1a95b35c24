"""Each call gives for a stream, which can be read only once, what it gives for the DataFrame."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import poissontf as ptf

rng = np.random.default_rng(0)
EVENTS = pd.DataFrame(
    {
        "src": rng.choice(list("abc"), 3000),
        "dst": rng.choice(list("xyz"), 3000),
        "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 30 * 24, 3000), "h"),
    }
)
PAST = EVENTS[EVENTS["time"] < "2024-01-29"]
SURGE = pd.DataFrame({"src": ["a"] * 200, "dst": "x", "time": pd.Timestamp("2024-01-30 10:00")})
NEW = pd.concat([EVENTS.drop(PAST.index), SURGE], ignore_index=True)
MODES = ["src", "dst", "time:day"]


def reader(df):
    return pa.Table.from_pandas(df, preserve_index=False).to_reader(500)


def relation(df):
    """DuckDB cannot run this one twice."""
    return duckdb.from_arrow(reader(df))


@pytest.fixture(params=[reader, relation])
def stream(request):
    return request.param


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
@pytest.mark.parametrize("time", ["time:day", "time:day_of_week"])
def test_fit_and_what_follows(stream, time, tmp_path):
    results = []
    for given in pd.DataFrame.copy, stream:
        model = ptf.fit(given(PAST), 1, modes=["src", "dst", time])
        model.report(tmp_path / "page.html", events=given(NEW))
        alerts = model.alerts(given(NEW))
        assert alerts["first"].notna().any()
        updated = model.update(given(NEW))
        tables = [model.forecast(), model.score(given(NEW)), alerts, updated.forecast()]
        results.append((tables, (tmp_path / "page.html").read_text().count("2024-01-30")))
    for expected, table in zip(results[0][0], results[1][0], strict=True):
        pd.testing.assert_frame_equal(table, expected)
    assert results[0][1] == results[1][1] > 0


def test_calls_without_a_model(stream):
    found = (ptf.find_anomalies(df, 1, modes=MODES) for df in (stream(PAST), PAST))
    pd.testing.assert_frame_equal(*found)
    chosen, expected = (ptf.select_rank(df, [1, 2], modes=MODES) for df in (stream(PAST), PAST))
    pd.testing.assert_frame_equal(chosen.table, expected.table)
    with pytest.raises(ptf.InvalidDataError, match="name the columns"):
        ptf.fit(stream(PAST), 1)


def test_a_used_stream_is_not_taken_for_silence():
    model, new = ptf.fit(PAST, 1, modes=MODES), reader(NEW)
    model.score(new)
    with pytest.raises(ptf.InvalidDataError, match="only once"):
        model.alerts(new, start="2024-01-29", end="2024-01-31")
