"""`group`: papers are held out whole, and choose the smoothing and the rank."""

import warnings

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from benchmarks.components.papers import planted_papers
from poissontf._data import Structure, read_counts
from poissontf._kernels import Pool
from poissontf._models import state_of
from poissontf._selection.splits import split_of

MODES = ["author", "word", "year"]


@pytest.fixture(scope="module")
def papers():
    return planted_papers(np.random.default_rng(0), n_papers=500, n_authors=900, overlap=0.75)


def options_of(model):
    return state_of(model).training.options


def test_a_plain_fit_that_only_divides_time_says_so_and_group_cures_it(papers):
    with pytest.warns(ptf.DataWarning, match="only divide up 'year'.*group="):
        plain = ptf.fit(papers.events, 3, modes=MODES)
    with warnings.catch_warnings(action="error"):
        model = ptf.fit(papers.events, 3, modes=MODES, group="paper")
    assert options_of(model)["group"] == "paper"
    assert options_of(model)["smooth"]["year"] >= 1
    assert model.info.converged
    assert papers.match(model) > papers.match(plain) + 0.1


def test_real_eras_are_no_cause_for_a_warning():
    counts = np.random.default_rng(0).poisson(np.kron(np.eye(3), np.full((8, 5), 9.0)))
    events = pd.DataFrame(np.add(np.argwhere(counts), [0, 2000]), columns=["word", "year"])
    with warnings.catch_warnings(action="error"):
        ptf.fit(events.assign(n=counts[counts > 0]), 3, modes=["word", "year"], count="n")


def test_sharp_times_are_left_unsmoothed():
    rng = np.random.default_rng(0)
    days = rng.choice(np.arange(0, 60, 3), 3000)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    events = pd.DataFrame({"a": rng.integers(0, 5, 3000), "time": times, "g": np.arange(3000)})
    for options in {"group": "g"}, {"smooth": "auto"}:
        assert "smooth" not in options_of(ptf.fit(events, 1, modes=["a", "time:day"], **options))


def test_auto_without_groups_brings_smooth_rates_nearer():
    rng = np.random.default_rng(0)
    rates = np.outer(np.ones(8), 1.2 + np.sin(np.arange(150) / 15))
    counts = rng.poisson(rates)
    models = ptf.fit(counts, 1), ptf.fit(counts, 1, smooth={1: "auto"})
    plain, smooth = (np.abs(model.to_dense() - rates).mean() for model in models)
    assert smooth < 0.7 * plain


def test_groups_choose_the_rank_that_cells_overrate():
    events = planted_papers(np.random.default_rng(1), n_papers=600, n_authors=150).events
    with warnings.catch_warnings(action="ignore", category=ptf.ConvergenceWarning):
        by_cells = ptf.select_rank(events, range(1, 9), modes=MODES).rank
    assert ptf.select_rank(events, range(1, 9), modes=MODES, group="paper").rank == 3 < by_cells
    assert ptf.fit(events, "auto", modes=MODES, group="paper").rank == 3


def test_a_fold_is_fitted_without_its_groups(papers):
    counts = read_counts(papers.events, {"modes": MODES}, structure=Structure("paper"))
    split = split_of(counts, 0)
    members = counts.groups.members
    assert (pd.Series(split.folds).groupby(members).nunique() == 1).all()
    with Pool(1) as pool:
        (held_out,) = split.fit_fold(0, [1], pool)
    is_fitted = split.folds != 0
    words = counts.tensor.coords[counts.groups.cells[is_fitted], 1]
    totals = np.bincount(words, split.values[is_fitted], counts.tensor.shape[1])
    assert held_out.model.factors[1][:, 0] * held_out.model.weights == pytest.approx(totals, 1e-3)


def test_the_group_changes_neither_the_counts_nor_how_later_events_are_read(papers):
    options = {"modes": ["author", "word", "year:year"], "min_count": 8, "smooth": False}
    with warnings.catch_warnings(action="ignore", category=ptf.DataWarning):
        plain = ptf.fit(papers.events, 2, **options)
        model = ptf.fit(papers.events, 2, group="paper", **options)
    assert all(map(np.array_equal, plain.factors, model.factors))
    assert state_of(plain).training.schema == state_of(model).training.schema


def test_a_tensor_has_its_groups_as_a_mode(papers, tmp_path):
    X = ptf.from_events(papers.events, ["paper", *MODES])
    model = ptf.fit(X, 2, group="paper", smooth=2)
    same = ptf.fit(papers.events, 2, modes=MODES, group="paper", smooth=2)
    assert all(map(np.array_equal, model.factors, same.factors))
    model.save(tmp_path / "m.ptf")
    assert options_of(ptf.load(tmp_path / "m.ptf")) == options_of(same)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "papr"}, "paper"),
        ({"group": "year"}, "is a mode"),
        ({"group": ["paper"]}, "one column"),
        ({"group": "paper:10"}, "no unit"),
        ({"group": "half"}, "2 groups"),
        ({"group": "paper", "distinct": True}, "distinct"),
    ],
)
def test_bad_groups(papers, options, message):
    with pytest.raises(ValueError, match=message):
        ptf.fit(papers.events.assign(half=papers.events.paper % 2), 2, modes=MODES, **options)
