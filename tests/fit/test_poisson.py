"""The arguments of `fit`: what it accepts, what it refuses, and what reaches the solver."""

import dataclasses
import pickle
import random
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse

import poissontf as ptf
from poissontf._data import counts, limits
from poissontf._fit import run
from poissontf._models.base import state_of

COUNTS = np.array([[4, 0, 1], [0, 3, 2]])
LABELLED = ptf.SparseTensor(
    np.argwhere(COUNTS), COUNTS[COUNTS > 0], (2, 3), [["a", "b"], [10, 20, 30]], ["who", "port"]
)


@pytest.fixture
def calls(monkeypatch):
    """The arguments with which the solver is called."""
    seen = []
    solve = counts.poisson.solve
    monkeypatch.setattr(counts.poisson, "solve", lambda *args: (seen.append(args), solve(*args))[1])
    return seen


def assert_identical(a, b):
    assert np.array_equal(a.weights, b.weights)
    assert all(map(np.array_equal, a.factors, b.factors))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (name, value)
        for name, values in {
            "rank": [-1, True, 2.0, "2", None, np.nan],
            "method": ["newton", None, np.array(["mu"])],
            "tol": [-1, np.nan, np.inf, "1e-4", None, False, 10**400],
            "max_iter": [0, 1.5, True, np.inf],
            "max_time": [0, -1, np.nan, "1", True],
            "search": [-1, True, 0.5],
            "seed": [-1, None, 1.0, np.random.default_rng(0)],
            "threads": [0, -1, True, 1.5],
            "progress": ["yes", 1, print],
            "callback": [1],
            "init": ["random"],
            "checkpoint": [1],
            "checkpoint_every": [-1, None],
            "max_memory": [0, "1G"],
        }.items()
        for value in values
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        ptf.fit(COUNTS, **{"rank": 1, name: value})


def test_numpy_scalars_are_good_arguments(tmp_path):
    numbers = {"seed": np.uint8(3), "tol": np.float32(0.25), "max_iter": np.int64(9)}
    model = ptf.fit(COUNTS, np.int32(2), progress=np.False_, **numbers)
    assert_identical(model, ptf.fit(COUNTS, 2, seed=3, tol=0.25, max_iter=9))
    model.save(tmp_path / "m.ptf")


@pytest.mark.parametrize(
    ("data", "rank"),
    [(COUNTS, 10**9), (COUNTS, 10**400), (ptf.SparseTensor([[0, 0]], [1], (10**15, 2)), 1)],
    ids=["rank", "absurd rank", "shape"],
)
def test_a_model_too_large_for_memory_is_refused(data, rank):
    with pytest.raises(ValueError, match=r"MiB of memory.*Lower the rank"):
        ptf.fit(data, rank)


def test_absurdly_many_threads_are_no_burden():
    assert_identical(ptf.fit(COUNTS, 2, threads=10**6), ptf.fit(COUNTS, 2, threads=1))


def test_the_memory_limit_is_the_containers_unless_one_is_given(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    with pytest.raises(ValueError, match=r"the limit is 1\.0 MiB.*max_memory="):
        ptf.fit(np.ones((20, 30)), 400)
    assert ptf.fit(np.ones((20, 30)), 400, max_memory=2**30, max_iter=1).rank == 400


def test_a_negative_count_is_named_by_its_labels():
    X = ptf.SparseTensor([[0, 0], [1, 2]], [1, -2], (2, 3), LABELLED.labels, LABELLED.mode_names)
    with pytest.raises(ptf.InvalidDataError, match="-2 at who 'b', port 30"):
        ptf.fit(X, 1)


def test_checks_and_marginals_span_their_batches(monkeypatch):
    monkeypatch.setattr(counts, "_BATCH", 2)
    data = np.array([[4, 1, 1], [2.5, 3, 0.5]])
    with pytest.warns(ptf.DataWarning, match="2 of 6 .*2.5 at mode0 1, mode1 0"):
        marginals = state_of(ptf.fit(data, 1)).training.marginals
    assert [totals.tolist() for totals in marginals] == [[6, 6], [6.5, 4, 1.5]]


def test_nothing_before_the_solver_grows_with_the_nonzeros(monkeypatch):
    X = ptf.SparseTensor(np.argwhere(np.ones((1000, 2000))), np.ones(2_000_000), (1000, 2000))
    ptf.fit(COUNTS, 1)
    monkeypatch.setattr(counts.poisson, "solve", lambda *args: sys.exit())
    tracemalloc.start()
    try:
        with pytest.raises(SystemExit):
            ptf.fit(X, 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nnz


def test_every_kind_of_input_gives_one_model():
    pyttb = pytest.importorskip("pyttb")
    cells = np.argwhere(COUNTS)
    expected = ptf.fit(LABELLED, 2)
    toolbox = pyttb.sptensor(cells, COUNTS[COUNTS > 0][:, None], (2, 3))
    for data in (COUNTS, sparse.COO(COUNTS), scipy.sparse.csr_array(COUNTS), toolbox):
        assert_identical(ptf.fit(data, 2), expected)
    table = pd.DataFrame(cells, columns=["i", "j"]).assign(n=COUNTS[COUNTS > 0])
    assert_identical(ptf.fit(table, 2, modes=["i", "j"], count="n"), expected)
    assert_identical(ptf.fit(table.loc[table.index.repeat(table.n)], 2, modes=["i", "j"]), expected)


def test_event_options_reach_the_counting():
    events = pd.DataFrame(
        {
            "src": ["a", "a", "b", None, "a", "rare"],
            "dst": ["b", "b", "a", "a", "b", "a"],
            "time": ["03/04/2020"] * 4 + ["never", "03/04/2020"],
        }
    )
    before = events.copy()
    options = {"missing": "drop", "bad_dates": "drop", "date_format": "%d/%m/%Y", "min_count": 2}
    with pytest.warns(ptf.DataWarning):
        model = ptf.fit(
            events,
            1,
            modes=["src", "dst", "time:day"],
            tz="UTC",
            shared=[("src", "dst")],
            **options,
        )
    day = pd.Timestamp("2020-04-03", tz="UTC")
    assert [index.tolist() for index in model.labels] == [["a", "b"], ["a", "b"], [day]]
    assert model.weights == pytest.approx([3], rel=1e-3)
    pd.testing.assert_frame_equal(events, before)


def test_tables_and_their_options_go_together():
    with pytest.raises(ValueError, match="modes="):
        ptf.fit(pd.DataFrame({"a": [1], "b": [2]}), 1, count="b")
    with pytest.raises(ValueError, match="count applies to a table"):
        ptf.fit(COUNTS, 1, count="n")
    with pytest.raises(ValueError, match="modes applies to a table"):
        ptf.fit(LABELLED, 1, modes=["who", "port"])
    with pytest.raises(ValueError, match=r"read\("):
        ptf.fit("log.csv", 1, modes=["who", "port"])


def test_a_model_as_init_is_matched_by_mode_name_and_label(calls):
    old = ptf.fit(LABELLED, 2)
    events = pd.DataFrame({"port": ["30", "10", "5"], "who": ["b", "b", "c"]})
    new = ptf.fit(events, 2, modes=["port", "who"], init=old)
    weights, factors = calls[-1][5]
    assert np.array_equal(weights, old.weights)
    expected = old.factor("port").reindex([int(x) for x in new.labels[0]], fill_value=0)
    assert np.array_equal(factors[0], expected)
    assert new.info.converged


def test_integer_labels_are_not_taken_for_positions(calls):
    events = pd.DataFrame({"a": [0, 1, 1], "b": [0, 0, 1]})
    old = ptf.fit(events, 1, modes=["a", "b"])
    ptf.fit(events.assign(a=events.a + 1), 1, modes=["a", "b"], init=old)
    assert calls[-1][5][1][0][:, 0] == pytest.approx([2 / 3, 0], rel=1e-3)


def test_a_model_of_other_days_is_a_start(calls):
    old = ptf.fit(LABELLED, 1)
    X = ptf.SparseTensor([[0, 0], [1, 1]], [1, 1], (2, 2), [["a", "b"], [1, 2]], ["who", "port"])
    assert ptf.fit(X, 1, init=old).info.converged
    assert calls[-1][5][1][1].tolist() == [[0.5], [0.5]]


def test_pairs_and_ktensors_as_init():
    pyttb = pytest.importorskip("pyttb")
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 2)) for size in COUNTS.shape]
    starts = [(np.ones(2), factors), (None, factors), pyttb.ktensor(factors)]
    first, *others = (ptf.fit(COUNTS, 2, init=s, seed=k, max_iter=1) for k, s in enumerate(starts))
    for other in others:
        assert_identical(other, first)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        (([1, 1], [np.ones((2, 2)), np.ones((3, 2))]), "rank=2"),
        (([1], [np.ones((3, 1)), np.ones((2, 1))]), r"\(3, 2\), but the data has \(2, 3\)"),
        (([-1], [np.ones((2, 1)), np.ones((3, 1))]), "negative"),
        (([1], [np.ones((2, 1)), np.full((3, 1), np.inf)]), "finite"),
    ],
)
def test_an_unusable_init_is_refused(init, message):
    with pytest.raises(ValueError, match=message):
        ptf.fit(COUNTS, 1, init=init)


def test_a_model_of_other_things_is_refused_as_init():
    other = ptf.SparseTensor([[0, 0]], [1], (1, 1), [["x"], ["y"]])
    with pytest.raises(ValueError, match="no label in common"):
        ptf.fit(other, 1, init=ptf.fit(LABELLED, 1))


def test_time_spent_on_the_input_counts(monkeypatch):
    count = run.read_counts
    monkeypatch.setattr(run, "read_counts", lambda *args: time.sleep(0.2) or count(*args))
    X, _ = ptf.datasets.planted((10, 12, 14), 4, 3000)
    info = ptf.fit(X, 4, max_time=0.1).info
    assert info.stop_reason == "max_time"
    assert info.seconds >= 0.2


def test_a_callback_stops_the_fit_without_a_warning():
    X, _ = ptf.datasets.planted((10, 12, 14), 4, 3000)
    with warnings.catch_warnings(action="error"):
        info = ptf.fit(X, 4, method="mu", callback=lambda info: info.iterations == 2).info
    assert (info.stop_reason, info.iterations) == ("callback", 2)


@pytest.mark.parametrize(
    ("reason", "options", "warns"),
    [
        ("stalled", {"max_iter": 50}, True),
        ("max_iter", {}, True),
        ("max_iter", {"max_iter": 10_000}, False),
        ("max_time", {"max_time": 50}, False),
    ],
)
def test_only_a_stop_that_was_not_asked_for_warns(monkeypatch, reason, options, warns):
    model = ptf.fit(COUNTS, 1)
    info = dataclasses.replace(model.info, converged=False, stop_reason=reason)
    monkeypatch.setattr(counts.poisson, "solve", lambda *args: (*model, info))
    with warnings.catch_warnings(record=True, action="always") as caught:
        ptf.fit(COUNTS, 1, **options)
    assert [(w.category, w.filename) for w in caught] == [
        (ptf.ConvergenceWarning, __file__)
    ] * warns


def test_the_seed_alone_decides_and_global_state_is_left_alone():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((legacy, random.getstate(), np.geterr())), list(warnings.filters)

    X, _ = ptf.datasets.planted((20, 30, 40), 4, 20_000)
    first = ptf.fit(X, 4, seed=1, threads=1, max_iter=3)
    before = state()
    assert_identical(ptf.fit(X, 4, seed=1, threads=2, max_iter=3), first)
    assert not np.array_equal(ptf.fit(X, 4, seed=2, max_iter=3).weights, first.weights)
    assert state() == before


def test_the_best_of_several_descents_is_the_planted_model():
    X, truth = ptf.datasets.planted((30, 40, 50), 5, 50_000)
    descents = [ptf.fit(X, 5, search=0, seed=seed) for seed in range(8)]
    best = min(descents, key=lambda model: model.info.objective)
    assert ptf.match_score(best, truth) > 0.98
