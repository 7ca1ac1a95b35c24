"""`--group`, `--smooth`, `--prior`, `--fixed` and `--bootstrap`."""

from pathlib import Path

import numpy as np
import pytest

import poissontf as ptf
from benchmarks.components.papers import MODES, planted_papers

READ = "papers.csv --modes author word year"


@pytest.fixture
def events(run):
    events = planted_papers(np.random.default_rng(0), 200, 30).events
    events.to_csv("papers.csv", index=False)
    return events


@pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")
def test_the_flags_give_the_librarys_model(run, events):
    flags = "--group paper --smooth year=2 --prior 0.1 --min-count 19"
    assert run(f"fit {READ} --rank 2 {flags} -o m.ptf")[0] == 0
    options = {"group": "paper", "smooth": {"year": 2}, "prior": 0.1, "min_count": 19}
    expected = ptf.fit(events, 2, modes=MODES, **options)
    assert ptf.load("m.ptf").info.objective == pytest.approx(expected.info.objective, rel=1e-6)

    assert run("report m.ptf papers.csv --bootstrap 3 -o m.html")[0] == 0
    assert "from 3 fits" in Path("m.html").read_text()
    assert run(f"fit {READ} --rank 2 --init m.ptf --fixed word --min-count 19 -o n.ptf")[0] == 0
    assert np.array_equal(ptf.load("n.ptf").factors[1], ptf.load("m.ptf").factors[1])
    assert "Rank 3" in run(f"rank {READ} --group paper --smooth 0 --ranks 2-5")[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--group year", "is a mode"),
        ("--smooth 2 --smooth year=1", "one value"),
        ("--smooth wide", "--smooth"),
        ("--fixed word", "--init"),
        ("--prior 1 --loss ls", "Poisson CP"),
    ],
)
def test_bad_flags(run, events, flags, message):
    status, _, err = run(f"fit {READ} --rank 2 {flags}")
    assert status != 0
    assert message in err
