import numpy as np
import pandas as pd
import pytest

from poissontf import fit, match_score


def test_order_sign_scale_and_weights_do_not_matter(model):
    shuffled = [-3 * factor[:, [2, 0, 1]] for factor in model.factors]
    assert match_score(model, ([1, -5, 9], shuffled)) == pytest.approx(1)
    assert match_score((None, [f[:, :2] for f in shuffled]), model) == pytest.approx(1)


def test_the_score_is_the_mean_product_of_cosines():
    a = ([1, 1], [np.eye(2), np.eye(2)])
    b = ([1, 1], [[[0, 3], [1, 4]], [[0, 4], [1, 3]]])
    assert match_score(a, b) == pytest.approx((0.6 * 0.8 + 1) / 2)


def test_models_are_matched_by_mode_name_and_label(make_model):
    a = make_model([[[3], [4]], [[1], [2]]], who=["x", "y"], port=[22, 80])
    b = make_model([[[2], [1]], [[12], [5]]], port=["80", "22"], who=["y", "z"])
    assert match_score(a, b) == pytest.approx(4 / 5 * 12 / 13)
    assert match_score(b, a) == pytest.approx(4 / 5 * 12 / 13)


def test_a_model_without_labels_goes_by_position(model, make_model):
    ranges = {f"mode{k}": pd.RangeIndex(size) for k, size in enumerate(model.shape)}
    assert match_score(model, make_model(list(model.factors), **ranges)) == pytest.approx(1)


def test_models_of_different_things_are_refused(model, make_model):
    with pytest.raises(ValueError, match="no label of mode 'who' in common"):
        match_score(model, make_model(who=["x"], port=[22], day=model.labels[2]))
    with pytest.raises(ValueError, match="cannot be matched"):
        match_score(model, make_model(who=["ann"], port=[22]))
    with pytest.raises(ValueError, match="cannot be matched"):
        match_score(model, make_model(port=[22], who=["ann"], week=[1]))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (None, "must be a model"),
        ([np.ones((3, 3))] * 3, "must be a model"),
        (([1], [[["a"]], [["b"]]]), "real"),
        (([1], [np.ones((3, 1)), np.ones((2, 2))]), "shapes"),
        (([1, 1], [np.ones((3, 1)), np.ones((2, 1))]), "one weight per component"),
        (([1], [np.ones((3, 1)), np.full((2, 1), np.nan)]), "finite"),
        (([1], [np.ones((3, 1)), np.ones((2, 1))]), r"\(3, 2, 4\) and \(3, 2\)"),
    ],
)
def test_what_is_no_model_is_refused(model, other, message):
    with pytest.raises(ValueError, match=message):
        match_score(model, other)


def test_a_week_is_not_matched_with_its_monday():
    events = pd.DataFrame({"who": ["al", "bo"], "t": ["2024-01-01", "2024-01-09"]})
    day, span, week = (fit(events, 1, modes=["who", f"t:{g}"]) for g in ("day", "24h", "week"))
    assert match_score(day, span) == pytest.approx(1)
    with pytest.raises(ValueError, match="by day and by week"):
        match_score(day, week)
