"""Factors for spreadsheets and for other programs, and those programs' models."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyttb
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import poissontf as ptf

RISKY = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1+1", "#N/A", "-5", 'a,"b"\r\nc', "é\x1b"]


def dense(model):
    weights, factors = model
    return np.einsum("r,ir,jr,kr->ijk", weights, *factors)


@pytest.mark.parametrize(
    ("suffix", "reader"),
    [
        ("csv", lambda path: pd.read_csv(path, float_precision="round_trip")),
        ("tsv.gz", lambda path: pd.read_csv(path, sep="\t", float_precision="round_trip")),
        ("parquet", pd.read_parquet),
        ("xlsx", pd.read_excel),
    ],
)
def test_the_table_holds_every_share_under_its_label(model, tmp_path, suffix, reader):
    model.export(tmp_path / f"f.{suffix}")
    table = reader(tmp_path / f"f.{suffix}")
    assert list(table) == ["component", "weight", "mode", "label", "share"]
    np.testing.assert_allclose(table.weight, model.weights[table.component], rtol=1e-14)
    for mode, rows in table.groupby("mode"):
        factor = model.factor(mode)
        shares = rows.pivot(index="label", columns="component", values="share")
        np.testing.assert_allclose(shares.loc[factor.index.astype(str)], factor, rtol=1e-14)


@pytest.fixture
def risky(make_model):
    return make_model([np.linspace(2, 1, len(RISKY))[:, None], [[1]]], **{"=a": RISKY, "b": [None]})


def test_no_label_is_a_formula_in_csv(risky, tmp_path):
    risky.export(tmp_path / "f.csv")
    with open(tmp_path / "f.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == ["'" + label for label in RISKY[:5]] + RISKY[5:] + [""]
    assert rows[0]["mode"] == "'=a"


def test_labels_are_text_in_a_sheet_and_exact_in_parquet(risky, tmp_path):
    risky.export(tmp_path / "f.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "f.xlsx").active["D"][1:8]
    assert [(cell.data_type, cell.value) for cell in cells] == [("s", text) for text in RISKY[:7]]
    risky.export(tmp_path / "f.parquet")
    assert pd.read_parquet(tmp_path / "f.parquet").label.dropna().tolist() == RISKY


def test_a_written_tensors_labels_are_no_formulas_and_come_back(tmp_path):
    labels = ["=1+1", "'=1+1", "-1+1"]
    ptf.write(ptf.SparseTensor([[0, 0]], [1], (3, 1), [labels, None]), tmp_path / "x.csv")
    assert set(pd.read_csv(tmp_path / "x.csv").mode0) == {"'" + label for label in labels}
    assert ptf.read(tmp_path / "x.csv").labels[0].tolist() == labels


@pytest.mark.parametrize("dialect", ["toolbox", "pyttb", "sparten", "genten"])
@given(st.integers(1, 3).flatmap(lambda rank: arrays(float, (6, rank), elements=st.integers(1, 9))))
def test_a_model_round_trips_as_a_ktensor(make_model, tmp_path_factory, dialect, rows):
    model = make_model(np.split(rows, [1, 3]), a=[0], b=[0, 1], c=[0, 1, 2])
    model.export(path := tmp_path_factory.getbasetemp() / "k.txt", dialect)
    np.testing.assert_allclose(dense(ptf.load(path)), dense(model), rtol=1e-14)


def test_pyttb_takes_our_model_and_hands_one_back(model, tmp_path):
    model.export(path := tmp_path / "m.ktensor")
    theirs = pyttb.import_data(str(path))
    np.testing.assert_allclose(theirs.full().data, dense(model), rtol=1e-14)
    pyttb.export_data(theirs.normalize(), str(path))
    loaded = ptf.load(path)
    np.testing.assert_allclose(dense(loaded), dense(model), rtol=1e-14)
    loaded.save(tmp_path / "m.ptf")
    assert ptf.load(tmp_path / "m.ptf").info.method == "imported"

    counts = dense(model)
    X = ptf.SparseTensor(np.argwhere(counts), counts.ravel(), counts.shape, model.labels)
    with pytest.warns(ptf.DataWarning, match="fraction"):
        assert ptf.match_score(tuple(ptf.fit(X, 3, init=loaded)), tuple(model)) > 0.9999


def test_a_ktensor_saved_by_matlab(model, tmp_path):
    factors = np.fromiter(model.factors, object)[:, None]
    scipy.io.savemat(tmp_path / "m.mat", {"M": {"lambda": model.weights[:, None], "u": factors}})
    np.testing.assert_allclose(dense(ptf.load(tmp_path / "m.mat")), dense(model), rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ktensor\n2\n1 1\n1\n1\nmatrix\n2\n1 1\n1\n", "ends before the factor of mode1"),
        ("sptensor\n2\n1 1\n1\n1 1 1\n", "holds data, not a model"),
    ],
)
def test_files_that_hold_no_model_of_counts(tmp_path, content, message):
    (tmp_path / "k.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        ptf.load(tmp_path / "k.txt")


@pytest.mark.parametrize(
    ("name", "shape", "rank"),
    [
        ("pyttb/ktensor.tns", (4, 5, 3), 2),
        ("genten/E_ktensor.txt", (2, 3, 3), 2),
        ("sparten/regression/ktensor.tns", (5, 4, 3), 2),
        ("sparten/10x10x10/kruskalOutput.txt", (10, 10, 10), 5),
        ("pycp_apr/minit.mat", (10, 30, 40), 2),
        ("pycp_apr/m_expected_count.mat", (10, 30, 40), 2),
        ("pycp_apr/m_expected_binary.mat", (10, 30, 40), 2),
    ],
)
def test_other_programs_models(shared_data, name, shape, rank):
    model = ptf.load(shared_data / "formats" / name)
    assert (model.shape, model.rank) == (shape, rank)


def test_spartens_model_has_its_known_objective(shared_data):
    folder = shared_data / "formats/sparten/10x10x10"
    X, model = ptf.read(folder / "tensor.txt"), ptf.load(folder / "Solution.txt")
    objective = model.weights.sum() - X.values @ np.log(model.predict(X.coords))
    assert objective == pytest.approx(-8_794_061.26, abs=0.01)
