"""A fit that is stopped and resumed ends, bit for bit, at the model of an unbroken one."""

import errno
import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._store import checkpoints

X, TRUTH = ptf.datasets.planted((12, 14, 16), 6, 4000, seed=1)
WITH_OUTLIER = ptf.SparseTensor([*X.coords, (0, 0, 0)], [*X.values, 1e9], X.shape)
GAPPED = ptf.SparseTensor(X.coords, X.values, (13, 14, 17))


class CrashError(Exception):
    pass


def after(calls, crash=True):
    """A callback that lets so many calls pass."""
    counter = itertools.count()

    def callback(info):
        if (is_due := next(counter) >= calls) and crash:
            raise CrashError
        return is_due

    return callback


def assert_identical(a, b):
    assert all(map(np.array_equal, [a.weights, *a.factors], [b.weights, *b.factors]))
    for field in "stop_reason", "iterations", "objective", "kkt":
        assert getattr(a.info, field) == getattr(b.info, field)
    assert a.info.history.drop(columns="seconds").equals(b.info.history.drop(columns="seconds"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "c.ptf"


@pytest.fixture
def unfinished(path):
    ptf.fit(X, 6, checkpoint=path, callback=after(3, crash=False))
    return path


@pytest.mark.parametrize(
    ("data", "options", "step"),
    [
        (X, {"search": 0, "tol": 1e-9}, 1),
        (WITH_OUTLIER, {"search": 0}, 1),
        (X, {"search": 2, "rank": 8}, 40),
        (WITH_OUTLIER, {}, 40),
        (GAPPED, {"init": (None, [np.arange(6 * n).reshape(n, 6) + 1 for n in GAPPED.shape])}, 2),
        (X, {"method": "pdnr", "search": 1}, 40),
        (X, {"method": "pqnr", "max_iter": 20}, 2),
        (X, {"method": "mu", "max_iter": 40}, 2),
    ],
    ids=["descent", "outlier", "search", "outlier and search", "init", "pdnr", "pqnr", "mu"],
)
def test_a_fit_that_crashes_again_and_again(path, data, options, step):
    options = {"rank": 6, **options}
    for crashes in range(1000):
        try:
            model = ptf.fit(data, checkpoint=path, callback=after(step), **options)
            break
        except CrashError:
            assert ptf.load(path).rank == options["rank"]
            options["threads"] = 1 + crashes % 2
    assert 2 < crashes < 999
    assert_identical(model, ptf.fit(data, **options))


def test_a_callback_or_the_time_limit_may_stop_it_anywhere(path):
    calls = []
    unbroken = ptf.fit(X, 8, callback=calls.append)
    for stop in range(1, len(calls) - 1, 11):
        ptf.fit(X, 8, checkpoint=path, callback=after(stop, crash=False))
        ptf.fit(X, 8, checkpoint=path, max_time=0.004)
        later = []
        assert_identical(ptf.fit(X, 8, checkpoint=path, callback=later.append), unbroken)
        assert len(later) < len(calls)
        path.unlink()


def test_it_is_written_at_intervals(path):
    for every, expected in (3600, []), (0, [1, 2, 3]):
        seen = []

        def look(info, seen=seen):
            if path.exists():
                seen.append(ptf.load(path).info.iterations)
            return info.iterations == 3

        ptf.fit(X, 6, checkpoint=path, checkpoint_every=every, callback=look)
        assert seen == expected
        path.unlink()


def test_a_finished_fit_is_returned_without_a_sweep(path):
    model = ptf.fit(X, 6, checkpoint=path)
    assert_identical(ptf.fit(X, 6, checkpoint=path, callback=after(0)), model)
    assert_identical(ptf.load(path), model)


def test_more_sweeps_may_be_allowed(path):
    assert ptf.fit(X, 6, checkpoint=path, max_iter=5).info.stop_reason == "max_iter"
    assert_identical(ptf.fit(X, 6, checkpoint=path), ptf.fit(X, 6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": WITH_OUTLIER}, "other data"),
        ({"X": ptf.SparseTensor(X.coords, X.values[::-1], X.shape)}, "other data"),
        ({"X": ptf.SparseTensor(X.coords, X.values, X.shape, [range(1, 13), None, None])}, "data"),
        ({"rank": 5}, "rank is 6, not 5"),
        ({"seed": 1}, "seed is 0, not 1"),
        ({"tol": 1e-3}, "tol is"),
        ({"method": "mu"}, "method is 'auto', not 'mu'"),
        ({"search": 2}, "search is"),
        ({"max_iter": 2}, "max_iter is"),
        ({"init": TRUTH}, "another init"),
    ],
)
def test_one_of_another_fit_is_refused_and_kept(unfinished, change, message):
    before = unfinished.read_bytes()
    with pytest.raises(ValueError, match=f"another fit: .*{message}.*Remove it"):
        ptf.fit(**{"X": X, "rank": 6} | change, checkpoint=unfinished)
    assert unfinished.read_bytes() == before


def test_other_files_are_not_overwritten(unfinished):
    whole = unfinished.read_bytes()
    ptf.load(unfinished).save(unfinished)
    for content, message in [
        (unfinished.read_bytes(), "a model but no checkpoint"),
        (whole[:-100], "damaged"),
        (b"notes", "not a poissontf model"),
    ]:
        unfinished.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            ptf.fit(X, 6, checkpoint=unfinished)
        assert unfinished.read_bytes() == content


def test_a_path_that_cannot_be_written_is_found_before_the_fit(tmp_path):
    with pytest.raises(OSError, match="Cannot write there"):
        ptf.fit(X, 6, checkpoint=tmp_path / "absent/c.ptf", callback=after(0))


def test_a_failure_to_save_does_not_cost_the_fit(monkeypatch, path):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoints, "write_archive", fail)
    with pytest.warns(UserWarning, match="Cannot write the checkpoint.*No space") as notes:
        assert_identical(ptf.fit(X, 6, checkpoint=path, checkpoint_every=0), ptf.fit(X, 6))
    assert len(notes) == 1


def test_a_checkpoint_of_an_earlier_release_goes_on_from_its_model(monkeypatch, path):
    """Never regenerate the file: it stands for those that users hold."""
    shutil.copy(Path(__file__).parents[1] / "models/checkpoint_v1.ptf", path)
    monkeypatch.setattr(checkpoints, "SOURCE_DIGEST", "later")
    counts, stored = np.arange(60).reshape(3, 4, 5) ** 2 % 11, ptf.load(path)
    assert (stored.info.iterations, stored.info.converged) == (7, False)
    with pytest.warns(UserWarning, match="from another release"):
        model = ptf.fit(counts, 3, checkpoint=path)
    assert model.info.converged
    assert model.info.objective < stored.info.objective


def test_an_outlier_that_is_restored_early(path):
    counts, options = np.ones((6, 7, 8)), {"tol": 0.05, "search": 0}
    counts[0, 0, 0] = 1e6
    unbroken = ptf.fit(counts, 3, **options)
    for stop in range(unbroken.info.iterations - 1):
        ptf.fit(counts, 3, checkpoint=path, callback=after(stop, crash=False), **options)
        assert_identical(ptf.fit(counts, 3, checkpoint=path, **options), unbroken)
        path.unlink()


def test_a_call_that_makes_no_progress_leaves_the_state_as_it_was(path):
    options = {"search": 0, "tol": 1e-9}
    unbroken = ptf.fit(X, 6, **options)
    for _ in range(2):
        ptf.fit(X, 6, checkpoint=path, max_iter=unbroken.info.iterations - 6, **options)
    assert_identical(ptf.fit(X, 6, checkpoint=path, **options), unbroken)


def test_a_job_whose_output_is_its_init(path):
    start = ptf.fit(X, 6, max_iter=2)
    halfway = ptf.fit(X, 6, init=start, checkpoint=path, max_iter=3)
    assert_identical(ptf.fit(X, 6, init=halfway, checkpoint=path), ptf.fit(X, 6, init=start))


def huber(delta):
    return ptf.losses.Custom(
        lambda x, m: np.where(
            abs(m - x) < delta, (m - x) ** 2 / 2, delta * (abs(m - x) - delta / 2)
        ),
        lambda x, m: np.clip(m - x, -delta, delta),
        lambda x, m: 1.0 * (abs(m - x) < delta),
    )


@pytest.mark.parametrize("max_iter", [None, 2])
def test_another_custom_loss_is_another_fit(tmp_path, max_iter):
    T = np.random.default_rng(0).random((6, 5, 4))
    options = {"checkpoint": tmp_path / "c.ptf", "max_iter": max_iter}
    first = ptf.fit_cp(T, 2, loss=huber(0.3), **options)
    np.testing.assert_array_equal(
        ptf.fit_cp(T, 2, loss=huber(0.3), **options).weights, first.weights
    )
    for delta in 0.31, 30:
        with pytest.raises(ValueError, match="another custom loss"):
            ptf.fit_cp(T, 2, loss=huber(delta), **options)


def test_a_finished_checkpoint_takes_the_new_call_s_way_of_counting(tmp_path):
    events = pd.DataFrame({"a": list("xy"), "b": list("uv")})
    options = {"modes": ["a", "b"], "checkpoint": tmp_path / "c.ptf"}
    ptf.fit(events, 1, **options)
    model = ptf.fit(events, 1, missing="drop", **options)
    with pytest.warns(ptf.DataWarning, match="Dropped 1"):
        model.score(events.assign(a=["x", None]))
