"""The least-squares methods of `fit_cp`, and `merge_cp`."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.optimize

import poissontf as ptf
from poissontf.datasets import border_rank, collinear, matrix_multiplication
from poissontf.diagnostics import angular_error, angular_error_bound, sir
from tests.oracles import dense_model

METHODS = [
    {},
    {"method": "als"},
    {"method": "als", "line_search": "plain"},
    {"method": "als", "line_search": "exact"},
    {"method": "hals"},
    {"method": "lm"},
    {"method": "dgn"},
]
NONNEGATIVE = [*METHODS, {"method": "qals"}, {"method": "qals", "group_size": 2}]


def planted(shape=(12, 10, 9), rank=3, noise=0.0):
    rng = np.random.default_rng(0)
    factors = [rng.random((n, rank)) * (rng.random((n, rank)) < 0.7) for n in shape]
    x = dense_model(np.ones(rank), factors)
    return x + noise * rng.normal(size=shape), (np.ones(rank), factors)


def sparse(x, labels=None):
    return ptf.SparseTensor(np.argwhere(x), x[x != 0], x.shape, labels)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("shape", [(12, 10, 9), (5, 6, 4, 5)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "complex"])
def test_each_method_finds_an_exact_model(options, shape, kind):
    x, truth = collinear(shape, 3, 1.5, complex=kind == "complex")
    model = ptf.fit_cp(sparse(x) if kind == "sparse" else x, 3, **options)
    assert model.info.converged
    np.testing.assert_allclose(model.to_dense(), x, atol=1e-8)
    assert ptf.match_score(model, truth) > 1 - 1e-9


@pytest.mark.parametrize("options", NONNEGATIVE, ids=str)
@pytest.mark.parametrize("as_data", [np.asarray, sparse])
def test_each_method_reaches_the_nonnegative_minimum(options, as_data):
    x, _ = planted(noise=0.05)
    model = ptf.fit_cp(as_data(x), 3, nonnegative=True, tol=1e-9, **options)
    assert model.info.converged
    assert model.info.objective == pytest.approx(np.sum((model.to_dense() - x) ** 2) / 2)
    assert (np.diff(model.info.history["objective"]) < 1e-10).all()
    weights, (a, b, c) = model
    design = np.einsum("jr,kr->jkr", b, c).reshape(-1, 3)
    rows = [scipy.optimize.nnls(design, row)[0] for row in x.reshape(len(x), -1)]
    np.testing.assert_allclose(a * weights, rows, atol=1e-6)
    assert (a == 0).any()


@pytest.mark.parametrize("options", NONNEGATIVE, ids=str)
@pytest.mark.parametrize("nonnegative", [None, True])
@pytest.mark.parametrize(
    "x", [np.ones((3, 4, 2)), np.pad([[[5]]], 1), np.outer([1, 2], [4, 0, 1]), np.ones((1, 4, 1))]
)
def test_a_rank_above_the_datas_gives_an_exact_finite_model(options, nonnegative, x):
    model = ptf.fit_cp(x, 5, nonnegative=nonnegative, **options)
    assert model.info.converged
    np.testing.assert_allclose(model.to_dense(), x, atol=1e-8)


def test_plain_als_takes_the_sweeps_of_pyttb():
    x, _ = planted(noise=0.05)
    start = [np.random.default_rng(n).random((n, 3)) for n in x.shape]
    init = pyttb.ktensor(list(map(np.asfortranarray, start)))
    theirs = pyttb.cp_als(pyttb.tensor(x), 3, 0, 5, init=init, printitn=0)[0]
    ours = ptf.fit_cp(x, 3, method="als", init=(None, start), max_iter=5)
    np.testing.assert_allclose(ours.to_dense(), theirs.full().data, atol=1e-9)


def test_line_searches_shorten_a_swamp():
    x, _ = collinear((10, 10, 10), 3, 0.4)
    none, plain, exact = (
        ptf.fit_cp(x, 3, method="als", line_search=name, tol=1e-8).info.iterations
        for name in ("none", "plain", "exact")
    )
    assert max(plain, exact) < 0.7 * none


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_the_default_fits_collinear_factors_to_the_noise(noise, seed):
    x, truth = collinear((20, 20, 20), 4, 0.15 if noise < 0.01 else 0.3, noise=noise, seed=seed)
    model = ptf.fit_cp(x, 4)
    assert model.info.converged
    assert model.info.objective < np.sum((dense_model(*truth) - x) ** 2) / 2
    variance = noise**2 * np.mean(x**2)
    assert angular_error(truth, model) == pytest.approx(angular_error_bound(truth, variance), abs=3)


def test_strassens_seven_products_are_found():
    x = matrix_multiplication(2)
    a, b = np.random.default_rng(0).random((2, 2, 2))
    np.testing.assert_allclose(np.einsum("ijk,i,j->k", x, a.ravel(), b.ravel()), (a @ b).ravel())
    np.testing.assert_allclose(ptf.fit_cp(x, 7, search=3).to_dense(), x, atol=1e-8)


def test_diverging_components_are_named():
    with pytest.warns(ptf.DivergenceWarning, match=r"\(0, 1\) are far heavier"):
        model = ptf.fit_cp(x := border_rank(), 2, max_iter=100)
    assert np.linalg.norm(model.to_dense() - x) < 1e-3 * np.linalg.norm(x)


def test_without_refinement_the_objective_is_still_the_datas():
    x, _ = planted(noise=0.1)
    rough, fine = (ptf.fit_cp(x, 3, method="dgn", refine=flag) for flag in (False, True))
    assert rough.info.objective == pytest.approx(np.sum((rough.to_dense() - x) ** 2) / 2)
    assert fine.info.objective < rough.info.objective < 1.01 * fine.info.objective


def test_the_amino_acids_have_their_three_known_spectra(shared_data):
    model = ptf.fit_cp(ptf.read(shared_data / "dense/aminoacids.mat").to_dense(), 3)
    emission, excitation = (np.abs(factor).argmax(axis=0) for factor in model.factors[1:])
    peaks = sorted(zip(250 + emission, 240 + excitation, strict=True))
    # Phenylalanine, tyrosine and tryptophan, in nanometres.
    np.testing.assert_allclose(peaks, [(284, 257), (304, 274), (355, 278)], atol=5)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("kind", ["real", "sparse", "complex", "nonnegative"])
def test_a_symmetric_model(order, kind, tmp_path):
    rng = np.random.default_rng(order)
    factor = rng.normal(size=(7, 3)) + (1j * rng.normal(size=(7, 3)) if kind == "complex" else 0)
    weights = np.array([3, -2, 1.0])
    weights, factor = (abs(weights), abs(factor)) if kind == "nonnegative" else (weights, factor)
    x = dense_model(weights, [factor] * order)
    data = sparse(x) if kind == "sparse" else x
    ptf.fit_cp(data, 3, symmetric=True, nonnegative=kind == "nonnegative").save(tmp_path / "m")
    model = ptf.load(tmp_path / "m")
    np.testing.assert_allclose(model.to_dense(), x, atol=1e-7 * abs(x).max())
    np.testing.assert_equal(model.factors[1:], model.factors[:-1])


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_penalised_objective_is_the_stated_one_at_a_minimum(nonnegative):
    x, _ = planted((6, 5, 7), 2, noise=0.05)
    apart = 0.05 * nonnegative

    def value(flat):
        factors = np.split(flat.reshape(-1, 2), [6, 11])
        lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
        w, (a, b, c) = np.prod(lengths, axis=0), map(np.divide, factors, lengths)
        error = np.sum((dense_model(w, [a, b, c]) - x) ** 2) / 2
        smooth = 0.3 / 2 * w**2 @ np.sum(np.diff(c, 2, axis=0) ** 2, axis=0)
        thin = w @ (0.1 * abs(a).sum(axis=0) + 0.02 * abs(c).sum(axis=0))
        return error + smooth + thin + apart * w.prod() * (b[:, 0] @ b[:, 1])

    penalties = {"sparsity": {0: 0.1, 2: 0.02}, "smoothness": {"mode2": 0.3}}
    model = ptf.fit_cp(
        x, 2, nonnegative=nonnegative, decorrelation={1: apart}, tol=1e-9, **penalties
    )
    found = (np.vstack(model.factors) * model.weights ** (1 / 3)).ravel()
    assert model.info.converged
    assert model.info.objective == pytest.approx(value(found))
    assert (np.diff(model.info.history["objective"]) < 1e-12).all()
    for move in 1e-4 * np.vstack([np.eye(found.size), -np.eye(found.size)]):
        assert (
            value(np.maximum(found + move, 0 if nonnegative else -np.inf)) >= value(found) - 1e-12
        )


def test_penalties_recover_sparse_and_smooth_factors_better():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 80)[:, None]
    bumps = np.exp(-(((t - [0.3, 0.7]) / 0.15) ** 2))
    truth = np.ones(2), [(rng.random((40, 2)) < 0.2) * 1.0, rng.random((6, 2)), bumps]
    x = dense_model(*truth) + 0.5 * rng.normal(size=(40, 6, 80))
    plain, penalised = (
        ptf.fit_cp(x, 2, search=1, **options)
        for options in ({}, {"sparsity": {0: 1}, "smoothness": {2: 50}})
    )
    assert sir(truth, penalised) > sir(truth, plain) + 3
    assert (penalised.factors[0] == 0).mean() > 0.6
    with pytest.warns(ptf.DataWarning, match="model is empty"):
        assert not ptf.fit_cp(x, 2, sparsity=1e6).weights.any()


@pytest.mark.parametrize("kind", ["real", "complex", "nonnegative"])
@pytest.mark.parametrize("blocks", [2, (3, 1, 2)])
def test_a_grid_is_nearly_as_good_as_a_whole_fit(kind, blocks):
    x, truth = collinear((30, 20, 25), 3, 2, noise=0.1, complex=kind == "complex")
    x, truth = planted((30, 20, 25), noise=0.03) if kind == "nonnegative" else (x, truth)
    whole, merged, refined = (
        ptf.fit_cp(x, 3, nonnegative=kind == "nonnegative", **options)
        for options in ({}, {"blocks": blocks}, {"blocks": blocks, "refine": True})
    )
    assert sir(truth, merged) > sir(truth, whole) - 1
    assert merged.info.objective == pytest.approx(np.linalg.norm(merged.to_dense() - x) ** 2 / 2)
    assert refined.info.objective == pytest.approx(whole.info.objective, rel=1e-8)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_mapped_array_is_fitted_within_the_memory_allowed(tmp_path, order):
    x, truth = planted((150, 140, 130), noise=0.01)
    x[:75, :70] = 0  # Blocks of zeros have no model.
    np.save(tmp_path / "x.npy", np.asarray(x, order=order))
    whole, limit = ptf.fit_cp(x, 4), x.nbytes // 4
    tracemalloc.start()
    try:
        model = ptf.fit_cp(np.load(tmp_path / "x.npy", mmap_mode="r"), 4, max_memory=limit)
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()
    assert model.info.objective < 1.1 * whole.info.objective
    assert ptf.match_score(model, truth) > 0.5


def test_a_growing_tensor_is_followed_by_merges():
    x, truth = planted((12, 10, 30), noise=0.01)
    days = pd.date_range("2024-01-01", periods=30)
    slabs = [sparse(x[:, :, k : k + 10], [None, None, days[k : k + 10]]) for k in (0, 10, 20)]
    first, second, third = (ptf.fit_cp(slab, 3, nonnegative=True) for slab in slabs)
    merged = ptf.merge_cp([ptf.merge_cp([first, second], "mode2"), third], 2)
    assert merged.labels[2].equals(days)
    assert np.vstack(merged.factors).min() >= 0
    assert ptf.match_score(merged, truth) > 0.999
    for models, mode, message in [
        ([first, first], 2, "2024-01-01.* is in two"),
        ([first, second], 0, "other labels in mode 'mode2'"),
        ([first, tuple(second)], 2, "models from fit_cp"),
    ]:
        with pytest.raises(ValueError, match=message):
            ptf.merge_cp(models, mode)


@pytest.mark.parametrize(
    "options",
    [
        {"nonnegative": True},
        {"method": "dgn", "search": 1},
        {"method": "als", "line_search": "plain"},
        {"smoothness": 0.1},
        {"symmetric": True, "tol": 1e-4},
        {"blocks": 2, "refine": True},
    ],
    ids=str,
)
def test_a_checkpoint_resumes_to_the_same_model(tmp_path, options):
    x, _ = planted((9, 9, 9), 2, noise=0.05)
    for _ in range(500):
        model = ptf.fit_cp(
            x, 2, checkpoint=tmp_path / "c", callback=partial(next, iter([False, True])), **options
        )
        if model.info.stop_reason == "converged":
            break
    np.testing.assert_allclose(model.to_dense(), ptf.fit_cp(x, 2, **options).to_dense(), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (1, {"method": "als", "loss": 1}, "for least squares"),
        (1, {"method": "qals", "nonnegative": False}, "qals needs a nonnegative"),
        (1, {"method": "als", "unobserved": [[0, 0, 0]]}, "without weights or missing"),
        (1, {"symmetric": True}, "modes of one size"),
        (1, {"symmetric": True, "loss": 1}, "symmetric applies only to least squares"),
        (1, {"line_search": "exact"}, "needs the method als or hals or qals"),
        (1, {"sparsity": -1}, "sparsity must be"),
        (1, {"smoothness": {"time": 1}}, "time"),
        (1, {"decorrelation": 1}, "needs nonnegative"),
        (1, {"blocks": (2, 2)}, "each of 3 modes"),
        (-1, {"nonnegative": True}, "no value above 0"),
        (1j, {"nonnegative": True}, "complex values"),
        (1j, {"loss": 1}, "Complex data needs"),
        (1j, {"unobserved": [[0, 0, 0]]}, "cannot have weights or missing"),
    ],
)
def test_options_that_do_not_go_together(change, options, message):
    with pytest.raises(ValueError, match=message):
        ptf.fit_cp(planted()[0] * change, 2, **options)


def test_the_start_is_not_the_model_that_the_same_seed_plants():
    x = dense_model(np.ones(4), np.random.default_rng(0).standard_normal((3, 10, 4)))
    assert ptf.fit_cp(x, 4, method="als", seed=0).info.iterations > 5


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_end_in_poor_minima_are_fitted_again(nonnegative, seed):
    factors = np.random.default_rng(seed).standard_normal((4, 8, 3))
    x = dense_model(np.ones(3), abs(factors) if nonnegative else factors)
    model = ptf.fit_cp(x, 3, nonnegative=nonnegative, blocks=2)
    np.testing.assert_allclose(model.to_dense(), x, atol=1e-6)


def test_blocks_that_run_out_of_time_are_no_convergence():
    info = ptf.fit_cp(planted(noise=0.01)[0], 3, blocks=2, max_time=1e-9).info
    assert (info.converged, info.stop_reason) == (False, "max_time")


def test_weak_components_are_found_in_heavy_noise():
    rng = np.random.default_rng(0)
    truth = np.linspace(1, 0.6, 4), list(rng.normal(size=(4, 34, 4)))
    clean = dense_model(*truth)
    noisy = clean + rng.normal(0, 6 * clean.std(), clean.shape)
    assert ptf.match_score(truth, ptf.fit_cp(noisy, 4)) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_as_many_uneven_components_as_labels_are_all_found(seed):
    rng = np.random.default_rng(seed)
    truth = rng.random(15) ** -0.5, list(np.linalg.qr(rng.normal(size=(3, 15, 15)))[0])
    assert ptf.match_score(truth, ptf.fit_cp(dense_model(*truth), 15)) > 0.9999


def test_a_mixture_of_many_uneven_clusters():
    rng = np.random.default_rng(0)
    means, weights = np.linalg.qr(rng.normal(size=(20, 15)))[0].T, np.linspace(1, 20, 15)
    drawn = rng.choice(15, 10_000, p=weights / weights.sum())
    found = ptf.gaussian_mixture(means[drawn] + rng.normal(0, 0.08, (10_000, 20)), 15)
    assert np.linalg.norm(means[:, None] - found.means, axis=2).min(axis=1).max() < 0.1


@pytest.mark.parametrize("form", ["dense", "sparse", "nonnegative", "complex"])
def test_rank_one_is_the_strongest_of_orthogonal_components(form):
    weights = np.array([10.0, 8, 7, 6, 5])
    T = np.einsum("r,ir,jr,kr->ijk", weights, *[np.eye(12)[:, :5]] * 3)
    T = {"sparse": ptf.SparseTensor(np.argwhere(T), weights, T.shape), "complex": T * 1j}.get(
        form, T
    )
    for seed in range(6):
        model = ptf.fit_cp(T, 1, nonnegative=form == "nonnegative", seed=seed)
        assert model.weights == pytest.approx([10])
