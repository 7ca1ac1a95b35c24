"""New events row by row."""

import warnings

import pandas as pd

import poissontf as ptf
import sparse_io
from poissontf._events import count_new_events, event_rows
from poissontf._models import state_of


def read_again(state, events, **bounds):
    with warnings.catch_warnings(action="ignore"):
        source = count_new_events(state, events, **bounds).source
    return event_rows(state, source)


def test_rows_have_the_models_labels_and_exact_times(tmp_path):
    past = pd.DataFrame({"host": ["a", "b", None], "port": [80, 443, 80], "t": "2024-01-01 12:00"})
    modes = ["host", "port", "t:day"]
    state = state_of(ptf.fit(past, 1, modes=modes, missing="keep", tz="Asia/Tokyo"))
    log = tmp_path / "log.csv"
    log.write_text(
        "Title\nt,port,host\n2024-01-02 03:04,80,new\n2024-01-02 05:06,22,\n2024-01-09,80,a\n"
    )
    (rows,) = read_again(state, log, end="2024-01-03")
    assert rows["host"].fillna("none").tolist() == ["new", "none"]
    assert rows["port"].tolist() == [80, 22]
    assert rows["t"].tolist() == [
        pd.Timestamp(f"2024-01-02 {time}", tz="Asia/Tokyo") for time in ("03:04", "05:06")
    ]
    assert not list(read_again(state, log, start="2025"))
    assert not list(read_again(state, sparse_io.from_events(past, modes, missing="keep")))
