"""The report and the plots as a paper needs them."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf import _report
from poissontf._models import state_of
from poissontf._report.words import probability


@pytest.fixture(scope="module")
def papers():
    rng, n = np.random.default_rng(0), 3000
    topic = rng.integers(0, 2, n)
    own = np.where(topic, "graph", "volume")
    columns = {
        "author": rng.integers(0, 5, n) + 5 * topic,
        "word": np.where(rng.random(n) < 0.55, "data", own),
        "year": rng.integers(2015, 2021, n),
        "venue": rng.choice(["vis", "cga", "<b>"], n, p=[0.6, 0.3, 0.1]),
    }
    return pd.DataFrame(columns)


@pytest.fixture
def page_of(tmp_path):
    def page_of(model, *events):
        model.report(tmp_path / "page.html", *events)
        return (tmp_path / "page.html").read_text("utf-8")

    return page_of


def facts(page):
    found = re.findall("<dt>(.*?)</dt><dd><bdi>(.*?)</bdi>", page)
    return {name: html.unescape(text) for name, text in found}


def test_the_page_has_the_data_the_options_and_the_version(papers, page_of, tmp_path):
    options = {"where": "venue != '<b>'", "min_count": {"author": 2}, "seed": 7, "search": 0}
    ptf.fit(papers, 2, modes=["author", "word", "year"], **options).save(tmp_path / "m.ptf")
    page = page_of(ptf.load(tmp_path / "m.ptf"))
    expected = {
        "Modes": "author (10) x word (3) x year (6)",
        "Events": f"{(papers['venue'] != '<b>').sum():,}",
        "Time span": "2015 to 2020",
        "where": "venue != '<b>'",
        "min_count": "author: 2",
        "seed": "7",
        "search": "0",
        "Fitted with": f"poissontf {ptf.__version__}",
    }
    assert expected.items() <= facts(page).items()
    assert "<b>" not in page


def test_an_old_file_is_not_given_todays_version(page_of, tmp_path):
    ptf.load(Path(__file__).parents[1] / "models/poisson_v1.ptf").save(tmp_path / "m.ptf")
    assert "not on record" in facts(page_of(ptf.load(tmp_path / "m.ptf")))["Fitted with"]


def test_bars_go_by_relevance_and_show_shares(papers, page_of):
    model = ptf.fit(papers, 2, modes=["author", "word"])
    assert set(model.factor("word").idxmax()) == {"data"}
    bars = re.findall(r"<bdi>([a-z]+)</bdi><span>(\d+)%", page_of(model))
    assert [word == "data" for word, _ in bars] == [False, True, False, True]
    assert int(bars[1][1]) == round(100 * model.factor("word").loc["data", 0])
    assert model.plot().axes[1].get_yticklabels()[0].get_text() == bars[0][0]


def test_years_are_written_as_years(papers, page_of):
    model = ptf.fit(papers, 2, modes=["author", "word", "year:year"])
    page = page_of(model, papers)
    assert (facts(page)["Time span"], "-01-01" in page) == ("2015 to 2020", False)


def test_new_years_days_are_not_taken_for_years(model):
    days = pd.to_datetime(["2023-01-01", "2024-01-01"])
    table = pd.DataFrame({"day": days, "expected": 1, "low": 0, "high": 2})
    assert _report.forecast_columns(table, state_of(model))[0].cells[0] == "2023-01-01"


@pytest.mark.parametrize("name", ["pub_year", "published"])
def test_integer_years_are_a_line_in_order(make_model, name):
    shares = np.array([[1.0], [2], [3], [4]])
    model = make_model([shares, np.ones((1, 1))], **{name: [2020, 2018, 2021, 2017]}, who=["a"])
    figure = model.plot()
    figure.draw_without_rendering()
    (line,) = figure.axes[0].lines
    assert line.get_xdata().tolist() == [2017, 2018, 2019, 2020, 2021]
    assert line.get_ydata() == pytest.approx([0.4, 0.2, 0, 0.1, 0.3])
    assert all(re.fullmatch(r"20\d\d", t.get_text()) for t in figure.axes[0].get_xticklabels())


def test_a_tiny_probability_is_only_called_tiny():
    assert [probability(x) for x in (-6266, np.log(2e-9))] == ["<1e-16", "2e-09"]


def test_a_profile_is_drawn_in_order_or_by_size(papers):
    model = ptf.fit(papers, 2, modes=["author", "word"])
    years, venues = model.profile(papers, "year"), model.profile(papers, "venue")
    second = model.with_names(["a", "b"]).plot(profile=years[::-1]).axes[1]
    assert second.lines[0].get_xdata().tolist() == list(range(2015, 2021))
    assert second.lines[0].get_ydata().tolist() == years["share"][1::2].tolist()
    first = model.plot(top=2, profile=venues).axes[0]
    assert [text.get_text() for text in first.get_yticklabels()] == ["vis", "cga"]
    ends = venues.set_index(["venue", "component"]).loc[("vis", 0), ["low", "high"]]
    assert first.collections[0].get_segments()[0][:, 0].tolist() == ends.tolist()
    with pytest.raises(ValueError, match="profile must be"):
        model.plot(profile=papers)
