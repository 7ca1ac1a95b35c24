import datetime
import json

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import main
from poissontf._scoring import IgnoreRules

KINDS = ("surge", "drop", "spread", "shift", "new_pair", "new_label")
ROWS = pd.DataFrame(
    [
        ("172.016.112.020", 7, "surge", "2024-03-01 23:00"),
        ("172.16.113.5", 80, "drop", "2024-03-02 00:00"),
        ("2001:db8::1", None, "spread", "2024-03-13 00:00"),
        (None, 7, "new_pair", "2024-03-14 00:00"),
        ("172.16.0.0/16", 443, "surge", "2024-03-14 00:00"),
        ("tcp/80", 2**60 + 1, "shift", "2024-03-15 00:00"),
    ],
    columns=["src", "port", "kind", "time"],
    dtype=object,
)


def matched(ignore, labels=ROWS[["src", "port"]]):
    rules = IgnoreRules.read(ignore, ["src", "port"], KINDS)
    starts = pd.DatetimeIndex(ROWS.time, tz="America/New_York")
    return np.flatnonzero(rules.matches(labels, list(ROWS.kind), starts)).tolist()


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ({"src": "172.16.112.20"}, [0]),
        ({"src": "172.016.112.000/23"}, [0, 1]),
        ({"src": "172.16.0.0/255.255.0.0"}, [0, 1, 4]),
        ({"src": "0.0.0.0/0"}, [0, 1, 4]),
        ({"src": "2001:DB8::/32"}, [2]),
        ({"src": "tcp/80"}, [5]),
        ({"src": "nobody"}, []),
        ({"port": 7}, [0, 3]),
        ({"Port": " 7 "}, [0, 3]),
        ({"port": 7.0, "src": ""}, [0, 3]),
        ({"port": "443.0"}, [4]),
        ({"port": 2**60}, []),
        ({"port": str(2**60 + 1)}, [5]),
        ({"port": 7, "src": "172.16.0.0/12"}, [0]),
        ({"kind": "New pair", "note": "a move"}, [3]),
        ({"kind": "excess", "port": 443}, [4]),
        ({"src": "172.16.0.0/12", "expires": "2024-03-01"}, [0]),
        ({"port": 7, "until": "13/03/2024"}, [0]),
        ({"port": 7, "expiry": "14 March 2024"}, [0, 3]),
        ({"port": 7, "expires": datetime.date(2024, 3, 14)}, [0, 3]),
        ({"port": 7, "expires": pd.Timestamp("2024-03-13 23:00", tz="US/Pacific")}, [0]),
        ({"port": None, "src": " "}, []),
    ],
)
def test_a_rule_matches_the_rows_that_have_all_it_names(rule, rows):
    assert matched([rule]) == matched(pd.DataFrame([rule])) == rows


def test_a_rule_does_not_match_a_total_over_its_mode():
    rules = [{"src": "172.16.113.5", "port": 80}, {"src": "2001:db8::1"}]
    assert (matched(rules), matched(rules, ROWS[["src"]])) == ([1, 2], [2])


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Known\n\nSRC;Port;Expires;Comment\n;7;13.03.2024;\n;;;\ntcp/80;;;a, b\n", [0, 5]),
        ("src\n172.16.112.0/24\n\n2001:db8::/32\n", [0, 2]),
        ("src,kind\n", []),
    ],
)
@pytest.mark.filterwarnings("ignore:Skipped 1 line")
def test_a_file_is_read_as_people_type_it(tmp_path, text, rows):
    path = tmp_path / "known.csv"
    path.write_text(text)
    assert matched(path) == rows


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"scr": "a"}, "column 'scr'.*Did you mean 'src'"),
        ({"kind": "surg"}, r"row 2 \(kind='surg'\).*Did you mean 'surge'"),
        ({"src": "10.0.0.0/33"}, "row 2.*no network"),
        ({"src": "10.0.300.0/24"}, "row 2.*no network"),
        ({"src": "10.0.*"}, "row 2.*no network"),
        ({"src": "2001:db8::/129"}, "row 2.*no network"),
        ({"src": "10.1.2.3/8"}, "row 2.*Write 10.0.0.0/8 for all of it, or 10.1.2.3"),
        ({"src": ["a", "b"]}, "row 2.*a row for each"),
        ({"src": "a", "expires": "2024-02-30"}, "row 2.*no date"),
        ({"src": "a", "expires": 30}, "row 2.*no date"),
        ({"src": "a", "expires": "01/02/2024"}, "row 2.*year-month-day"),
        ({"src": "a", "expires": "", "until": ""}, "'expires' and 'until'.*Keep one"),
        ({"expires": "2024-01-31", "note": "x"}, "row 2.*hide everything"),
    ],
)
def test_a_bad_rule_is_named(rule, message):
    with pytest.raises(ptf.InvalidDataError, match=message):
        matched([{"port": 7}, rule])


def test_what_is_no_table_is_refused():
    with pytest.raises(ValueError, match="list of dicts"):
        matched(["10.0.0.1"])


def traffic(first, days):
    pairs = [("10.0.0.1", "web"), ("10.0.0.2", "web"), ("10.0.1.1", "mail")]
    rows = [(*pair, day, 30) for pair in pairs for day in pd.date_range(first, periods=days)]
    return pd.DataFrame(rows, columns=["src", "dst", "time", "n"])


@pytest.fixture(scope="module")
def model():
    return ptf.fit(traffic("2024-01-01", 21), 2, modes=["src", "dst", "time:day"], count="n")


@pytest.fixture(scope="module")
def events():
    usual = traffic("2024-01-22", 2)
    odd = [("10.0.0.9", "web"), ("10.0.1.1", "ftp"), ("10.9.9.9", "irc")]
    rows = [(*pair, pd.Timestamp("2024-01-23"), 3) for pair in odd]
    return pd.concat([usual, pd.DataFrame(rows, columns=usual.columns)])


def test_score_names_the_modes_whose_label_is_new(model, events):
    modes = model.score(events).set_index(["src", "dst"]).unseen_modes
    assert modes[modes != ""].to_dict() == {
        ("10.0.0.9", "web"): "src",
        ("10.0.1.1", "ftp"): "dst",
        ("10.9.9.9", "irc"): "src, dst",
    }


def test_score_drops_the_matching_rows_and_changes_no_other(model, events):
    rules = [
        {"src": "10.0.0.0/24", "expires": "2024-01-22"},
        {"src": "10.0.1.1", "kind": "new_label"},
        {"kind": "spread"},
    ]
    scores, kept = model.score(events), model.score(events, ignore=rules)
    is_known = ((scores.dst == "web") & (scores.time == "2024-01-22")) | (scores.dst == "ftp")
    pd.testing.assert_frame_equal(kept, scores[~is_known].reset_index(drop=True))
    assert kept.attrs == scores.attrs | {"ignored": 3}
    for by in "time", "src":  # The first rule ends before the last bin of a total over time.
        pd.testing.assert_frame_equal(
            model.score(events, by, ignore=rules), model.score(events, by)
        )
    with pytest.warns(ptf.DataWarning, match="no events"):
        assert model.score(events[:0], ignore=rules).empty


def test_an_expiry_date_needs_times(events):
    model = ptf.fit(traffic("2024-01-01", 2), 1, modes=["src", "dst"], count="n")
    assert set(model.score(events, ignore=[{"dst": "web"}]).dst) == {"mail", "ftp", "irc"}
    with pytest.raises(ValueError, match="no times"):
        model.score(events, ignore=[{"dst": "web", "expires": "2024-01-31"}])


def test_the_command_ignores_and_keeps_its_rules(model, events, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m.ptf")
    events.to_csv("new.csv", index=False)
    (tmp_path / "known.csv").write_text("src,note\n10.0.0.0/16,ours\n")
    command = ["score", "m.ptf", "new.csv", "--ignore", "known.csv", "--json", "-o"]
    for _ in range(2):  # The second run knows the output for its own.
        assert main([*command, "out.csv"]) == 0
        printed = json.loads(capsys.readouterr().out)
    assert (printed["scored"], printed["ignored"]) == (9, 8)
    assert [row["unseen_modes"] for row in printed["rows"]] == ["src, dst"]
    assert pd.read_csv("out.csv").unseen_modes.tolist() == ["src, dst"]
    assert main([*command, "known.csv", "--overwrite"]) != 0
    assert "also an input" in capsys.readouterr().err
