import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from benchmarks.watch import FIRST_DAY, traffic
from poissontf._cli import main

MODES = ["--modes", "src", "dst", "time:day"]
N_HISTORY = 14


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        return list(map(json.loads, self.out.splitlines()))


class Job:
    """Runs commands on the folders `state` and `logs`. Days are numbered from `FIRST_DAY`."""

    today = N_HISTORY

    def __init__(self, capsys):
        self._capsys = capsys

    def command(self, *words):
        return Outcome(main(list(words)), *self._capsys.readouterr())

    def write(self, name, *frames):
        pd.concat(frames).to_csv(Path("logs", name), index=False)

    def watch(self, day, *flags):
        """The run in the night after a day. The small budget keeps false alarms out."""
        now = str(FIRST_DAY + pd.Timedelta(days=day + 1, hours=2))
        words = "watch", "state", "logs", "--now", now, "--json", "--budget", "0.02"
        return self.command(*words, *flags)

    def incidents(self):
        return self.command("incidents", "state", "--all", "--json").records[0]["incidents"]

    def learnt(self):
        """The events in the model."""
        return self.command("show", "state", "--json").records[0]["total"]


@pytest.fixture
def new_job(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir(exist_ok=True)
    return Job(capsys)


@pytest.fixture(scope="session")
def fitted_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    pd.concat(map(traffic, range(N_HISTORY))).to_csv(folder / "history.csv", index=False)
    now = str(FIRST_DAY + pd.Timedelta(days=N_HISTORY))
    paths = str(folder / "state"), str(folder / "history.csv")
    assert main(["watch", *paths, "--now", now, "--rank", "4", "--no-progress", *MODES]) == 0
    return folder


@pytest.fixture
def job(fitted_folder, new_job):
    """A job that has fitted the days before its `today`, from a file that is gone."""
    shutil.copytree(fitted_folder / "state", "state")
    return new_job
