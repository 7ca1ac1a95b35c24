"""Runs the peers that are Python libraries: pyttb, and for matrices scikit-learn and poismf."""

from __future__ import annotations

import io
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import runs, truth
from benchmarks.peers.race import Race
from benchmarks.runs import ENDLESS, TOL, Run
from benchmarks.truth import Floats, Model

# Neither library for matrices has a KKT test. A run is at its end when ten iterations gain less
# than this share: for scikit-learn, of its first error; for poismf, of the objective.
_LEAST_GAIN = 1e-6


def run_pyttb(method: str, race: Race, limit: float) -> Run:
    import pyttb

    tensor, init = runs.sptensor(race.X), runs.ktensor(race.start)
    options = {"stoptol": TOL, "stoptime": limit, "maxiters": 10_000, "printitn": 0}
    with _quietly(race, io.StringIO()):
        seconds, (model, _, log) = runs.least_seconds(
            lambda: pyttb.cp_apr(tensor, race.rank, method, init=init, **options), 1
        )
    trace = np.column_stack([log["times"], np.nan * log["times"], log["kktViolations"]])
    factors = model.weights, model.factor_matrices
    return Run.judge(race.X, factors, seconds, trace, was_cut=seconds >= limit)


def run_sklearn(to_its_end: bool, race: Race, limit: float) -> Run:
    """From its own start. It prints the error that its stopping test computes anyway."""
    from sklearn.decomposition import NMF

    options = {"tol": _LEAST_GAIN, "max_iter": ENDLESS} if to_its_end else {}
    options |= {"random_state": race.seed, "verbose": 1}
    nmf = NMF(race.rank, beta_loss="kullback-leibler", solver="mu", **options)
    matrix, log = _matrix(race).tocsr(), _SklearnLog(race.X.values, limit)
    try:
        with _quietly(race, log):
            rows = nmf.fit_transform(matrix)
    except TimeoutError:
        seconds, objective, kkt = log.trace[-1]
        return Run(seconds, np.array(log.trace), objective, kkt, was_cut=True)
    seconds = time.perf_counter() - log.began
    return Run.judge(race.X, _model(rows, nmf.components_.T), seconds, np.array(log.trace))


class _SklearnLog(io.StringIO):
    """Turns what NMF prints into a trace, and ends the fit at the time limit."""

    def __init__(self, counts: Floats, limit: float) -> None:
        super().__init__()
        self._constant, self._limit = float(counts.sum() - counts @ np.log(counts)), limit
        self.trace: list[tuple[float, float, float]] = []
        self.began = time.perf_counter()

    def write(self, text: str) -> int:
        if found := re.search(r"error: (\S+)", text):
            seconds, divergence = time.perf_counter() - self.began, float(found[1]) ** 2 / 2
            self.trace.append((seconds, divergence + self._constant, np.nan))
            if seconds >= self._limit:
                raise TimeoutError
        return len(text)


def run_poismf_default(race: Race, limit: float) -> Run:
    """Ten iterations with an L2 penalty, so not a fit of the same objective. It is never cut."""
    from poismf import PoisMF

    peer, matrix = PoisMF(race.rank, random_state=race.seed, nthreads=race.threads), _matrix(race)
    seconds, _ = runs.least_seconds(lambda: peer.fit(matrix), 1)
    return Run.judge(race.X, _model(peer.A, peer.B), seconds, np.zeros((0, 3)))


def run_poismf(method: str, race: Race, limit: float) -> Run:
    """Without a penalty, an iteration at a time. The clock stops while the objective is found."""
    from poismf import PoisMF

    options = {"l2_reg": 0.0, "niter": 1, "reuse_prev": True, "use_float": False}
    matrix = _matrix(race)
    peer = PoisMF(race.rank, method, nthreads=race.threads, **options)
    peer.fit(matrix)  # `fit_unsafe` needs the settings that only this completes.
    layouts = matrix.tocsr(), matrix.tocsc()
    for layout in layouts:
        layout.indices, layout.indptr = layout.indices.astype("P"), layout.indptr.astype("P")
    factors = [factor * np.sqrt(race.start[0]) for factor in race.start[1]]  # Updated in place.

    seconds, trace = 0.0, list[tuple[float, float, float]]()
    with _quietly(race, io.StringIO()), threadpool_limits(1, "blas"):
        while seconds < limit:
            seconds += runs.least_seconds(lambda: peer.fit_unsafe(*factors, *layouts), 1)[0]
            objective = truth.objective(race.X, *truth.normalised(*_model(*factors)))
            trace.append((seconds, objective, np.nan))
            if len(trace) > 10 and not trace[-11][1] - objective > _LEAST_GAIN * abs(objective):
                break
    return Run.judge(race.X, _model(*factors), seconds, np.array(trace), was_cut=seconds >= limit)


def _matrix(race: Race) -> Any:
    rows, columns = race.X.coords.T.astype(np.int32)
    return sparse.coo_array((race.X.values.copy(), (rows, columns)), race.X.shape)


def _model(*factors: Floats) -> Model:
    return np.ones(factors[0].shape[1]), [factor.astype(float) for factor in factors]


@contextmanager
def _quietly(race: Race, output: io.StringIO) -> Iterator[None]:
    with threadpool_limits(race.threads), warnings.catch_warnings(), redirect_stdout(output):
        warnings.simplefilter("ignore")
        yield
