import os
import signal
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._backends.dask import events, parallel_starts
from poissontf._models.base import state_of
from sparse_io._table_formats import ParquetTable
from tests.distributed.test_fit import assert_same

MODES = ["sender", "receiver", "time:day"]


@pytest.fixture(scope="module")
def mail():
    rng, n = np.random.default_rng(0), 6000
    people = np.array([f"p{k}" for k in range(60)], object)
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(
        np.sort(rng.integers(30 * 24, size=n)), "h"
    )
    columns = {name: people[rng.zipf(1.5, n) % 60] for name in MODES[:2]}
    return pd.DataFrame(columns | {"time": times, "n": rng.integers(4, size=n), "unused": 0.5})


def both(client, frame, remote=None, **options):
    """The fits here and there, which must be one model, with the same warnings."""
    remote = dd.from_pandas(frame, npartitions=5, sort=False) if remote is None else remote
    options, models, notes = {"modes": MODES, "max_iter": 2} | options, [], []
    for data, more in (frame, {}), (remote, {"client": client}):
        with warnings.catch_warnings(record=True, action="always") as caught:
            models.append(ptf.fit(data, 3, **options, **more))
        notes.append([str(each.message) for each in caught if each.category is ptf.DataWarning])
    here, there = models
    assert sorted(notes[0]) == sorted(notes[1])
    assert_same(there, here)
    for ours, theirs in zip(there.labels, here.labels, strict=True):
        pd.testing.assert_index_equal(ours, theirs, exact=False)
    assert state_of(there).training.schema == state_of(here).training.schema
    return here, there, notes[1]


def test_a_frame_gives_the_model_that_scores_alike(client, mail):
    hidden = ptf.diagonal("sender", "receiver")
    options = {"count": "n", "shared": [MODES[:2]], "min_count": 40, "unobserved": hidden}
    here, there, notes = both(client, mail, **options)
    assert "min_count" in notes[0]
    later = mail.assign(time=mail["time"] + pd.Timedelta(days=30))[:300]
    pd.testing.assert_frame_equal(there.score(later), here.score(later))


def test_faults_are_counted_over_all_partitions(client, mail):
    frame = mail.assign(n=mail["n"] / 2)
    frame.loc[[1300, 5000], "sender"] = None
    notes = both(client, frame, missing="drop", count="n", start="2024-03-09")[2]
    assert any("Dropped 2 of 6,000 rows" in note for note in notes)
    both(client, frame, missing="keep", modes=["sender", "time:hour_of_day", "time:week"], tz="UTC")
    with pytest.raises(ptf.InvalidDataError, match=r"2 of 6,000 rows .* 1300 of partition 1"):
        ptf.fit(dd.from_pandas(frame, npartitions=5), 2, modes=MODES, client=client)


def test_one_partition_settles_the_order_of_dates_for_all(client, mail):
    frame = mail.assign(time=mail["time"].dt.strftime("%d/%m/%Y"))
    assert both(client, frame)[1].shape[2] == 30
    with pytest.raises(ptf.InvalidDataError, match="ambiguous"):
        ptf.fit(dd.from_pandas(frame[:1000], npartitions=2), 2, modes=MODES, client=client)


def test_categories_lists_and_empty_partitions(client, mail):
    frame = mail.assign(
        sender=pd.Categorical(mail["sender"], [f"p{k}" for k in range(70)][::-1]),
        receiver=mail["receiver"] + ";boss",
    )
    remote = dd.from_pandas(frame, npartitions=5)
    late = "2024-03-15"
    both(client, frame[frame["time"] > late], remote[remote["time"] > late], split="receiver")


def test_lists_are_split_or_refused_with_the_cure(client, mail):
    frame = mail.assign(receiver=[[name, "boss"] for name in mail["receiver"]])
    with pytest.raises(ptf.InvalidDataError, match=r"turned into text.*dataframe.convert-string"):
        ptf.fit(dd.from_pandas(frame, 2), 2, modes=MODES, split="receiver", client=client)
    with dask.config.set({"dataframe.convert-string": False}):
        assert "boss" in both(client, frame, split="receiver")[1].labels[1]


def test_the_workers_refuse_what_one_machine_does(client, mail):
    counted = mail.rename(columns={"n": "count"})
    with pytest.raises(ptf.InvalidDataError, match="count=False"):
        ptf.fit(dd.from_pandas(counted, 2), 2, modes=MODES, client=client)
    both(client, counted, count=False)
    dates = dd.from_pandas(mail.assign(time=mail["time"].dt.strftime("%Y-%m")), 2)
    with pytest.raises(ptf.InvalidDataError, match="tells only the month"):
        ptf.fit(dates, 2, modes=["sender", "time:day_of_week"], client=client)


def test_spellings_in_different_partitions_are_one_label(client, mail):
    frame = mail.assign(sender=np.where(mail.index < 3000, "Ann Lee", "Ann\u00a0Lee"))
    assert both(client, frame)[1].labels[0].tolist() == ["Ann Lee"]


def test_no_file_is_a_copy_or_settles_anothers_dates(client, mail, tmp_path):
    frame = mail.assign(time=mail["time"].dt.strftime("%d/%m/%Y"))
    frame.to_parquet(tmp_path / "a.parquet")
    abroad = frame[:100].assign(time=frame["time"].str.replace("/", "."))
    for second, message in (frame, "same content"), (abroad, r"b\.parquet are ambiguous"):
        second.to_parquet(tmp_path / "b.parquet")
        with pytest.raises(ptf.InvalidDataError, match=message):
            ptf.fit(tmp_path, 2, modes=MODES, client=client)


def test_unknown_categories_are_sorted(client, mail):
    frame, kinds = (
        mail[mail["sender"].str.len() == 2].sort_values("sender")[::-1],
        {"sender": "category"},
    )
    both(client, frame.astype(kinds), dd.from_pandas(frame, 4, sort=False).astype(kinds))


def test_input_that_is_no_frame_or_cannot_be_made_again_is_named(client, mail):
    with pytest.raises(ValueError, match="not a Series"):
        ptf.fit(dd.from_pandas(mail, 2)["sender"], 2, modes=MODES, client=client)
    address, pid = min(client.run(os.getpid).items())
    frame = dd.from_delayed(client.scatter([mail], [address]), meta=mail[:0])
    with pytest.raises(ValueError, match="cannot make them again"):
        ptf.fit(
            frame,
            2,
            modes=MODES,
            client=client,
            callback=lambda info: info.iterations == 1 and os.kill(pid, signal.SIGKILL),
        )


def test_parquet_files_are_read_by_the_workers(client, mail, tmp_path, monkeypatch):
    monkeypatch.setattr(events, "_PIECE_ROWS", 500)
    monkeypatch.setattr(ParquetTable, "batches", None)  # In this process only.
    for site, part in mail.groupby(mail.index % 2):
        (tmp_path / f"site={site}").mkdir()
        part.to_parquet(tmp_path / f"site={site}/log.parquet", row_group_size=400, index=False)
    both(client, mail.assign(site=mail.index % 2), tmp_path, modes=[*MODES, "site"])


def test_a_killed_worker_s_events_are_counted_again(client, mail, tmp_path):
    remote, victim = dd.from_pandas(mail, npartitions=4), min(client.run(os.getpid).values())
    options = {"modes": MODES, "max_iter": 6, "client": client, "checkpoint": tmp_path / "c"}
    ptf.fit(
        remote.repartition(npartitions=3), 3, callback=lambda info: info.iterations == 2, **options
    )
    model = ptf.fit(
        remote,
        3,
        callback=lambda info: info.iterations == 3 and os.kill(victim, signal.SIGKILL),
        **options,
    )
    assert_same(model, ptf.fit(mail, 3, modes=MODES, max_iter=6))
    with pytest.raises(ValueError, match="other data"):
        ptf.fit(remote.assign(n=2), 3, count="n", **options)


def test_a_misspelt_option_is_named_as_on_one_machine(client, mail):
    with pytest.raises(TypeError, match=r"no option 'min_cuont'.*min_count"):
        ptf.select_rank(dd.from_pandas(mail, 2), modes=MODES, client=client, min_cuont=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": None}, "Name the columns"),
        ({"modes": ["sender", "reciever"]}, "no column 'reciever'"),
        ({"client": None}, "with client="),
        ({"exposure": {"time": np.arange(30)}}, "has events but the exposure 0"),
        ({"start": "2030-01-01"}, "no events"),
        ({"rank": "auto"}, "do not fit its memory limit"),
    ],
)
@pytest.mark.filterwarnings("ignore::poissontf.DataWarning")
def test_bad_input_is_named(client, mail, options, message, monkeypatch):
    monkeypatch.setattr(parallel_starts, "_USABLE", 1e-9)
    with pytest.raises(ValueError, match=message):
        ptf.fit(dd.from_pandas(mail, npartitions=3), **{"modes": MODES, "client": client} | options)


def test_the_workers_apply_a_condition_and_join_times(client, mail):
    times = mail["time"].dt
    frame = mail.assign(day=times.strftime("%Y-%m-%d"), at=times.strftime("%H:%M"))
    frame["n"] = frame["n"].astype(str).mask(frame.index.isin([100, 5000]), "many")
    modes, where = ["sender", "day+at:6h"], "n > 1 and day >= 2024-03-01"
    notes = both(client, frame, modes=modes, where=where, count=False, missing="drop")[2]
    assert "Dropped 2 of 6,000 rows" in notes[0]


def test_distinct_is_refused_with_a_cure_that_works(client, mail):
    with pytest.raises(ptf.InvalidDataError, match="fit that tensor with client"):
        ptf.fit(dd.from_pandas(mail, npartitions=2), 1, modes=MODES, distinct=True, client=client)
    X = ptf.from_events(mail, MODES, distinct=True)
    assert ptf.fit(X, 1, client=client).weights.sum() == pytest.approx(X.nnz)
