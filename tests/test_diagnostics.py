import numpy as np
import pytest

import poissontf as ptf
from poissontf.datasets import collinear
from poissontf.diagnostics import angular_error, angular_error_bound, core_consistency, sir


@pytest.mark.parametrize("angle", [0.1, 1e-10])
def test_angles_ignore_order_sign_and_scale(angle):
    turned = np.array([[np.cos(angle), 0], [0, np.cos(angle)], [np.sin(angle), np.sin(angle)]])
    truth, model = (None, [np.eye(3, 2)] * 3), (None, [turned[:, ::-1] * [-3, 2j]] * 3)
    assert angular_error(truth, model) == pytest.approx(20 * np.log10(angle))
    assert sir(truth, model) == pytest.approx(-20 * np.log10(2 * np.sin(angle / 2)))


def test_the_bound_has_its_closed_form_at_rank_one_and_is_infinite_for_a_matrix():
    x, truth = collinear((4, 6, 8), 1)
    assert angular_error_bound(truth, 0.01) == pytest.approx(10 * np.log10(0.01 * 5 / np.sum(x**2)))
    assert angular_error_bound(collinear((4, 6), 2)[1], 0.01) == np.inf


@pytest.mark.parametrize("is_complex", [False, True])
def test_fits_attain_the_bound(is_complex):
    errors = []
    for seed in range(20):
        x, truth = collinear((10, 9, 8), 2, 0.7, noise=0.01, complex=is_complex, seed=seed)
        errors.append(10 ** (angular_error(truth, ptf.fit_cp(x, 2)) / 10))
    bound = angular_error_bound(truth, 1e-4 * np.mean(abs(x) ** 2))
    assert 10 * np.log10(np.mean(errors)) == pytest.approx(bound, abs=0.6)


@pytest.mark.parametrize("shape", [(8, 7, 6), (6, 5, 5, 6)])
def test_core_consistency_falls_above_the_true_rank(shape):
    x, _ = collinear(shape, 3, 2, noise=0.05)
    assert core_consistency(x, ptf.fit_cp(x, 3)) > 99
    weights, factors = model = ptf.fit_cp(x, 4, max_iter=30)
    core = x
    for factor in factors:
        core = np.tensordot(core, np.linalg.pinv(factor * weights ** (1 / x.ndim)), (0, 1))
    core[(range(4),) * x.ndim] -= 1
    for data in x, ptf.SparseTensor(np.argwhere(x), x.ravel(), shape):
        assert core_consistency(data, model) == pytest.approx(100 - 25 * np.sum(core**2))
    assert core_consistency(x, model) < 95


@pytest.mark.parametrize(("size", "clusters", "shift"), [(20, 5, 0), (4, 4, 100), (3, 1, 0)])
def test_a_mixture_is_recovered_wherever_it_lies(size, clusters, shift):
    rng = np.random.default_rng(0)
    means, weights = rng.normal(shift, 2, (clusters, size)), np.arange(clusters, 0, -1) + 1.0
    weights /= weights.sum()
    samples = means[rng.choice(clusters, 50_000, p=weights)] + rng.normal(0, 0.5, (50_000, size))
    found = ptf.gaussian_mixture(samples, clusters)
    np.testing.assert_allclose(found.weights, weights, atol=0.01)
    np.testing.assert_allclose(found.means, means, atol=0.1)
    assert found.variance == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.ones((9, 2)), "as many columns"),
        (np.ones((9, 3)), "too few directions"),
        ([[1, 2, np.nan]] * 9, "row 0, column 2"),
        ([["a"]], "real numbers"),
    ],
)
def test_samples_that_hold_no_mixture(samples, message):
    with pytest.raises(ValueError, match=message):
        ptf.gaussian_mixture(samples, 3)


def test_a_mode_shorter_than_the_rank_does_not_lower_the_core_consistency():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 5)) for size in (3, 9, 8)]
    x = np.einsum("ir,jr,kr->ijk", *factors)
    assert core_consistency(x, (None, factors)) == pytest.approx(100)
    with pytest.raises(ValueError, match="fewer components"):
        sir((None, factors), (None, [factor[:, :4] for factor in factors]))
