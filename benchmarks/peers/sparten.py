"""Runs a SparTen binary with the settings that suit it best."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.peers.race import Race, output_of
from benchmarks.runs import ENDLESS, TOL, Run
from benchmarks.truth import Floats
from poissontf import load, write
from sparse_io import Kruskal, write_ktensor

# With the default guard its Newton methods give events rate 0, and never converge on Enron.
_NEWTON = ["--row-log-zero-guard", "1e-300", "--scheduling", "dynamic"]
METHODS = {
    "pdnr": ["--method", "Damped-Newton", *_NEWTON],
    "pqnr": ["--method", "Quasi-Newton", *_NEWTON],
    "mu": ["--method", "Multiplicative-Update", "--mu-kappa", "0.01"],
}


def run_sparten(binary: Path, method: str, race: Race, limit: float) -> Run:
    """Time it by its own clock, which omits I/O, sorting and the objective that `mu` prints.

    It has no time limit and writes no model if killed, so a cut run has its printed figures.
    """
    with TemporaryDirectory() as name:
        folder, (weights, factors) = Path(name), race.start
        write(race.X, folder / "tensor.txt", "sparten")
        write_ktensor(Kruskal(weights, list(factors)), folder / "start.txt", "sparten")
        command = [binary.resolve(), "--input", "tensor.txt", "--init", "start.txt"]
        command += ["--output", "model.txt", "--rank", str(race.rank), "--tol", str(TOL)]
        command += [*METHODS[method], "--maxiters", str(ENDLESS), "--printitn", "1"]
        with output_of(command, folder, race.threads) as lines:
            trace = read_log(lines, limit)
        seconds, objective, kkt = map(float, trace[-1])
        if seconds >= limit:
            return Run(seconds, trace, objective, kkt, was_cut=True)
        model = load(folder / "model.txt")
        return Run.judge(race.X, (model.weights, model.factors), seconds, trace)


def read_log(lines: Iterable[str], limit: float) -> Floats:
    """The trace, up to the first sweep that ends after `limit` seconds."""
    sweeps, other = [], ""
    for line in lines:
        match line.split():
            case [sweep, kkt, log_likelihood, seconds, *_] if sweep.isdigit():
                # It prints the log-likelihood under the heading of the negative.
                sweeps.append((float(seconds), -float(log_likelihood), float(kkt)))
                if float(seconds) >= limit:
                    break
            case _:
                other += line
    if not sweeps:  # It also exits with 0 after an error.
        raise RuntimeError(f"SparTen failed:\n{other[-1000:]}")
    return np.array(sweeps)
