import io
import logging
import math
import sys
import threading

import numpy as np
import pytest

import poissontf as ptf
from poissontf import _progress as progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Broken(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def at(kkt):
    return ptf.FitInfo("auto", False, None, 7, 12.5, kkt, 0.5)


@pytest.mark.parametrize(
    ("setting", "stream", "shown"),
    [
        (None, Terminal, "bar"),
        (True, Terminal, "bar"),
        (False, Terminal, None),
        (None, io.StringIO, None),
        (True, io.StringIO, "lines"),
        (False, io.StringIO, None),
    ],
)
def test_what_is_shown_where(monkeypatch, setting, stream, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    threads = threading.active_count()
    ptf.fit(np.eye(3), 2, progress=setting)
    text = sys.stderr.getvalue()
    assert ("sweep" in text, "\r" in text) == (shown is not None, shown == "bar")
    assert shown or not text
    assert not sys.stdout.getvalue()
    assert threading.active_count() <= threads


def test_lines_are_throttled_but_compiling_is_said_once(monkeypatch, capsys):
    with progress.reporter(True, 1e-4) as report:
        monkeypatch.setattr(progress, "monotonic", lambda: 0.0)
        report("compiling", at(math.nan))
        report("compiling", at(math.nan))
        for tick in range(2500):
            monkeypatch.setattr(progress, "monotonic", lambda tick=tick: tick / 100)
            report(f"stage {tick}", at(0.1))
    first, *lines = capsys.readouterr().err.splitlines()
    assert first.startswith("compiling")
    assert "nan" not in first
    assert [line.partition(":")[0] for line in lines] == ["stage 0", "stage 1000", "stage 2000"]


def test_the_bar_fills_on_a_log_scale(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_BAR_SECONDS", 0)
    with progress.reporter(None, 1e-4) as report:
        for kkt in (math.nan, math.inf, 1.0, 1.01e-2, 0.0):
            report("descent", at(kkt))
    bars = [frame.split("|")[1] for frame in sys.stderr.getvalue().split("\r") if "sweep" in frame]
    assert [len(bar.rstrip()) for bar in bars] == [0, 0, 0, 6, 12]


@pytest.mark.parametrize("stream", [None, Broken()])
def test_a_lost_log_does_not_cost_the_fit(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    assert ptf.fit(np.eye(3), 1, progress=True).info.converged


def test_a_notebook_gets_a_bar_once_a_fit_takes_a_while(monkeypatch):
    notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})
    monkeypatch.setattr(sys, "stderr", notebook())
    monkeypatch.setattr(progress, "monotonic", lambda: 0.0)
    with progress.reporter(None, 1e-4) as report:
        report("descent", at(0.1))
        assert not sys.stderr.getvalue()
        monkeypatch.setattr(progress, "monotonic", lambda: 2.0)
        report("descent", at(0.1))
    assert "descent: sweep 7" in sys.stderr.getvalue()


def test_a_fit_logs_its_stages_and_sets_no_handler(caplog):
    ptf.fit(np.eye(3), 2)
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "poissontf"):
        model = ptf.fit(np.eye(3) + 1, 2, tol=1e-10)
    first, *sweeps, last = caplog.records
    assert first.getMessage() == "fitting (mode0: 3 x mode1: 3), 9 nonzeros, at rank 2 by auto"
    assert {record.levelname for record in sweeps} == {"INFO", "DEBUG"}
    assert repr(model) in last.getMessage()
    assert not logging.getLogger("poissontf").handlers
