"""Relevance, memberships, similar labels and the pairing of two models."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf


def test_relevance_is_that_of_ldavis(make_model):
    model = make_model(word=range(40), who=range(5))
    shares = model.factor("word")
    usual = shares @ model.weights / model.weights.sum()
    relevance = 0.4 * np.log(shares) + 0.6 * np.log(shares.div(usual, axis=0))
    top = model.top(6, by="relevance")
    assert list(top) == list(model.top())
    assert not top.equals(model.top(6))
    for k, rows in top[top["mode"] == "word"].groupby("component"):
        assert rows["label"].tolist() == relevance[k].nlargest(6).index.tolist()
        assert rows["share"].tolist() == shares[k][rows["label"].tolist()].tolist()


def test_relevance_needs_counts(model):
    with pytest.raises(ValueError, match="'share', 'relevance'"):
        model.top(by="lift")
    with pytest.raises(ValueError, match="Poisson"):
        ptf.fit_cp(np.ones((2, 3, 2)), 1).top(by="relevance")


def test_the_relevance_of_a_tucker_model():
    counts = np.array([[50, 40, 0], [50, 0, 40]]) * [[1], [2]]
    top = ptf.fit_tucker(counts, (2, 2), loss="kl").top(1, by="relevance")
    assert set(top["label"][top["mode"] == top["mode"].iloc[-1]]) == {1, 2}


@pytest.mark.parametrize("exposure", [None, {1: np.array([100.0, 1.0])}])
def test_membership_counts_events(exposure):
    """The second row is half of the small component, and yet lies mostly in the large one."""
    counts = np.array([[900, 0], [100, 0], [0, 0], [0, 0]]) + np.outer([0, 1, 1, 0], [0, 10])
    factors = [np.array([[0.9, 0], [0.1, 0.5], [0, 0.5], [0, 0]]), np.eye(2)]
    model = ptf.fit(counts, 2, exposure=exposure, init=(np.array([1000.0, 20]), factors))
    table = model.membership(0)[np.argsort(-model.factors[0][0])]
    np.testing.assert_allclose(table[:3], [[1, 0], [10 / 11, 1 / 11], [0, 1]], atol=1e-3)
    assert table.iloc[3].isna().all()
    assert model.similar(0, 0)["label"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="no events"):
        model.similar(0, 3)


@pytest.mark.parametrize("own", [(300, 0), (300, 300)])
def test_labels_with_an_event_or_two_do_not_crowd_out_the_telling_ones(own):
    counts = {"own": own, "twin": (own[0] // 3 - 2, own[1] // 3 + 2), "other": (0, 400)}
    counts |= {f"rare{k}": np.sign(own) for k in range(20)}
    rows = [(who, k, n) for who, each in counts.items() for k, n in enumerate(each)]
    model = ptf.fit(pd.DataFrame(rows, columns=["who", "k", "n"]), 2, modes=["who", "k"], count="n")
    table = model.similar("who", "own", n=3)
    assert list(table) == ["label", "similarity", "events"]
    assert (len(table), table["label"][0], table["events"][0]) == (3, "twin", sum(counts["twin"]))
    assert 1 >= table["similarity"][0] > table["similarity"][1]
    with pytest.raises(ValueError, match="'twin'"):
        model.similar("who", "twinn")


def test_the_pairing_of_two_models(model):
    other = model.weights[[2, 0]], [factor[:, [2, 0]] for factor in model.factors]
    pairs = ptf.match_score(model.with_names(["p", "q", "r"]), other, pairing=True)
    assert pairs.to_dict("list") == {"a": ["p", "r"], "b": [1, 0], "score": pytest.approx([1, 1])}
