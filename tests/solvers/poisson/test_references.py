"""Agreement with other software, and convergence on real logs."""

import numpy as np
import pytest
import pyttb
import scipy.io

import poissontf as ptf
from benchmarks.tensors import load
from tests import oracles


@pytest.mark.parametrize(("kind", "sweeps"), [("count", 250), ("binary", 26)])
def test_mu_reaches_the_matlab_toolboxs_model(shared_data, kind, sweeps):
    def read(name):
        return scipy.io.loadmat(shared_data / "formats" / "pycp_apr" / f"{name}.mat")

    start, expected = read("minit"), read(f"m_expected_{kind}")
    coords, values = read("subs")["values"].astype(int) - 1, read(f"vals_{kind}")["values"].ravel()
    init = start["lambda_init"].ravel(), [start[f"init_f{mode}"] for mode in range(3)]
    model = ptf.fit(ptf.SparseTensor(coords, values, (10, 30, 40)), 2, method="mu", init=init)
    assert model.info.iterations == sweeps
    np.testing.assert_allclose(model.weights, expected["lambd"].ravel(), rtol=1e-10)
    for mode, factor in enumerate(model.factors):
        np.testing.assert_allclose(factor, expected[f"m_{mode}"], atol=1e-12)


@pytest.mark.parametrize("sweeps", [1, 25])
def test_mu_follows_pyttb_sweep_for_sweep(monkeypatch, sweeps):
    # pyttb lifts every tiny entry off zero, not just those that the gradient asks for: lift none.
    monkeypatch.setattr("poissontf._solvers.poisson.published._KAPPA", 0.0)
    X = ptf.datasets.planted((8, 9, 10), 3, 2000)[0]
    weights, factors = oracles.random_model(X.shape, 3)
    tensor = pyttb.sptensor(np.array(X.coords, int), X.values[:, None].copy(), X.shape)
    start = pyttb.ktensor([np.asfortranarray(factor) for factor in factors], weights)
    theirs = pyttb.cp_apr(tensor, 3, "mu", init=start, maxiters=sweeps, kappa=0, printitn=0)[0]
    ours = ptf.fit(X, 3, method="mu", init=(weights, factors), max_iter=sweeps)
    np.testing.assert_allclose(
        oracles.dense_model(*ours), theirs.full().data, rtol=1e-8, atol=1e-12
    )


def test_the_optimum_of_spartens_test_tensor_is_found(shared_data):
    table = np.loadtxt(shared_data / "formats/sparten/10x10x10/tensor.txt", skiprows=4)
    coords = table[:, :3].astype(int)
    X = ptf.SparseTensor(coords - coords.min(), table[:, 3], (10, 10, 10))
    assert min(ptf.fit(X, 5, seed=seed).info.objective for seed in range(3)) < -8_794_116.3


@pytest.mark.parametrize("method", ["auto", "pdnr", "pqnr", "mu"])
def test_enron_converges_and_every_event_keeps_a_rate(shared_data, method):
    X, rank = load("enron", shared_data)
    model = ptf.fit(X, rank, method=method)
    assert model.predict(X.coords).min() > 0
    assert oracles.kkt(X, *model) <= 1e-4
