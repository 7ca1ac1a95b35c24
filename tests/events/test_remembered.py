"""What a model remembers of how its events were counted."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

pytestmark = pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")

MODES = ["host", "time:day"]


def log(first, n_days=1):
    rng, n = np.random.default_rng(first), 48 * n_days
    return pd.DataFrame(
        {
            "host": rng.choice(["a", "b"], n),
            "user": rng.integers(9, size=n),
            "proto": rng.choice(["tcp", "udp"], n),
            "time": pd.date_range(f"2024-03-{first:02}", periods=n, freq="30min"),
        }
    )


def observed(model, events, **options):
    """The count of each bin, by its start."""
    scores = model.score(events, by="time", **options)
    return scores.set_index("time")["observed"].sort_index()


def test_where_and_distinct_hold_for_later_events(tmp_path):
    options = {"modes": MODES, "where": "proto == 'tcp'", "distinct": "user"}
    ptf.fit(log(1, 14), 1, **options).save(tmp_path / "m.ptf")
    model, later = ptf.load(tmp_path / "m.ptf"), log(15)
    users = later[later["proto"] == "tcp"].groupby("host")["user"].nunique().sum()
    assert observed(model, later).tolist() == [users]
    assert observed(model.update(later), later).tolist() == [users]
    with pytest.raises(ptf.InvalidDataError, match="distinct as False"):
        model.score(ptf.from_events(later, MODES))
    with pytest.warns(ptf.DataWarning, match="not counted by that condition"):
        model.score(ptf.from_events(later, MODES, distinct="user"))


def test_a_day_without_a_row_that_meets_the_condition_is_silent():
    model = ptf.fit(log(1, 14), 1, modes=MODES, where="proto == 'tcp'")
    others = log(15).assign(proto="udp")
    assert model.update(others, start="2024-03-15", end="2024-03-16").shape == (2, 15)


def test_the_format_of_a_compared_column_is_remembered():
    def with_due(events, due):
        return events.assign(due=np.resize(due, len(events)))

    first = with_due(log(1, 14), ["13/04/2024", "01/01/2024"])
    model = ptf.fit(first, 1, modes=MODES, where="due >= 2024-04-01")
    assert observed(model, with_due(log(15), ["03/04/2024", "04/03/2024"])).tolist() == [24]


def test_distinct_values_are_not_added_to_a_bin_that_may_have_them():
    model = ptf.fit(log(1, 14), 1, modes=MODES, distinct="user")
    with pytest.raises(ptf.InvalidDataError, match=r"counted already.*Nothing was added"):
        model.update(log(14), late=True)
    with pytest.warns(ptf.DataWarning, match="unrecorded"):
        skipped = model.update(log(16))
    assert skipped.update(log(15), late=True).shape == (2, 16)


def test_without_times_distinct_values_are_added_only_to_new_cells():
    model = ptf.fit(log(1), 1, modes=["host", "proto"], distinct="user")
    with pytest.raises(ptf.InvalidDataError, match="counted already"):
        model.update(log(2))
    assert model.update(log(2).assign(host="c")).shape == (3, 2)


def test_distinct_values_by_a_cycle_say_nothing_of_one_period():
    model = ptf.fit(log(1, 14), 1, modes=["host", "time:day_of_week"], distinct="user")
    with pytest.raises(ptf.InvalidDataError, match='Fit it with the mode "time:day"'):
        model.score(log(15))
    with pytest.raises(ptf.InvalidDataError, match="how many one day should have"):
        model.score(ptf.from_events(log(15), MODES, distinct="user"))
    with pytest.raises(ptf.InvalidDataError, match="how many one day should have"):
        model.forecast()


@pytest.mark.filterwarnings("ignore:Dropped")
def test_start_and_end_leave_out_the_same_rows_of_the_fitted_log():
    whole = log(1, 20)
    whole.loc[[0, 1], "time"] = pd.to_datetime(["1970-01-01", "2099-01-01"])
    model = ptf.fit(whole, 1, modes=MODES, start="2024-03-03 12:00", end="2024-03-15")
    with pytest.warns(ptf.DataWarning, match="Left out 408 events by the fit's own start and end"):
        assert observed(model, whole).tolist() == [24] + [48] * 11
    assert observed(model, whole, start="2024-03-15", end="2024-03-21").tolist() == [48] * 6


@pytest.mark.filterwarnings("ignore:Dropped")
def test_other_logs_are_not_cut_by_the_fits_end():
    model = ptf.fit(log(3, 14), 1, modes=MODES, start="2024-03-03", end="2024-03-15")
    assert observed(model, log(15, 2)).tolist() == [48] * 2
    assert observed(model, log(14, 3)).tolist() == [48] * 3
    assert observed(model, log(1, 2)).tolist() == [48] * 2
    assert observed(model.update(log(15)), log(3, 14)).tolist() == [48] * 14
    with pytest.warns(ptf.DataWarning, match="Left out 48 events by the fit's own start\\."):
        assert model.update(pd.concat([log(1), log(15)])).shape == (2, 13)


def zeek_logs(folder, events):
    seconds = (events["time"] - pd.Timestamp(0)).dt.total_seconds()
    header = "#separator \\x09\n#fields\tts\tid.orig_h\n#types\ttime\taddr\n"
    rows = pd.DataFrame({"ts": seconds, "id.orig_h": events["host"]})
    folder.mkdir()
    (folder / "tsv.log").write_text(header + rows.to_csv(sep="\t", header=False, index=False))
    rows["ts"] = events["time"].dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    rows.to_json(folder / "iso.log", orient="records", lines=True)
    return folder / "tsv.log", folder / "iso.log"


@pytest.mark.parametrize("own", [0, 1])
def test_a_model_of_either_kind_of_zeek_log_takes_the_other(tmp_path, own):
    first = zeek_logs(tmp_path / "first", log(1, 7))[own]
    model = ptf.fit(ptf.read(first, ["id.orig_h", "ts:hour"]), 1)
    for day, kind in (8, 1 - own), (9, own), (10, 1 - own):
        later = zeek_logs(tmp_path / str(day), log(day))[kind]
        assert model.score(later, by="ts")["observed"].tolist() == [2] * 24
        model = model.update(later)
    assert str(model.labels[1][-1]).startswith("2024-03-10 23:00")


def spelt(events, spelling):
    seconds = (events["time"] - pd.Timestamp(0)).dt.total_seconds()
    numbers = {"epoch_s": seconds, "epoch_ms": 1000 * seconds, "excel": seconds / 86400 + 25569}
    times = numbers[spelling] if spelling in numbers else events["time"].dt.strftime(spelling)
    return events.assign(time=times)


@pytest.mark.filterwarnings("ignore::poissontf.DataWarning")
@pytest.mark.parametrize(
    "own", ["%d/%m/%Y %H:%M", "%Hh%M %d %m %Y", "epoch_s", "epoch_ms", "excel"]
)
def test_later_files_may_spell_their_times_otherwise(own):
    model = ptf.fit(spelt(log(1, 14), own), 1, modes=MODES, date_format=own)
    for spelling in own, "%Y-%m-%d %H:%M", "epoch_s", "epoch_ms", "%m/%d/%Y", "%Y%m%d":
        assert observed(model, spelt(log(15), spelling)).to_dict() == {
            pd.Timestamp("2024-03-15"): 48
        }


@pytest.mark.parametrize("date_format", [None, "%d/%m/%Y %H:%M"])
def test_ambiguous_dates_follow_the_models_order(date_format):
    model = ptf.fit(spelt(log(1, 14), "%d/%m/%Y %H:%M"), 1, modes=MODES, date_format=date_format)
    assert observed(model, log(1).assign(time="03/04/2024")).index.month.tolist() == [4]
    with pytest.warns(ptf.DataWarning, match="have the month first and were read so"):
        assert observed(model, spelt(log(12, 2), "%m/%d/%Y")).index.day.tolist() == [12, 13]


def test_a_cure_that_a_model_has_no_option_for_says_where_it_goes():
    model = ptf.fit(log(1, 14), 1, modes=MODES)
    later = spelt(log(15), "%Hh%M %d %m %Y")
    with pytest.raises(ptf.InvalidDataError, match=r"date_format=.*from_events\(\).*that tensor"):
        model.score(later)
    counted = ptf.from_events(later, MODES, date_format="%Hh%M %d %m %Y")
    assert observed(model, counted).tolist() == [48]


def test_a_model_of_joined_columns_reads_them_again():
    def apart(events):
        times = events["time"].dt
        return events.assign(day=times.strftime("%Y-%m-%d"), at=100 * times.hour + times.minute)

    model = ptf.fit(apart(log(1, 7)), 1, modes=["host", "day+at:hour"], date_format={"at": "%H%M"})
    assert model.score(apart(log(8)), by="day+at")["observed"].tolist() == [2] * 24


def test_times_of_day_alone_are_no_events_for_a_model_of_dates():
    model = ptf.fit(log(1, 7), 1, modes=["host", "time:hour_of_day"])
    with pytest.raises(ptf.InvalidDataError, match="depends on the date"):
        model.score(spelt(log(8), "%H:%M"))


def test_the_names_of_a_table_without_a_header_serve_the_next(tmp_path):
    first, later, path = log(1, 14), log(15), tmp_path / "log.csv"
    first.to_csv(path, header=False, index=False)
    ptf.fit(ptf.read(path, MODES, names=list(first)), 1).save(tmp_path / "m.ptf")
    model = ptf.load(tmp_path / "m.ptf")
    expected = model.score(later)
    later.to_csv(path, header=False, index=False)
    pd.testing.assert_frame_equal(model.score(path), expected)
    assert observed(model.update(path), path).tolist() == [48]
    later[["time", "user", "host"]].to_csv(path, index=False)  # A header of its own comes first.
    pd.testing.assert_frame_equal(model.score(path), expected)
    later.to_parquet(tmp_path / "log.parquet")
    pd.testing.assert_frame_equal(model.score(tmp_path / "log.parquet"), expected)
    later[["time", "host"]].to_csv(path, header=False, index=False)
    with pytest.raises(ptf.InvalidDataError, match=r"a name for each column.*those of read"):
        model.score(path)


def test_a_key_that_later_json_lacks_is_empty(tmp_path):
    model = ptf.fit(log(1, 14), 1, modes=MODES, where="proto != 'udp'")
    path = tmp_path / "log.json"
    log(15).drop(columns="proto").astype(str).to_json(path, orient="records")
    assert observed(model, path).tolist() == [48]
    path.write_text('[{"other": 1}]')
    with pytest.raises(ptf.InvalidDataError, match="no column 'host'"):
        model.score(path)
