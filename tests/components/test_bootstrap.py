"""The bootstrap, against planted models and closed forms."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from benchmarks.components.intervals import covered_share
from benchmarks.components.papers import MODES, planted_papers


@pytest.fixture(scope="module")
def papers():
    return planted_papers(np.random.default_rng(0), 1200, 60)


@pytest.fixture(scope="module")
def model(papers):
    return ptf.fit(papers.events, 3, modes=MODES, group="paper", smooth=False)


def test_intervals_cover_the_truth_only_if_groups_go_together(papers, model):
    by_group, singly = (model.bootstrap(papers.events, 30, group=g) for g in (None, False))
    truth = papers.on_labels(model)
    assert (by_group.group, singly.group) == ("paper", None)
    assert 0.82 < covered_share(model, by_group, truth) < 0.97
    assert covered_share(model, singly, truth) < 0.7


def test_at_rank_one_the_intervals_are_those_of_counts():
    counts = np.random.default_rng(0).poisson(40, (5, 30))
    found = ptf.fit(counts, 1).bootstrap(counts, 400, level=0.8)
    z, total = 1.2816, counts.sum()
    (weight,) = found.components.itertuples()
    assert weight.high - weight.low == pytest.approx(2 * z * total**0.5, rel=0.15)
    rows = found.loadings(0)
    errors = np.sqrt(rows.share * (1 - rows.share) / total)
    assert (rows.high - rows.low).to_numpy() == pytest.approx(2 * z * errors, rel=0.15)


def test_bursts_widen_the_intervals():
    bursts = np.random.default_rng(0).poisson(20, (30, 40))
    singles = np.random.default_rng(0).poisson(180, (30, 40))
    tables = [ptf.fit(each, 1).bootstrap(each, 100).components for each in (9 * bursts, singles)]
    wide, narrow = ((table.high - table.low).item() for table in tables)
    assert wide / narrow == pytest.approx(3, rel=0.3)


def test_spare_components_recur_less_than_true_ones(papers):
    model = ptf.fit(papers.events, 5, modes=MODES, group="paper", smooth=2)
    recurrence = model.bootstrap(papers.events, 20).components.recurrence
    assert recurrence[:3].min() > 0.9
    assert recurrence[3:].mean() < 0.5


def test_a_label_between_two_components_has_no_sure_cluster():
    counts = np.kron(np.eye(2), np.full((4, 4), 30))
    counts[0] = 15
    model = ptf.fit(counts, 2).with_names(["one", "other"])
    clusters = model.bootstrap(counts).clusters(0)
    assert clusters.component.tolist()[1:] == model.membership(0).idxmax(axis=1).tolist()[1:]
    assert 0.2 < clusters.recurrence[0] < 0.8
    assert (clusters.recurrence[1:] == 1).all()


def test_penalties_exposure_and_unobserved_cells_are_those_of_the_fit():
    counts = np.random.default_rng(0).poisson(30, (6, 6, 4))
    fixed = np.full((6, 1), 1 / 6)
    options = {"exposure": {2: [1, 1, 2, 2]}, "unobserved": ptf.diagonal(0, 1), "fixed": {0: fixed}}
    found = ptf.fit(counts, 1, **options).bootstrap(counts, 20)
    assert found.loadings(0)[["low", "high"]].to_numpy() == pytest.approx(1 / 6)
    (weight,) = found.components.itertuples()
    assert 0.95 * weight.weight < weight.low < weight.high < 1.05 * weight.weight


def test_a_saved_model_draws_alike_from_a_file(papers, model, tmp_path):
    model.save(tmp_path / "m.ptf")
    papers.events.to_csv(tmp_path / "e.csv", index=False)
    tables = [
        ptf.load(tmp_path / "m.ptf").bootstrap(tmp_path / "e.csv", 3, threads=t).components
        for t in (1, 2)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_other_events_and_bad_options_are_refused(papers, model):
    for events, options, message in [
        (papers.events[:-5], {}, "not the events"),
        (papers.events.drop(columns="paper"), {}, "paper"),
        (papers.events, {"n": 1}, "n must"),
        (papers.events, {"level": 90}, "level"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.bootstrap(events, **options)


def test_the_report_gives_the_stability_of_the_fits_own_events(papers, model, tmp_path):
    def page(events, **options):
        model.report(tmp_path / "page.html", events, **options)
        return (tmp_path / "page.html").read_text()

    assert page(papers.events).count("Recurs in") == 3
    assert "Recurs in" not in page(papers.events[:500]) + page(papers.events, bootstrap=0)
    draws = model.bootstrap(papers.events, 4)
    text, first = page(None, bootstrap=draws), draws.components.iloc[0]
    assert "from 4 fits" in text
    assert f"weight {first.low:,.0f} to {first.high:,.0f}" in text
    with pytest.raises(ValueError, match="another model"):
        page(None, bootstrap=ptf.fit(np.eye(2), 1).bootstrap(np.eye(2), 2))


def test_events_without_a_group_are_not_one_group(papers):
    events = papers.events.assign(paper=papers.events.paper.where(papers.events.paper % 2 == 0))
    model = ptf.fit(events, 1, modes=MODES, group="paper", missing="keep", smooth=False)
    (weight,) = model.bootstrap(events, 20).components.itertuples()
    assert weight.high - weight.low < 0.15 * weight.weight


@pytest.mark.parametrize(("group", "message"), [("half", "2 groups"), (0, "one column")])
def test_groups_that_cannot_be_resampled(papers, model, group, message):
    with pytest.raises(ValueError, match=message):
        model.bootstrap(papers.events.assign(half=papers.events.paper % 2), group=group)
