"""Runs a SparTen binary with the settings that suit it best."""

from __future__ import annotations

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.runs import TOL, Run
from benchmarks.truth import Model
from sparse_io import SparseTensor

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
        _write_tensor(X, folder / "tensor.txt")
        _write_model(start, folder / "start.txt")
        command = [str(binary.resolve()), "--input", "tensor.txt", "--init", "start.txt"]
        command += ["--output", "model.txt", "--rank", str(len(start[0])), "--tol", str(TOL)]
        command += [*METHODS[method], "--printitn", "1", f"--kokkos-num-threads={threads}"]

        seconds, traces, log = 0.0, [], _sweep(command, folder, _PROBE_SWEEPS)
        while True:
            pace = np.diff(log[:, 1], prepend=0.0)[-_PROBE_SWEEPS:].mean()
            log = _sweep(command, folder, 1 + int((limit - seconds) / max(pace, 1e-4)))
            traces.append(np.column_stack([seconds + log[:, 1], log[:, 0]]))
            seconds += log[-1, 1]
            model = _read_model(folder / "model.txt")
            if log[-1, 0] <= TOL or seconds >= limit:
                return Run.judge(X, model, float(seconds), np.vstack(traces))
            _write_model(model, folder / "start.txt")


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


def _write_tensor(X: SparseTensor, path: Path) -> None:
    header = f"sptensor\n{len(X.shape)}\n{' '.join(map(str, X.shape))}\n{X.nnz}"
    np.savetxt(path, np.column_stack([X.coords + 1, X.values]), "%d", header=header, comments="")


def _write_model(model: Model, path: Path) -> None:
    weights, factors = model
    sizes = " ".join(str(len(factor)) for factor in factors)
    with path.open("w") as file:
        file.write(f"ktensor\n{len(factors)}\n{sizes}\n{len(weights)}\n")
        np.savetxt(file, weights[None])
        for factor in factors:
            file.write(f"matrix\n2\n{len(factor)} {len(weights)}\n")
            np.savetxt(file, factor)


def _read_model(path: Path) -> Model:
    head, *matrices = (part.split() for part in path.read_text().split("matrix"))
    factors = [np.array(words[3:], float).reshape(int(words[1]), -1) for words in matrices]
    return np.array(head[-factors[0].shape[1] :], float), factors
