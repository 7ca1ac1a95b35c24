import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import poissontf as ptf
from tests.oracles import dense_model, random_model

X = dense_model(*random_model((9, 6, 5), 2))


@pytest.mark.parametrize("name", ["x.npy", "x.mat"])
@pytest.mark.parametrize("loss", ["ls", "-0.5", "kl", "correntropy:0.01"])
def test_a_dense_file_is_fitted_saved_shown_and_reported(run, name, loss):
    np.save("x.npy", X)
    scipy.io.savemat("x.mat", {"X": X})
    done = run(f"fit {name} --rank 2 --loss {loss} -o m.ptf --json")
    figures = json.loads(done.out)
    assert (done.status, figures["nnz"], figures["loss"]) == (0, X.size, loss.replace("kl", "1"))
    np.testing.assert_allclose(ptf.load("m.ptf").to_dense(), X, rtol=1e-7)
    assert "Component 1: weight " in run("show m.ptf").out
    assert "A model of rank 2" in run("inspect m.ptf").out
    assert run("report m.ptf -o page.html").status == 0
    assert "product of a loading" in Path("page.html").read_text()


def test_missing_cells_and_weights(run):
    is_missing = np.random.default_rng(0).random(X.shape) < 0.2
    np.save("x.npy", np.where(is_missing, np.nan, X))
    np.save("w.npy", ~is_missing)
    assert "--missing drop" in run("fit x.npy --rank 2 --loss 0").err
    for flags in "--missing drop", "--weights w.npy":
        assert run(f"fit x.npy --rank 2 --loss 0 -o m.ptf {flags}").status == 0
        np.testing.assert_allclose(ptf.load("m.ptf").to_dense(), X, rtol=1e-7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--loss 0", "is 0 in 3 cells"),
        ("--loss gamma", "--loss cannot be 'gamma'"),
        ("--loss 1 --no-nonnegative", "Leave out --no-nonnegative"),
        ("--loss 1 --method pdnr", "--method must be one of"),
        ("--loss 1 --rank auto", "for the Poisson model"),
        ("--cure clip", "Give --loss too"),
    ],
)
def test_bad_usage(run, line, message):
    done = run(f"fit mail.csv --modes sender receiver --rank 1 {line}")
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize("command", ["score", "update", "report"])
def test_only_a_poisson_model_takes_new_events(run, command):
    assert run("fit mail.csv --modes sender receiver --rank 1 --loss ls -o m.ptf").status == 0
    done = run(f"{command} m.ptf mail.csv -o out.csv")
    assert done.status == 2
    assert "needs a Poisson model" in done.err
