"""A `CPModel` is stored, listed and drawn like a Poisson model, signs included."""

import pickle

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

COLUMNS = np.array([0.8, -0.6]), np.sin(np.arange(20)) / np.linalg.norm(np.sin(np.arange(20)))


@pytest.fixture(scope="module")
def model():
    x = -5 * np.outer(*COLUMNS)
    X = ptf.SparseTensor(np.argwhere(x), x[x != 0], x.shape, [["<b>", "=1"], None], ["who", "nm"])
    return ptf.fit_cp(X, 1)


def test_it_survives_a_file_and_a_pickle(model, tmp_path):
    model.save(tmp_path / "m.ptf")
    for copy in ptf.load(tmp_path / "m.ptf"), pickle.loads(pickle.dumps(model)):
        assert (type(copy), copy.loss, copy.info) == (ptf.CPModel, "ls", model.info)
        np.testing.assert_equal(tuple(copy), tuple(model))
        assert list(copy.factor("who").index) == ["<b>", "=1"]
        assert not any(a.flags.writeable for a in (copy.weights, *copy.factors, copy.to_dense()))
    assert repr(model).startswith("<CPModel (who: 2 x nm: 20), rank=1, loss=ls, converged")


def test_tables_give_shares_of_the_square_and_signed_loadings(model, tmp_path):
    model.export(tmp_path / "f.parquet")
    for table in model.top(2), pd.read_parquet(tmp_path / "f.parquet"):
        assert table["loading"][:2].tolist() == pytest.approx([0.8, -0.6])
        assert table["share"][:2].tolist() == pytest.approx([0.64, 0.36])


def test_pictures_show_signs_and_draw_a_numbered_mode_as_a_line(model):
    bars, line = model.plot().axes
    assert [bar.get_width() for bar in bars.patches] == pytest.approx([0.8, -0.6])
    np.testing.assert_allclose(line.lines[0].get_ydata(), -COLUMNS[1], atol=1e-9)
    assert line.get_ylim()[0] < -COLUMNS[1].max()
    assert "<bdi>&lt;b&gt;</bdi><span>0.8</span>" in model._repr_html_()
    assert len(model.plot_convergence().axes[0].lines[0].get_xdata()) == model.info.iterations


def test_a_signed_ktensor_is_read_back(model, tmp_path):
    model.export(tmp_path / "m.ktensor")
    np.testing.assert_allclose(ptf.load(tmp_path / "m.ktensor").to_dense(), model.to_dense())


def test_a_complex_model_is_stored_listed_and_drawn(tmp_path):
    x, _ = ptf.datasets.collinear((12, 4, 3), 2, complex=True)
    ptf.fit_cp(x, 2).save(tmp_path / "m.ptf")
    model = ptf.load(tmp_path / "m.ptf")
    assert model.predict([[1, 2, 0]]) == pytest.approx(x[1, 2, 0])
    assert model.top(12)["share"].sum() == pytest.approx(6)
    assert len(model.plot().axes) == 6
    with pytest.raises(ValueError, match="no complex numbers"):
        model.export(tmp_path / "f.csv")
