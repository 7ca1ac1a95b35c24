"""`fit_cp` on odd and bad input, and its limits and checkpoints."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import pyttb
from threadpoolctl import threadpool_info

import poissontf as ptf
from poissontf import losses
from tests.oracles import dense_model, random_model

TRUTH = random_model((7, 6, 5), 2)
CLEAN = dense_model(*TRUTH)
NOISY = 100 * CLEAN * np.random.default_rng(0).gamma(20, 0.05, CLEAN.shape)
SQUARES = lambda x, m: (m - x) ** 2, lambda x, m: 2 * (m - x), lambda x, m: 2


def spoiled(value):
    x = NOISY.copy()
    x[3, 1, 2] = x[5, 0, 0] = value
    return x


@pytest.mark.parametrize("loss", ["ls", 0.5, 1, 1.5, 2, 3])
@pytest.mark.parametrize("rank", [1, 2, 9])
@pytest.mark.parametrize(
    "x",
    [
        np.ones((3, 4, 2)),
        np.pad([[[5]]], ((1, 2), (0, 1), (2, 0))),
        np.outer([1, 2, 3], [4, 0, 1, 2]).astype(np.uint8),
        np.arange(1, 5, dtype=np.float32).reshape(1, 4, 1),
        np.ones((1, 1), bool),
    ],
)
def test_small_tensors_are_fitted_exactly_at_any_rank(x, rank, loss):
    model = ptf.fit_cp(x, rank, loss=loss)
    assert model.info.converged
    np.testing.assert_allclose(model.to_dense(), x, atol=1e-6)
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in model.factors], 1)


@pytest.mark.parametrize("seed", range(4))
def test_many_components_do_not_stick_on_a_single_cell(seed):
    assert ptf.fit_cp(np.ones((1, 1)), 20, seed=seed, max_iter=10).info.converged


@pytest.mark.parametrize("loss", ["ls", 0, 1, 2.5])
@pytest.mark.parametrize("unit", [1e-60, 1e-9, 1e9, 1e60])
def test_units_do_not_matter(loss, unit):
    plain, scaled = (ptf.fit_cp(NOISY * size, 2, loss=loss) for size in (1, unit))
    np.testing.assert_allclose(scaled.to_dense(), plain.to_dense() * unit, rtol=1e-6)
    degree = 2 if loss == "ls" else loss
    assert scaled.info.objective == pytest.approx(plain.info.objective * unit**degree, 1e-9, 0)


@pytest.mark.parametrize("loss", ["ls", 0, 1, 1.5])
def test_an_exact_start_stays_and_a_hopeless_one_is_repaired(loss):
    model = ptf.fit_cp(CLEAN, 2, loss=loss, init=TRUTH)
    assert (model.info.converged, model.info.iterations) == (True, 1)
    factors = [factor.copy() for factor in TRUTH[1]]
    factors[0][2] = factors[1][:, 1] = 0
    repaired = ptf.fit_cp(CLEAN, 2, loss=loss, init=(TRUTH[0], factors))
    np.testing.assert_allclose(repaired.to_dense(), CLEAN, rtol=1e-7)


def test_other_containers_and_their_labels():
    expected = ptf.fit_cp(NOISY, 2, loss=0).to_dense()
    for data in pyttb.tensor(NOISY), NOISY.tolist(), np.asfortranarray(NOISY), NOISY.astype(">f8"):
        np.testing.assert_allclose(ptf.fit_cp(data, 2, loss=0).to_dense(), expected)
    events = pd.DataFrame({"who": list("aabb"), "what": list("xyxy"), "n": [1, 2, 3, 6]})
    model = ptf.fit_cp(events, 1, loss=0, modes=["who", "what"], count="n")
    assert model.predict(events) == pytest.approx(events["n"])
    assert model.mode_names == ("who", "what")


def test_nothing_of_the_callers_changes():
    x, weights = spoiled(np.nan), np.ones((7, 1, 5))
    arrays, threads = [x, weights, TRUTH[0], *TRUTH[1]], threadpool_info()
    before, seeds = [array.copy() for array in arrays], np.random.get_state()[1]  # noqa: NPY002
    ptf.fit_cp(x, 2, loss=1, weights=weights, init=TRUTH, missing="drop")
    np.testing.assert_equal(arrays, before)
    np.testing.assert_equal(np.random.get_state()[1], seeds)  # noqa: NPY002
    assert all(array.flags.writeable for array in arrays)
    assert all(library in threadpool_info() for library in threads)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            spoiled(0),
            {"loss": 0},
            r"loss 0 needs values above 0.* 2 cells \(first: 0 at mode0 3, mode1 1, mode2 2",
        ),
        (spoiled(-1), {"loss": 1}, "at least 0.*first: -1 at mode0 3"),
        (spoiled(-1), {"loss": "rician:1"}, "at least 0"),
        (spoiled(-1), {"method": "mu"}, "method mu needs values of at least 0"),
        (spoiled(np.nan), {}, 'first: nan at mode0 3.*missing="drop"'),
        (spoiled(np.inf), {"missing": "drop"}, "first: inf"),
        (NOISY, {"loss": losses.BernoulliOdds()}, "0 or 1"),
        (
            ptf.SparseTensor([[0, 0], [1, 1]], [1, 1], (2, 2), [list("ab"), list("cd")]),
            {"loss": -1},
            "0 in 2 cells.*mode0 'a', mode1 'd'",
        ),
        (spoiled(-1), {"loss": losses.Custom(*SQUARES, accepts=lambda x: x > 0)}, "first: -1"),
        (
            NOISY,
            {"loss": losses.Custom(*SQUARES[:2], lambda x, m: 1)},
            "second_derivative is 1 .* rate 2",
        ),
        (
            NOISY,
            {"loss": losses.Custom(lambda x, m: 1.0, *SQUARES[1:])},
            "value must return a real number for each",
        ),
        (np.zeros((3, 3)), {}, "no observed nonzeros"),
        (NOISY, {"weights": np.zeros(NOISY.shape)}, "no observed nonzeros"),
        (NOISY * 1e200, {}, "Rescale"),
        (np.ones(3), {}, "at least 2 modes"),
        (np.ones((3, 0)), {}, "size must be from 1"),
        (NOISY, {"weights": spoiled(-1)}, "weight is -1.0 at mode0 3"),
        (NOISY, {"weights": np.ones((6, 5))}, r"weights has the shape \(6, 5\)"),
        (NOISY, {"unobserved": np.ones((6, 5), bool)}, "mask of shape"),
        (NOISY, {"loss": "rican:1"}, "Did you mean 'rician'"),
        (NOISY, {"loss": "rician"}, "rician:SIGMA"),
        (NOISY, {"loss": "rician:0"}, "sigma must be"),
        (NOISY, {"loss": np.nan}, "beta from"),
        (NOISY, {"loss": losses.Rician}, "loss must be"),
        (NOISY, {"loss": 1, "nonnegative": False}, "needs a nonnegative model"),
        (NOISY, {"loss": "rician:1", "method": "mu"}, "for beta-divergences"),
        (NOISY, {"loss": "rician:1", "cure": "shift"}, "for beta-divergences"),
        (NOISY, {"cure": "all"}, "cure must be one of"),
        (NOISY, {"method": "pdnr"}, "method must be one of"),
        (NOISY, {"modes": ["a"]}, "applies to a table"),
        (NOISY, {"loss": 1, "init": (-TRUTH[0], TRUTH[1])}, "init has negative"),
        (NOISY, {"max_memory": 10}, "memory"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        ptf.fit_cp(data, 2, **options)


@pytest.mark.parametrize("loss", ["ls", 0.5])
def test_limits_end_the_fit_with_a_model_that_info_describes(loss):
    seen = []
    for options, reason, iterations in [
        ({"max_iter": 1}, "max_iter", 1),
        ({"max_time": 1e-9}, "max_time", 0),
        ({"callback": lambda info: seen.append(info) or len(seen) == 2}, "callback", 2),
    ]:
        model = ptf.fit_cp(NOISY, 2, loss=loss, **options)
        info = model.info
        assert (info.stop_reason, info.converged, info.iterations) == (reason, False, iterations)
        again = ptf.fit_cp(NOISY, 2, loss=loss, init=model, max_time=1e-9).info
        assert (again.objective, again.kkt) == pytest.approx((info.objective, info.kkt))


def test_an_unreachable_tolerance_stalls_with_a_warning():
    with pytest.warns(ptf.ConvergenceWarning, match="stalled"):
        assert ptf.fit_cp(NOISY, 2, loss=1, tol=0).info.kkt < 1e-12


@pytest.mark.parametrize(
    "options",
    [{"loss": "ls"}, {"loss": 0.5, "search": 2}, {"loss": 1, "method": "mu", "tol": 1e-2}],
)
def test_a_checkpoint_resumes_to_the_same_model(tmp_path, options):
    whole, path = ptf.fit_cp(NOISY, 2, **options), tmp_path / "fit.ptf"
    for _ in range(500):
        model = ptf.fit_cp(
            NOISY, 2, checkpoint=path, callback=partial(next, iter([False, True])), **options
        )
        if model.info.stop_reason == "converged":
            break
        assert isinstance(ptf.load(path), ptf.CPModel)
    assert model.info.stop_reason == "converged"
    np.testing.assert_allclose(model.to_dense(), whole.to_dense(), rtol=1e-12)
    with pytest.raises(ValueError, match="its loss is"):
        ptf.fit_cp(NOISY, 2, checkpoint=path, **options | {"loss": 2.5})
    with pytest.raises(ValueError, match="other data"):
        ptf.fit_cp(NOISY + 1, 2, checkpoint=path, **options)


def test_bounds_do_not_reduce_the_fit_to_gradient_steps(shared_data):
    faces = ptf.read(shared_data / "dense/ORL.mat", variable="X").to_dense()
    assert ptf.fit_cp(faces, 3, loss=2, method="ggn", max_iter=200).info.converged


def test_weights_with_other_labels_are_refused():
    def diagonal(labels, names):
        return ptf.SparseTensor([[0, 0], [1, 1]], [1, 2], (2, 2), [list(labels)] * 2, names)

    for weights in diagonal("ba", ["i", "j"]), diagonal("ab", ["j", "i"]):
        with pytest.raises(ValueError, match=r"Mode 0 of weights.* other labels"):
            ptf.fit_cp(diagonal("ab", ["i", "j"]), 1, weights=weights)


def test_dense_weights_do_not_blow_up_a_large_sparse_tensor():
    X = ptf.SparseTensor([[0, 1, 2]], [1], (1000,) * 3)
    with pytest.raises(ValueError, match="would make the sparse data dense"):
        ptf.fit_cp(X, 1, weights=np.ones((1000, 1, 1)))


def test_a_rician_fit_leaves_a_start_of_zeros():
    factors = [np.pad(TRUTH[1][0][1:], ((1, 0), (0, 0))), *TRUTH[1][1:]]
    model = ptf.fit_cp(100 * CLEAN, 2, loss="rician:0.001", init=(100 * TRUTH[0], factors))
    np.testing.assert_allclose(model.to_dense(), 100 * CLEAN, atol=1e-3)


def test_the_negative_binomial_converges_on_huge_counts():
    assert ptf.fit_cp(np.round(NOISY * 1e10), 2, loss="negative_binomial:2").info.converged


def test_odds_that_saturate_are_named():
    cliques = np.kron(np.eye(2), np.ones((4, 4)))
    with pytest.warns(ptf.DivergenceWarning, match="all ones"):
        model = ptf.fit_cp(cliques, 2, loss="bernoulli_odds")
    assert model.info.converged
    assert ((model.to_dense() > 1) == cliques).all()
