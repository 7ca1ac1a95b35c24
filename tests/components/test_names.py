"""Names are kept, shown everywhere, and stay text."""

import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

import poissontf as ptf

NAMES = "=1+1", None, r"<i>$\x$"
SHOWN = [NAMES[0], "1", NAMES[2]]


@pytest.fixture(scope="module")
def flights():
    return ptf.datasets.departures()[:4000]


@pytest.fixture(scope="module")
def named(flights):
    modes = ["carrier", "dest", "sched_dep:day"]
    return ptf.fit(flights, 3, modes=modes, search=0).with_names(NAMES)


def test_a_dict_changes_some_names_of_a_new_model(model):
    named = model.with_names({2: "c"}).with_names({np.int64(0): "a", "c": "z"})
    assert (model.names, named.names) == ((None, None, None), ("a", None, "z"))
    pd.testing.assert_frame_equal(named.with_names({"a": None, 2: None}).top(), model.top())
    assert ptf.fit_cp(np.ones((2, 2, 2)), 1).with_names(["all"]).factor(0).columns[0] == "all"


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("abc", "as a list"),
        ({"a", "b", "c"}, "as a list"),
        (["a", "b"], "rank 3"),
        (["a", "b", "a"], "Two components"),
        ({0: "1"}, "Two components"),
        (["a", " ", "c"], "blank"),
        ([1, 2, 3], "text"),
        ({3: "a"}, "0 to 2"),
        ({-1: "a"}, "0 to 2"),
    ],
)
def test_bad_names(model, names, cause):
    with pytest.raises(ValueError, match=cause):
        model.with_names(names)


def test_files_and_pickles_keep_them(named, tmp_path):
    named.save(tmp_path / "m.ptf", memory=False)
    assert ptf.load(tmp_path / "m.ptf").names == pickle.loads(pickle.dumps(named)).names == NAMES


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning", "ignore::poissontf.DataWarning")
def test_an_update_keeps_them(named, flights):
    later = flights.assign(sched_dep=flights["sched_dep"] + pd.Timedelta("7D"))
    assert named.update(later).names == NAMES


def test_tables_show_them(named, flights, tmp_path):
    for table in named.factor("dest"), named.membership("dest"), named.transform(flights):
        assert table.columns.tolist() == SHOWN
    named.export(tmp_path / "m.parquet")
    for table in named.top(), pd.read_parquet(tmp_path / "m.parquet"):
        assert table["component"].unique().tolist() == SHOWN
    pytest.importorskip("xarray")
    assert named.to_xarray()["weights"].sel(component=NAMES[2]) == named.weights[2]


def test_they_stay_text_in_spreadsheets_and_pages(named, tmp_path):
    for name in "m.xlsx", "m.csv":
        named.export(tmp_path / name)
    cell = openpyxl.load_workbook(tmp_path / "m.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert pd.read_csv(tmp_path / "m.csv")["component"][0] == "'=1+1"
    named.report(tmp_path / "m.html")
    for page in (tmp_path / "m.html").read_text("utf-8"), named._repr_html_():
        assert (r"&lt;i&gt;$\x$ (component 2)" in page, "<i>" in page) == (True, False)


def test_they_stay_text_in_plots(named, flights):
    profile = named.profile(flights, "origin")
    components, shares = named.plot(NAMES[2]), named.plot([NAMES[2], 1], profile=profile)
    assert components.axes[0].get_ylabel().startswith(NAMES[2])
    assert [axes.get_title("left") for axes in shares.axes] == [NAMES[2], "Component 1"]
    for figure in components, shares:
        figure.savefig(io.BytesIO())  # As a formula, the name would be an error.
