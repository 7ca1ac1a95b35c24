"""Runs a SparTen binary with the settings that suit it best."""

from __future__ import annotations

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.runs import TOL, Run
from benchmarks.truth import Model
from poissontf import SparseTensor, load, write
from sparse_io import Kruskal, write_ktensor

# With the default guard its Newton methods give events rate 0, and never converge on Enron.
_NEWTON = ["--row-log-zero-guard", "1e-300", "--scheduling", "dynamic"]
METHODS = {
    "pdnr": ["--method", "Damped-Newton", *_NEWTON],
    "pqnr": ["--method", "Quasi-Newton", *_NEWTON],
    "mu": ["--method", "Multiplicative-Update", "--mu-kappa", "0.01"],
}
_PROBE_SWEEPS = 3


def run_sparten(
    binary: Path, X: SparseTensor, start: Model, method: str, threads: int, limit: float
) -> Run:
    """Run to SparTen's own stop, or for about `limit` seconds by its own clock, which omits I/O.

    It has no time limit and writes no model if killed. So an uncounted probe finds how many sweeps
    fit into the limit, and if those end early it goes on from their result.
    """
    with TemporaryDirectory() as name:
        folder = Path(name)
        write(X, folder / "tensor.txt", "sparten")
        write_ktensor(Kruskal(start[0], list(start[1])), folder / "start.txt", "sparten")
        command = [str(binary.resolve()), "--input", "tensor.txt", "--init", "start.txt"]
        command += ["--output", "model.txt", "--rank", str(len(start[0])), "--tol", str(TOL)]
        command += [*METHODS[method], "--printitn", "1", f"--kokkos-num-threads={threads}"]

        seconds, traces, log = 0.0, [], _sweep(command, folder, _PROBE_SWEEPS)
        while True:
            pace = np.diff(log[:, 1], prepend=0.0)[-_PROBE_SWEEPS:].mean()
            log = _sweep(command, folder, 1 + int((limit - seconds) / max(pace, 1e-4)))
            traces.append(np.column_stack([seconds + log[:, 1], log[:, 0]]))
            seconds += log[-1, 1]
            if log[-1, 0] <= TOL or seconds >= limit:
                model = load(folder / "model.txt")
                return Run.judge(
                    X, (model.weights, model.factors), float(seconds), np.vstack(traces)
                )
            (folder / "model.txt").replace(folder / "start.txt")


def _sweep(command: list[str], folder: Path, most: int) -> np.typing.NDArray[np.float64]:
    """A row for each sweep: the violation that SparTen reports, and the time so far."""
    environment = os.environ | {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"}
    command = [*command, "--maxiters", str(most)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    lines = [line.split() for line in done.stdout.splitlines()]
    rows = [(words[1], words[3]) for words in lines if len(words) >= 4 and words[0].isdigit()]
    if done.returncode or not rows:  # It also exits with 0 after an error.
        raise RuntimeError(f"SparTen failed:\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
    return np.array(rows, float)
