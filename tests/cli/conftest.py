from typing import NamedTuple

import pytest

from poissontf._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command line in this process, in a folder that holds `mail.csv`."""
    monkeypatch.chdir(tmp_path)
    rows = ["ann,bob,2024-01-01,6", "ann,cy,2024-01-01,2", "dee,eve,2024-01-03,4"]
    (tmp_path / "mail.csv").write_text("\n".join(["sender,receiver,time,n", *rows, ""]))

    def run(line):
        return Outcome(main(line.split()), *capsys.readouterr())

    return run
