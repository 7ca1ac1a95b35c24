import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf


def dense(model):
    return np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


def test_a_model_unpacks_and_describes_itself(model):
    weights, factors = model
    assert weights.tolist() == [30, 20, 10]
    assert [factor.shape for factor in factors] == [(3, 3), (2, 3), (4, 3)]
    assert model.mode_names == ("who", "port", "day")
    assert "(who: 3 x port: 2 x day: 4), rank=3, total=60, converged" in repr(model)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_equal_and_read_only(model, clone):
    twin = clone(model)
    assert np.array_equal(dense(twin), dense(model))
    assert twin.info == model.info
    assert twin.info.history.equals(model.info.history)
    assert twin.top().equals(model.top())
    for each in (model, twin):
        for array in (each.weights, *each.factors, each.predict([[0, 0, 0]])):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_editing_what_a_model_returns_leaves_it_alone(model):
    before = dense(model)
    table = model.factor("who")
    table.iloc[0, 0] = 9
    table.index.name = "renamed"
    model.labels[0].name = "renamed"
    assert np.array_equal(dense(model), before)
    assert model.mode_names[0] == "who"


def test_factor_by_name_or_number(model):
    table = model.factor("port")
    assert table.index.tolist() == [22, 80]
    assert table.columns.tolist() == [0, 1, 2]
    assert np.array_equal(table, model.factors[1])
    assert table.equals(model.factor(np.int64(1)))


@pytest.mark.parametrize("mode", ["prot", 3, -1, True, 1.0, None])
def test_an_unknown_mode_lists_the_known(model, mode):
    with pytest.raises(ValueError, match=r"\['who', 'port', 'day'\]"):
        model.factor(mode)


@pytest.mark.parametrize("n", [1, 2, 10])
def test_top_agrees_with_sorting(model, n):
    expected = [
        (component, mode, label, share)
        for component in range(3)
        for mode in model.mode_names
        for label, share in sorted(model.factor(mode)[component].items(), key=lambda p: -p[1])[:n]
    ]
    top = model.top(n)
    assert list(top) == ["component", "mode", "label", "share"]
    assert list(top.itertuples(index=False, name=None)) == expected


def test_top_breaks_ties_by_position_omits_zeros_and_keeps_types(make_model):
    model = make_model([[[1], [2], [1], [1]], [[0], [1]]], a=[5, 6, 7, 8], b=[0.5, 1.5])
    assert [repr(label) for label in model.top(2)["label"]] == ["6", "5", "1.5"]
    with pytest.raises(ValueError, match="n must"):
        model.top(0)


def test_predict_at_coordinates(model):
    coords = np.random.default_rng(0).integers(0, model.shape, (40, 3))
    expected = dense(model)[tuple(coords.T)]
    for cells in (coords, coords.tolist(), coords.astype(np.uint8), coords.astype(float)):
        np.testing.assert_allclose(model.predict(cells), expected)
    np.testing.assert_allclose(model.predict(tuple(coords[0])), expected[:1])
    assert model.predict([]).shape == (0,)


def test_predict_at_labels_in_any_column_order(model):
    cells = pd.DataFrame(
        {"day": ["2024-03-04", "2024-03-01"], "port": ["80", "22"], "who": ["ann", "cy"], "x": 0},
        index=[7, 7],
    )
    np.testing.assert_allclose(model.predict(cells), dense(model)[[0, 2], [1, 0], [3, 0]])
    assert model.predict(cells.iloc[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[0, 2, 0]], "outside mode 'port'"),
        ([[-1, 0, 0]], "outside mode 'who'"),
        ([[0.5, 0, 0]], "whole numbers"),
        ([[0, 0], [1, 1], [0, 0]], r"\(k, 3\)"),
        ([["ann", 22, "2024-03-01"]], "DataFrame"),
        ([[0, 0, 0], [0]], "DataFrame"),
        (None, "DataFrame"),
        (pd.DataFrame({"who": ["ann"], "port": [22]}), "no column 'day'"),
        (pd.DataFrame({"who": ["ann", "dee"], "port": 22, "day": "2024-03-01"}), "'dee'"),
    ],
)
def test_predict_refuses_cells_outside_the_model(model, cells, message):
    with pytest.raises(ValueError, match=message):
        model.predict(cells)


def test_predict_bins_raw_times_as_the_fit_did():
    times = pd.to_datetime(["2024-01-01 09:10", "2024-01-01 09:50", "2024-01-09 17:00"])
    events = pd.DataFrame({"who": "ann", "time": times})
    model = ptf.fit(events, 1, modes=["who", "time:week", "time:hour_of_day"])
    expected = [2 * 2 / 3, 2 * 2 / 3, 1 * 1 / 3]
    np.testing.assert_allclose(model.predict(events), expected, rtol=1e-3)
    labelled = pd.DataFrame({"who": "ann", "time": ["2024-01-08"], "time:hour_of_day": 9})
    np.testing.assert_allclose(model.predict(labelled), [1 * 2 / 3], rtol=1e-3)


def test_predict_finds_columns_as_from_events_does(model):
    cells = pd.DataFrame({" Who": ["bob"], "PORT": [80], "day": [pd.Timestamp("2024-03-03")]})
    for table in (cells, cells.set_index("day"), cells.set_index(["day", "PORT"])):
        before = table.copy()
        assert model.predict(table) == pytest.approx([dense(model)[1, 1, 2]])
        pd.testing.assert_frame_equal(table, before)


def test_one_column_does_not_serve_two_modes(make_model):
    with pytest.raises(ValueError, match="no column 'A'"):
        make_model(a=[1, 2], A=[1, 2]).predict(pd.DataFrame({"a": [1]}))
