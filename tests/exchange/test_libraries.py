"""Models to and from TensorLy and pyttb, and to xarray. Each library judges the values itself."""

import numpy as np
import pandas as pd
import pytest
import pyttb
import tensorly
import xarray
from tensorly.decomposition import parafac, tucker

import poissontf as ptf

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(3, (5, 4, 3)).astype(float)
LABELS = [list("abcde"), [22, 80, 443, 8080], pd.date_range("2024-01-01", periods=3, tz="UTC")]
NAMES = ("who", "port", "day")
X = ptf.SparseTensor(np.argwhere(COUNTS), COUNTS[COUNTS > 0], COUNTS.shape, LABELS, NAMES)
FITS = {
    "poisson": lambda: ptf.fit(X, 2),
    "signed": lambda: ptf.fit_cp(X, 2, max_iter=5),
    "tucker": lambda: ptf.fit_tucker(X, [2, 3, 2]),
    "whole mode": lambda: ptf.fit_tucker(X, [2, 2, None], loss=1),
}


@pytest.fixture(scope="module", params=FITS)
def fitted(request):
    return FITS[request.param]()


def test_the_other_libraries_see_the_same_values(fitted):
    dense = fitted.to_dense()
    np.testing.assert_allclose(dense.ravel(), fitted.predict(np.argwhere(COUNTS >= 0)))
    np.testing.assert_allclose(fitted.to_tensorly().to_tensor(), dense)
    np.testing.assert_allclose(fitted.to_pyttb().full().data, dense)
    arrays = fitted.to_xarray()
    inner = [name for name in arrays.dims if "component" in name]
    product = xarray.dot(*arrays.data_vars.values(), dim=inner).transpose(*NAMES)
    np.testing.assert_allclose(product, dense)
    assert product.sel(who="b", port=443, day="2024-01-03") == pytest.approx(dense[1, 2, 2])


@pytest.mark.parametrize("library", ["tensorly", "pyttb"])
def test_a_round_trip_keeps_the_values_and_can_be_saved(fitted, library, tmp_path):
    theirs = getattr(fitted, f"to_{library}")()
    back = getattr(ptf, f"from_{library}")(theirs, labels=X.labels, mode_names=X.mode_names)
    back.save(tmp_path / "m.ptf")
    back = ptf.load(tmp_path / "m.ptf")
    assert (type(back), back.mode_names, back.info.method) == (type(fitted), NAMES, "imported")
    assert back.labels[2].equals(X.labels[2])
    assert set(back.top(1)["mode"]) == set(NAMES)
    np.testing.assert_allclose(back.to_dense(), fitted.to_dense())


def test_copies_are_the_callers_to_change(fitted):
    before = fitted.to_dense()
    fitted.to_tensorly().factors[0][:] = 0
    fitted.to_pyttb().factor_matrices[0][:] = 0
    fitted.to_xarray().who_factor.values[:] = 0
    np.testing.assert_array_equal(fitted.to_dense(), before)


def test_their_own_fits_come_in_unchanged():
    for theirs in parafac(COUNTS, 2, n_iter_max=5), tucker(COUNTS, [2, 3, 2]):
        before = [factor.copy() for factor in theirs.factors]
        for given in theirs, tuple(theirs):
            np.testing.assert_allclose(ptf.from_tensorly(given).to_dense(), theirs.to_tensor())
        assert all(map(np.array_equal, before, theirs.factors))
    theirs = pyttb.hosvd(pyttb.tensor(COUNTS), 0.3, verbosity=0)
    np.testing.assert_allclose(ptf.from_pyttb(theirs).to_dense(), theirs.full().data)


def test_columns_of_zeros_no_weights_and_complex_numbers(tmp_path):
    factors = [RNG.normal(size=(size, 3)) for size in (4, 3, 2)]
    factors[1][:, 0] = 0
    core, turned = RNG.normal(size=(3, 3, 3)), [1j * factors[0], *factors[1:]]
    for given, dense in (
        ((None, factors), tensorly.cp_to_tensor((None, factors))),
        ((core, factors), tensorly.tucker_to_tensor((core, factors))),
        ((None, turned), tensorly.cp_to_tensor((None, turned))),
    ):
        ptf.from_tensorly(given).save(tmp_path / "m.ptf")
        np.testing.assert_allclose(ptf.load(tmp_path / "m.ptf").to_dense(), dense, atol=1e-12)
    with pytest.raises(ValueError, match="no complex numbers"):
        ptf.from_tensorly((None, turned)).to_pyttb()


def test_an_imported_model_scores_labelled_events():
    model = ptf.from_pyttb(FITS["poisson"]().to_pyttb(), labels=LABELS, mode_names=NAMES)
    scores = model.score(X)
    assert scores.observed.sum() == COUNTS.sum()
    assert scores.expected.sum() == pytest.approx(COUNTS.sum(), rel=0.05)


def test_xarray_s_names_give_way_to_modes(make_model, tmp_path):
    model = make_model(component=pd.CategoricalIndex(["b", "a"]), weights=["x", "y", "z"])
    model.to_xarray().to_netcdf(tmp_path / "m.nc", engine="scipy")
    arrays = xarray.load_dataset(tmp_path / "m.nc", engine="scipy")
    assert arrays.component_factor.dims == ("component", "component_")
    assert arrays.component.values.tolist() == ["b", "a"]
    np.testing.assert_array_equal(arrays.weights_, model.weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ptf.from_tensorly(COUNTS), "must be a model"),
        (lambda: ptf.from_tensorly(([[1], [1, 2]], [])), "must be a"),
        (lambda: ptf.from_tensorly((np.full((1, 1), np.nan), [[[1]], [[1]]])), "finite"),
        (lambda: ptf.from_tensorly((None, [[[0]], [[1]]])), "sum to 0"),
        (lambda: ptf.from_tensorly((None, [[[1]], [[1]]]), labels=[["a", "b"], None]), "labels"),
        (lambda: ptf.from_pyttb(pyttb.tensor(COUNTS)), "ktensor or ttensor, not a tensor"),
    ],
)
def test_what_is_no_model_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
