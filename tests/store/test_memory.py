"""The counts that a model keeps: their bound, their file, and doing without them."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import main
from poissontf._data import memory
from poissontf._models import state_of

HERE = Path(__file__).parents[1] / "models"
FLIGHTS = ptf.datasets.departures()
DAY = FLIGHTS.sched_dep.dt.day_of_year
MODES = ["carrier", "dest", "sched_dep:day"]


def memory_of(model):
    return state_of(model).training.memory


def test_the_oldest_bins_are_dropped_whole(monkeypatch):
    monkeypatch.setattr(memory, "MOST_CELLS", 1000)
    model = ptf.fit(FLIGHTS[DAY <= 20], 4, modes=MODES).update(FLIGHTS[DAY == 21])
    sizes = (
        FLIGHTS[DAY <= 21]
        .groupby(DAY)
        .apply(lambda day: day.groupby(MODES[:2], observed=True).ngroups)
    )
    kept = memory_of(model)
    assert (
        sizes.iloc[kept.first :].sum()
        == kept.values.size
        <= 1000
        < sizes.iloc[kept.first - 1 :].sum()
    )
    assert kept.values.sum() == DAY.between(kept.first + 1, 21).sum()
    days = model.score(FLIGHTS[DAY <= 21], by=["carrier", "sched_dep"])
    assert np.abs(days.observed - days.expected).sum() < 0.06 * days.observed.sum()


@pytest.mark.parametrize("time", ["sched_dep:day", "sched_dep:day_of_week"])
def test_a_file_can_do_without_it(tmp_path, time):
    model = ptf.fit(FLIGHTS[DAY <= 31], 8, modes=["carrier", "dest", time])
    model.save(tmp_path / "m.ptf", memory=False)
    assert not [name for name in zipfile.ZipFile(tmp_path / "m.ptf").namelist() if "memory" in name]
    bare, week = ptf.load(tmp_path / "m.ptf"), FLIGHTS[DAY.between(32, 38)]
    assert (memory_of(bare), memory_of(model).values.sum()) == (None, (DAY <= 31).sum())
    assert bare.log_likelihood(week) < model.log_likelihood(week)
    bands = bare.forecast(end="2013-02-08", by="carrier")
    came = (
        week.groupby(["carrier", week.sched_dep.dt.normalize()], observed=True).size().rename("n")
    )
    bands = bands.join(came, on=["carrier", "sched_dep"]).dropna()
    daily_means = (FLIGHTS[DAY <= 31].carrier.value_counts() / 31).reindex(bands.carrier).to_numpy()
    assert np.abs(bands.n - bands.expected).sum() < np.abs(bands.n - daily_means).sum()
    assert bands.n.between(bands.low, bands.high).mean() > 0.85
    assert memory_of(bare.update(week)).values.sum() == len(week)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda arrays: arrays["memory_cells"].__imul__(1000), "memory lies outside its shape"),
        (lambda arrays: arrays.update(memory_counts=np.ones(3)), "disagree with their counts"),
        (lambda arrays: arrays.update(recorded=np.ones(3)), "disagrees with its bins"),
    ],
)
def test_a_damaged_memory_is_refused(tmp_path, change, message):
    path = tmp_path / "m.ptf"
    ptf.fit(FLIGHTS[DAY <= 7], 1, modes=MODES).update(FLIGHTS[DAY == 8]).save(path)
    with np.load(path) as members:
        arrays = dict(members)
    document = arrays.pop("model.json")
    change(arrays)
    with path.open("wb") as file:
        np.savez(file, **arrays)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("model.json", document)
    with pytest.raises(ValueError, match=message):
        ptf.load(path)


def test_a_file_of_version_1_forecasts_from_what_it_holds():
    model = ptf.load(HERE / "updated_v1.ptf")
    cells = model.forecast()
    assert len(cells) == 6
    np.testing.assert_allclose(cells.expected, 6 * (1 + (cells.a == "b")), rtol=0.02)


@pytest.mark.parametrize("name", ["updated_v2.ptf", "updated_v2.pickle"])
def test_a_model_of_version_2_opens_whole(name):
    """These files stand for those that users keep, so they are never written again.

    Ann wrote to Bob 6 times a day and Bob to Cy 3 times, from 1 to 18 January 2024. The 15th was
    skipped, the 17th was closed, and the 18th had the exposure 2 and twice the events.
    """
    path = HERE / name
    model = ptf.load(path) if path.suffix == ".ptf" else pickle.loads(path.read_bytes())
    training = state_of(model).training
    assert training.recorded.tolist() == [1] * 14 + [0, 1, 1, 1]
    assert training.scales.tolist() == [1] * 16 + [0, 2]
    assert training.bin_weights.tolist() == [0.5] * 14 + [1] * 4
    assert (training.memory.first, training.memory.values.sum()) == (0, 9 * 17)
    cells = model.forecast(top=2)
    assert cells.iloc[:, :3].values.tolist() == [
        ["ann", "bob", pd.Timestamp("2024-01-19")],
        ["bob", "cy", pd.Timestamp("2024-01-19")],
    ]
    np.testing.assert_allclose(cells.expected, [6, 3], rtol=0.05)


@pytest.mark.parametrize("command", ["report m.ptf -o out.html", "convert m.ptf out.csv"])
def test_pages_and_exports_are_the_same_without_it(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    model, outputs = ptf.fit(FLIGHTS[DAY <= 14], 2, modes=MODES), set()
    for has_memory in True, False:
        model.save("m.ptf", memory=has_memory)
        assert main(command.split()) == 0
        outputs.add(Path(command.split()[-1]).read_bytes())
    assert len(outputs) == 1
