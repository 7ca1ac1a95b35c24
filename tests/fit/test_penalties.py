"""`smooth`, `prior` and `fixed`, against the dense formula of the penalised objective."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

SHAPE = 6, 5, 12


def planted(seed=0, events=600):
    rng = np.random.default_rng(seed)
    bumps = np.exp(-0.5 * ((np.arange(SHAPE[2])[:, None] - [3, 8]) / 2) ** 2)
    factors = [rng.gamma(0.5, size=(SHAPE[0], 2)), rng.gamma(0.5, size=(SHAPE[1], 2)), bumps]
    rates = np.einsum("ir,jr,kr->ijk", *(factor / factor.sum(axis=0) for factor in factors))
    counts = rng.poisson(events * rates / 2).astype(float)
    counts[:, :, 5] = counts[4] = 0
    return counts


def objective(counts, weights, factors, widths, priors, observed=1.0, exposure=None, cycle=False):
    """The manual's formula. `exposure` is that of the last mode."""
    sizes = [np.ones(len(factor)) for factor in factors]
    sizes[-1] = sizes[-1] if exposure is None else exposure
    means = [factor * size[:, None] for factor, size in zip(factors, sizes, strict=True)]
    rates = np.einsum("r,ir,jr,kr->ijk", weights, *means)
    value = (observed * (rates - counts * np.log(np.maximum(rates, 1e-300)))).sum()
    for mode in {*widths, *priors}:
        columns, size = means[mode] / means[mode].sum(axis=0), sizes[mode] / sizes[mode].mean()
        prior = priors.get(mode, 1e-9)
        if prior < 0:
            mean = (observed * counts).sum() / weights.size
            value -= prior * np.log1p(2 * mean * columns / -prior).sum()
        else:
            value += (prior * size[:, None] * np.log(size[:, None] / size.size / columns)).sum()
        roots = np.sqrt(columns / size[:, None])
        steps = np.diff(roots, axis=0, **({"append": roots[:1]} if cycle else {}))
        value += (
            (observed * counts).sum() / weights.size * widths.get(mode, 0) ** 2 * (steps**2).sum()
        )
    return value


def violation(function, model, free_modes=(0, 1, 2)):
    """The KKT violation by finite differences, in each entry of each factor times the weights."""
    worst, ones = 0.0, np.ones(model.rank)
    for mode in free_modes:
        loadings = model.factors[mode] * model.weights

        def at(entry, shift, mode=mode, loadings=loadings):
            factors = list(model.factors)
            factors[mode] = loadings.copy()
            factors[mode][entry] += shift
            return function(ones, factors)

        for entry, value in np.ndenumerate(loadings):
            if value == 0 or value > 1e-3:
                up, down = 1e-4 * max(value, 1e-3), -1e-4 * value
                worst = max(worst, abs(min(value, (at(entry, up) - at(entry, down)) / (up - down))))
    return worst


CASES = [({}, {0: -2.0}), ({2: 2.0}, {}), ({}, {0: 0.5, 1: 2.0}), ({0: 0.3, 2: 3.0}, {2: 1.0})]


@pytest.mark.parametrize("method", ["auto", "pdnr", "pqnr", "mu"])
@pytest.mark.parametrize(("widths", "priors"), CASES)
def test_a_fit_ends_at_a_kkt_point_of_the_penalised_objective(method, widths, priors):
    counts = planted()
    model = ptf.fit(counts, 2, smooth=widths, prior=priors, method=method, tol=1e-5, search=1)

    def function(weights, factors):
        return objective(counts, weights, factors, widths, priors)

    assert model.info.converged
    assert model.info.objective == pytest.approx(function(*model), rel=1e-9)
    assert model.weights.sum() == pytest.approx(counts.sum())
    assert violation(function, model) < 1e-4
    plain = ptf.fit(counts, 2)
    assert function(*model) < function(plain.weights, [f + 1e-9 for f in plain.factors]) - 0.05


def test_a_component_may_lose_all_its_weight():
    model = ptf.fit(planted(), 2, smooth={0: 1, 2: 5}, prior={2: 1}, search=0)
    assert (model.info.converged, model.weights[1] < 1e-3) == (True, True)


def test_the_search_passes_over_a_run_of_empty_bins():
    counts = np.random.default_rng(0).poisson(1.0, (20, 20, 12))
    counts[:, :, 3:9] = 0
    model = ptf.fit(counts, 2, smooth={2: 1})
    assert model.info.objective == pytest.approx(objective(counts, *model, {2: 1}, {}))


def test_with_unobserved_cells_and_exposure():
    counts, exposure = planted(), np.linspace(1, 3, SHAPE[2])
    observed = np.random.default_rng(1).random(SHAPE) > 0.2
    terms = {2: 2.0}, {0: 0.5, 2: 0.2}
    options = {"unobserved": np.argwhere(~observed), "exposure": {2: exposure}, "tol": 1e-5}
    model = ptf.fit(counts, 2, smooth=terms[0], prior=terms[1], **options)

    def function(weights, factors):
        return objective(counts, weights, factors, *terms, observed, exposure)

    assert model.info.objective == pytest.approx(function(*model), rel=1e-9)
    assert violation(function, model) < 2e-4


def events_at(times, **columns):
    return pd.DataFrame({"a": "x", "time": pd.to_datetime(times), **columns})


def test_cycles_are_smoothed_round_the_clock():
    events = events_at(["2024-01-01 23:10"] * 50)
    model = ptf.fit(events, 1, modes=["a", "time:hour_of_day"], smooth=2, tol=1e-7)
    hours = model.factors[1][:, 0]
    assert hours[:5] == pytest.approx(hours[22:17:-1], rel=1e-4)
    counts = np.zeros((1, 1, 24))
    counts[0, 0, 23] = 50
    factors = [np.ones((1, 1)), *model.factors]
    expected = objective(counts, model.weights, factors, {2: 2}, {}, cycle=True)
    assert model.info.objective == pytest.approx(expected)


@pytest.mark.parametrize("width", [3, 8])
def test_the_width_is_the_spread_of_an_event(width):
    counts = np.zeros((1, 201))
    counts[0, 100] = 1000
    column = ptf.fit(counts, 1, smooth={1: width}).factors[1][:, 0]
    assert np.sqrt(column @ (np.arange(201) - 100) ** 2) == pytest.approx(width, rel=0.05)


def test_years_with_gaps_are_as_far_apart_as_they_are():
    years = ["2000", "2001", "2002", "2003", "2040"]
    events = pd.DataFrame({"a": "x", "year": years, "n": [1, 1, 1, 1000, 1]})
    shares = ptf.fit(events, 1, modes=["a", "year"], count="n", smooth=1).factor("year")[0]
    assert shares["2002"] > 20 * shares["2040"]


def test_an_unobserved_bin_is_passed_over_and_not_taken_as_empty():
    counts = np.full((2, 7), 50.0)
    counts[:, 3] = 0
    model = ptf.fit(counts, 1, smooth={1: 2}, unobserved=np.array([[0, 3], [1, 3]]))
    assert np.delete(model.to_dense(), 3, axis=1) == pytest.approx(50, rel=1e-3)


def test_a_prior_at_rank_one_adds_its_events_to_each_label():
    counts = planted()
    totals = counts.sum(axis=(1, 2)) + 3
    model = ptf.fit(counts, 1, prior={0: 3})
    assert model.factors[0][:, 0] == pytest.approx(totals / totals.sum(), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_smoothing_does_not_depend_on_the_unit(scale):
    counts = planted()
    with pytest.warns(ptf.DataWarning) if scale < 1 else np.errstate():
        scaled = ptf.fit(counts * scale, 2, smooth={2: 2})
    assert scaled.info.converged
    assert ptf.match_score(scaled, ptf.fit(counts, 2, smooth={2: 2})) > 0.9999


def test_threads_and_checkpoints_change_nothing(tmp_path):
    options = {"smooth": {2: 2}, "prior": {0: 0.1}}
    whole = ptf.fit(planted(), 3, threads=1, **options)
    options |= {"checkpoint": tmp_path / "fit.ptf", "checkpoint_every": 0}
    ptf.fit(planted(), 3, callback=lambda info: info.iterations == 7, **options)
    resumed = ptf.fit(planted(), 3, threads=2, **options)
    assert all(map(np.array_equal, whole.factors, resumed.factors))
    with pytest.raises(ValueError, match="smooth"):
        ptf.fit(planted(), 3, **options | {"smooth": {2: 3}})


@pytest.mark.parametrize("modes", [[1], [0, 1], [0, 1, 2]])
def test_fixed_factors_stay_and_the_rest_is_optimal(modes):
    counts, rng = planted(), np.random.default_rng(2)
    given = {mode: rng.dirichlet(np.ones(SHAPE[mode]), 3).T for mode in modes}
    model = ptf.fit(counts, 3, fixed=given, tol=1e-6)
    assert model.info.converged
    assert all(np.array_equal(model.factors[mode], given[mode]) for mode in modes)
    free = set(range(3)) - set(modes)
    assert violation(lambda *model: objective(counts, *model, {}, {}), model, free) < 1e-4
    ratios = counts / np.maximum(model.to_dense(), 1e-300)
    slopes = 1 - np.einsum("ijk,ir,jr,kr->r", ratios, *model.factors)
    assert np.abs(np.minimum(model.weights, slopes)).max() < 1e-5


@pytest.fixture
def words():
    rows = [("ann", "cat", 9), ("ann", "dog", 7), ("bob", "owl", 30), ("bob", "emu", 20)]
    old = pd.DataFrame(rows, columns=["who", "word", "n"])
    return ptf.fit(old, 2, modes=["who", "word"], count="n")


def test_fixed_goes_by_label_and_keeps_labels_without_events(words):
    new = pd.DataFrame({"who": ["cy"] * 3 + ["di"], "word": ["dog", "dog", "cat", "owl"]})
    for options in {"fixed": {"word": words.factor("word")}}, {"fixed": "word", "init": words}:
        model = ptf.fit(new, 2, modes=["who", "word"], **options)
        pd.testing.assert_frame_equal(model.factor("word"), words.factor("word"))
        assert model.weights == pytest.approx([1, 3], abs=1e-3)


def test_fixed_factors_that_cannot_be_used(words):
    factor, modes = words.factor("word"), ["who", "word"]
    new = pd.DataFrame({"who": ["cy", "di"], "word": ["dog", "owl"]})
    for fixed, rank, message in [
        ({"word": factor.drop("dog")}, 2, "lacks 1 label.*dog"),
        ({"word": factor.mul(factor.index != "dog", axis=0)}, 2, "no rate.*dog"),
        ({"word": factor}, 3, "rank=2"),
        ({"word": factor}, "auto", "rank=2"),
        ({"word": -factor}, 2, "at least 0"),
        ({"word": np.ones((5, 2))}, 2, "shape"),
        ("word", 2, "init"),
    ]:
        with pytest.raises(ValueError, match=message):
            ptf.fit(new, rank, modes=modes, fixed=fixed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": {"who": 2}}, "no order"),
        ({"smooth": {"yaer": 2}}, "year"),
        ({"smooth": {"year": -1}}, "smooth"),
        ({"smooth": "wide"}, "smooth"),
        ({"prior": {"who": np.nan}}, "prior"),
        ({"prior": {"who": 1}, "fixed": {"who": np.ones((2, 1))}}, "both"),
        ({"smooth": 1, "prior": -1}, "sparse"),
        ({"smooth": 1, "client": "unused"}, "one machine"),
    ],
)
def test_bad_options(options, message):
    events = pd.DataFrame({"who": ["a", "b", "a"], "year": [2001, 2002, 2003]})
    with pytest.raises(ValueError, match=message):
        ptf.fit(events, 1, modes=["who", "year"], **options)


@pytest.mark.parametrize("seed", range(3))
def test_a_spare_component_may_vanish_beside_smooth_rates(seed):
    rng = np.random.default_rng(seed)
    counts, exposure = rng.poisson(1000, (8, 8, 5)), {0: np.exp(rng.normal(size=8))}
    model = ptf.fit(counts, 2, smooth={0: 10}, exposure=exposure, search=0)
    assert model.info.converged


@pytest.mark.parametrize("option", [{"smooth": {2: 2}}, {"prior": 0.1}])
def test_a_plain_fit_refuses_the_checkpoint_of_a_penalised_one(option, tmp_path):
    ptf.fit(planted(), 2, checkpoint=tmp_path / "fit.ptf", **option)
    with pytest.raises(ValueError, match=next(iter(option))):
        ptf.fit(planted(), 2, checkpoint=tmp_path / "fit.ptf")


def test_a_checkpoint_keeps_a_choice_that_was_cut_short(tmp_path):
    options = {"smooth": {2: "auto"}, "checkpoint": tmp_path / "fit.ptf"}
    assert ptf.fit(planted(events=60), 1, smooth={2: "auto"}).factors[2][5, 0] > 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("poissontf._selection.smoothing._NARROWEST", 100)
        ptf.fit(planted(events=60), 1, callback=lambda _: True, **options)
    assert ptf.fit(planted(events=60), 1, **options).factors[2][5, 0] == 0
    with pytest.raises(ValueError, match="smooth"):
        ptf.fit(planted(events=60), 1, **options | {"smooth": False})


def test_smoothing_is_chosen_beside_a_fixed_factor():
    rng = np.random.default_rng(0)
    given = rng.dirichlet(np.ones(8), 2).T
    rates = given @ (6 + 5 * np.sin(np.arange(150) / [[15], [9]]))
    counts = rng.poisson(rates)
    models = [ptf.fit(counts, 2, fixed={0: given}, smooth={1: width}) for width in (0, "auto")]
    plain, smooth = (np.abs(model.to_dense() - rates).mean() for model in models)
    assert smooth < 0.7 * plain


def test_fixed_leaves_a_tensors_labels_at_their_positions(words):
    new = pd.DataFrame({"who": ["cy"] * 3 + ["di"], "word": ["dog", "dog", "cat", "owl"]})
    X, factor = ptf.from_events(new, ["who", "word"]), words.factor("word")[::-1]
    model = ptf.fit(X, 2, fixed={"word": factor}, unobserved=np.array([[0, 0]]))
    assert list(model.labels[1]) == [*X.labels[1], "emu"]
    assert model.weights[1] * factor.loc["dog", 1] == pytest.approx(2, rel=1e-3)


def test_fixed_keeps_shared_labels_without_events():
    old = pd.DataFrame({"from": list("aabc"), "to": list("bcad")})
    options = {"modes": ["from", "to"], "shared": [("from", "to")]}
    first = ptf.fit(old, 1, **options)
    model = ptf.fit(old[[True, False, True, False]], 1, init=first, fixed=[0, 1], **options)
    for mode in "from", "to":
        pd.testing.assert_frame_equal(model.factor(mode), first.factor(mode))


def test_a_width_of_zero_needs_no_mode_of_times():
    assert ptf.fit(np.eye(2), 1, smooth=0).info.converged


def test_a_sparse_mode_may_start_with_loadings_on_labels_without_events():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.15, (30, 8, 4)) * rng.integers(1, 10**6, (30, 8, 4))
    counts[0] = 0
    weights, factors = ptf.fit(counts, 2, prior={0: -1})
    model = ptf.fit(counts, 2, prior={0: -1}, init=(weights, [f + 1e-3 for f in factors]))
    assert model.info.converged
    assert not model.factors[0][0].any()
