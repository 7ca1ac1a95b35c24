"""The safeguards of `auto`."""

import os
import subprocess
import sys

import numpy as np

import poissontf as ptf
from poissontf._solvers.poisson.extrapolation import Momentum
from tests import oracles


def test_momentum_grows_while_it_pays_and_pauses_after_a_rise():
    momentum, shares = Momentum(), []
    for change in [-1.0] * 20 + [0.1, -1.0]:
        momentum.adapt(change)
        shares.append(momentum.share)
    assert shares[:20] == sorted(shares[:20])
    assert shares[20] == 0 < shares[21] < shares[19] < 1


def test_momentum_dies_out_if_the_objective_only_cycles():
    momentum = Momentum()
    for change in [-1.0, 3.0, -1.0, -1.0] * 50:
        momentum.adapt(change)
    assert 0 < momentum.share < 0.02


def test_rates_too_small_for_single_precision():
    X = ptf.SparseTensor([[0] * 12, [1] * 12], [100_000, 1], (2,) * 12)
    model = ptf.fit(X, 1)
    assert model.info.converged
    np.testing.assert_allclose(model.predict([[1] * 12]), 100_001.0**-11, rtol=1e-3)


def test_an_uninformed_start_is_warmed_up_and_a_good_one_is_not():
    X, truth = ptf.datasets.planted((20, 30, 40), 5, 4000)

    def has_zeros(init):
        return not ptf.fit(X, 5, init=init, max_iter=1).factors[0].all()

    assert has_zeros(truth)
    assert not has_zeros(oracles.random_model(X.shape, 5))


def test_the_floating_point_state_is_restored():
    ptf.fit(np.arange(24).reshape(2, 3, 4), 2, threads=1)
    assert (np.array([1e-300]) * 1e-15).view(np.int64) > 0


def test_no_kernel_leaves_its_arrays(tmp_path):
    script = """if True:
        import poissontf as ptf
        for shape, events in ((2, 300, 3000), 80_000), ((9, 7), 30), ((3, 4, 5, 6, 7), 900):
            X = ptf.datasets.planted(shape, 3, events, boosted=0.5)[0]
            for rank in 1, 5, 8, 70:
                for method in "auto", "pdnr", "pqnr", "mu":
                    sweeps, search = (11, int(rank < 70)) if method == "auto" else (1, 0)
                    ptf.fit(X, rank, method=method, max_iter=sweeps, search=search)
    """
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=checked, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_momentum_takes_over_where_over_relaxation_creeps_along_a_valley(monkeypatch):
    rng = np.random.default_rng(1695)
    shape = rng.integers(2, 9, rng.integers(2, 6))
    X = np.ceil(rng.lognormal(0, rng.choice([1, 3, 6]), shape))
    X *= rng.random(shape) < rng.choice([0.1, 0.4, 1])
    X.flat[0] = 1
    in_turns = ptf.fit(X, 5, seed=1695).info
    monkeypatch.setattr("poissontf._solvers.poisson.auto._TURN", 10**9)
    assert in_turns.converged
    assert in_turns.iterations <= min(500, ptf.fit(X, 5, seed=1695).info.iterations)
