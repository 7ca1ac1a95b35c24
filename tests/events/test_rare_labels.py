"""New events against a model whose rare labels `min_count` dropped."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

MODES = ["sender", "receiver", "time:day"]
USUAL = [("ann", "bob", 30), ("bob", "ann", 20)]


def day(number, more=()):
    """The usual mail, and 25 messages from people who never write again."""
    rows = [*USUAL, *((f"rare{number}.{k}", "ann", 1) for k in range(25)), *more]
    table = pd.DataFrame(rows, columns=["sender", "receiver", "n"])
    return table.assign(time=pd.Timestamp("2024-01-01") + pd.Timedelta(days=number))


@pytest.fixture(scope="module", params=[None, [("sender", "receiver")]])
def model(request, tmp_path_factory):
    events, path = pd.concat(map(day, range(21))), tmp_path_factory.mktemp("rare") / "m.ptf"
    with pytest.warns(ptf.DataWarning, match="below min_count"):
        ptf.fit(events, 2, modes=MODES, count="n", shared=request.param, min_count=10).save(path)
    return ptf.load(path)


def test_an_ordinary_day_is_no_surge(model):
    with pytest.warns(ptf.DataWarning, match="Left out 25 of 75 events"):
        scores = model.score(day(21), by="time")
    assert scores.observed.tolist() == [50]
    assert scores.expected.tolist() == pytest.approx([50], rel=0.01)


def test_a_known_label_stays_however_quiet(model):
    scores = model.score(day(21)[:2].assign(n=1), by="sender")
    assert dict(zip(scores.sender, scores.observed, strict=True)) == {"ann": 1, "bob": 1}


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
def test_a_newcomer_who_reaches_it_is_scored_and_added(model):
    events = day(21, [("zed", "bob", 10), ("yan", "bob", 9)])
    with pytest.warns(ptf.DataWarning, match="Left out 34 of 94 events"):
        scores, updated = model.score(events), model.update(events)
    assert scores.iloc[0][["sender", "observed", "reason"]].tolist() == ["zed", 10, "unseen_label"]
    assert updated.labels[0].tolist() == ["ann", "bob", "zed"]
    assert updated.weights.sum() == pytest.approx(22 * 50 + 10)


def test_a_day_of_rare_labels_alone_is_silence(model):
    with pytest.warns(ptf.DataWarning, match="Left out 25 of 25 events"):
        scores = model.score(day(21)[2:], by="time")
    assert scores[["observed", "reason"]].to_numpy().tolist() == [[0, "deficit"]]


def test_a_tensor_is_scored_whole(model):
    scores = model.score(ptf.from_events(day(21), MODES, "n"), by="time")
    assert scores.observed.tolist() == [75]


def test_loadings_are_found_for_every_label_of_the_mode_that_is_asked_for(model):
    loadings = model.transform(day(21), mode="sender")
    np.testing.assert_allclose(loadings.sum(axis=1), [30, 20] + [1] * 25, rtol=1e-3)
