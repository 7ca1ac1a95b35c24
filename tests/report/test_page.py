"""What the report says. How it looks is in test_pictures.py."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import main

DAYS = pd.date_range("2024-01-01", periods=43)


def traffic():
    """Two groups of four hosts. On the last days, one floods twice and another falls silent."""
    rates = 20 * np.kron(np.eye(2), np.ones((4, 4)))[:, :, None] * np.ones(DAYS.size)
    counts = np.random.default_rng(0).poisson(rates)
    counts[1, 2, 40], counts[6, :, 41], counts[1, 0, 42] = 7777, 0, 900
    src, dst, day = np.nonzero(counts)
    columns = {
        "src": [f"10.0.0.{k}" for k in src],
        "dst": dst,
        "time": DAYS[day] + pd.Timedelta("9h"),
    }
    return pd.DataFrame({**columns, "n": counts[src, dst, day]})


EVENTS = traffic()
PAST, NEW = EVENTS[EVENTS.time < DAYS[40]], EVENTS[EVENTS.time > DAYS[40]]


@pytest.fixture(scope="module")
def model():
    return ptf.fit(PAST, 2, modes=["src", "dst", "time:day"], count="n")


@pytest.fixture
def report(tmp_path):
    def report(model, *events, **options):
        model.report(tmp_path / "page.html", *events, **options)
        return (tmp_path / "page.html").read_text("utf-8")

    return report


def cards(page):
    return re.findall(r'<section class="incident".*?</section>', page, re.S)


def headings(page):
    return re.findall("<h2>(.*?)</h2>", page)


def test_the_cards_are_the_alerts_each_with_its_own_history(model, report):
    page, alerts = report(model, NEW, budget=0.05), model.alerts(NEW, budget=0.05)
    assert len(cards(page)) == len(alerts) == 3
    assert all(text in card for text, card in zip(alerts.summary, cards(page), strict=True))
    assert "3 incidents in 3 days from 2024-02-10 to 2024-02-12" in page

    (flood,) = [card for card in cards(page) if "7,777" in card]
    drawn = dict(re.findall(r"<title>([\d-]+): ([\d,]+), usually", flood))
    pair = EVENTS[(EVENTS.src == "10.0.0.1") & (EVENTS.dst == 2) & (EVENTS.time < DAYS[41])]
    assert drawn == {f"{row.time:%F}": f"{row.n:,}" for row in pair[-27:].itertuples()}
    assert "log scale" in flood


def test_the_labels_count_the_incidents_that_are_not_shown(model, report):
    page = report(model, NEW, budget=0.05, anomalies=1)
    assert (len(cards(page)), "2 more" in page) == (1, True)
    first_row = page.partition("Labels with most")[2].partition("<tbody>")[2].partition("</tr>")[0]
    assert re.sub("<.*?>", " ", first_row).split()[:5] == [
        "src",
        "10.0.0.1",
        "2",
        "surge",
        "2024-02-12",
    ]


def test_what_is_ignored_is_in_no_card_and_no_table(model, report):
    page = report(model, NEW, budget=0.05, ignore=[{"src": "10.0.0.0/30"}])
    (card,) = cards(page)
    assert ("10.0.0.6" in card, "7,777" in page) == (True, False)


def test_a_quiet_day_says_so(model, report):
    quiet = NEW[NEW.time < DAYS[41]].assign(n=20)
    page = report(model, quiet, budget=0.05)
    assert "No incidents in the day of 2024-02-10" in page
    assert "Labels with most incidents" not in headings(page)


def test_a_log_without_rows_is_not_called_quiet(model, report):
    with pytest.warns(ptf.DataWarning, match="no events"):
        page = report(model, NEW[:0])
    assert ("There are no events" in page, "No incidents" in page) == (True, False)


def test_without_history_or_times_the_cells_come_first(model, report, tmp_path):
    model.save(tmp_path / "m.ptf", memory=False)
    page = report(ptf.load(tmp_path / "m.ptf"), NEW)
    assert (headings(page), "7,777" in page) == (
        ["Unusual times", "Unusual cells", "Components", "Data", "Fit"],
        True,
    )
    page = report(ptf.fit(PAST, 2, modes=["src", "dst"], count="n"), NEW)
    assert (headings(page), "need events with times" in page) == (
        ["Unusual cells", "Components", "Data", "Fit"],
        True,
    )


def test_without_events_there_are_only_components(model, report):
    for each in model, ptf.fit_cp(np.ones((3, 4, 5)), 1):
        page = report(each)
        assert (headings(page), "<title>page</title>" in page) == (
            ["Components", "Data", "Fit"],
            True,
        )


@pytest.mark.parametrize("option", [{"budget": -1}, {"anomalies": 0}, {"ignore": [{"scr": 1}]}])
def test_a_bad_option_keeps_the_old_page(model, report, tmp_path, option):
    old = report(model)
    with pytest.raises(ValueError, match=next(iter(option))):
        report(model, NEW, **option)
    assert (tmp_path / "page.html").read_text("utf-8") == old


def test_the_command_writes_the_same_page(model, report, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m.ptf")
    NEW.to_csv("new.csv", index=False)
    (tmp_path / "known.csv").write_text("kind\ndrop\n")
    page = report(model, "new.csv", budget=0.05, ignore="known.csv", title="m.ptf")
    line = "report m.ptf new.csv --budget 0.05 --ignore known.csv -o page.html --json"
    assert main(line.split()) == 0  # It knows the page for a report, and may replace it.
    printed = json.loads(capsys.readouterr().out)
    assert (printed["incidents"], printed["rank"], printed["output"]) == (2, 2, "page.html")
    assert (tmp_path / "page.html").read_text("utf-8") == page
