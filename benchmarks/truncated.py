"""Zero-truncated Poisson fits of planted counts, half of whose cells are falsely set to 0.

All times are CPU seconds on one thread.
"""

from __future__ import annotations

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.truth import Model

LOSS = "zero_truncated_poisson"


class Case(NamedTuple):
    """A cube whose loadings are Gamma variates. The lower their `shape`, the more are near 0.

    Cells are lost one by one; or with `outages`, each label of the first mode loses one run of
    half the last mode, as a sensor that is down for a time.
    """

    size: int
    rank: int
    mean_rate: float
    shape: float
    outages: bool = False

    def titles(self) -> list[str]:
        lost = "outages" if self.outages else "cells"
        return [f"{self.size}³", str(self.rank), f"{self.mean_rate:g}", f"{self.shape:g}", lost]

    def draw(self, seed: int) -> tuple[ptf.SparseTensor, Model]:
        rng = np.random.default_rng([seed, self.size, self.rank])
        factors = [rng.gamma(self.shape, size=(self.size, self.rank)) for _ in range(3)]
        rates = np.einsum("ir,jr,kr->ijk", *factors)
        scale = self.mean_rate / rates.mean()
        is_kept = rng.random(rates.shape) < 0.5
        if self.outages:
            since = np.arange(self.size) - rng.integers(self.size, size=(self.size, 1, 1))
            is_kept = since % self.size < self.size // 2
        counts = rng.poisson(scale * rates) * is_kept
        X = ptf.SparseTensor(np.argwhere(counts), counts[counts > 0], counts.shape)
        return X, (np.full(self.rank, scale), factors)


CASES = [
    Case(50, 5, 0.3, 1),
    Case(50, 5, 1, 1),
    Case(50, 5, 10, 1),
    Case(50, 5, 1, 0.1),
    Case(50, 5, 5, 3),
    Case(50, 10, 3, 0.5),
    Case(50, 5, 3, 1, outages=True),
    Case(100, 5, 1, 0.5),
    Case(100, 5, 10, 1, outages=True),
]


def fit_pyttb(dense: Any, mask: Any, start: Model, factr: float) -> Any:
    """L-BFGS-B on the nonzeros' mask. Its stochastic solvers take no mask, and would fit zeros."""
    import pyttb
    from pyttb.gcp import handles, optimizers

    objective, solver = handles.Objectives.ZT_POISSON, optimizers.LBFGSB(factr=factr)
    rank, init = len(start[0]), runs.ktensor(start)
    return pyttb.gcp_opt(dense, rank, objective, solver, init, mask, printitn=0)[0]


def _judged(fit: Callable[[], Any], truth: Model) -> tuple[float, float]:
    began = time.process_time()
    model = fit()
    seconds = time.process_time() - began
    return ptf.match_score(model, truth), seconds


def _race(case: Case, seed: int, factr: float) -> list[tuple[float, float]]:
    """The match and seconds of our default call, pyttb, ours without a prior, and a plain fit."""
    import pyttb

    X, truth = case.draw(seed)
    dense = X.to_dense()
    tensors = pyttb.tensor(dense), pyttb.tensor((dense > 0) * 1.0)
    # Like pyttb's own random start, it has the norm of the data.
    start = runs.uniform_start(X, case.rank, seed)
    start = start[0] * np.linalg.norm(X.values) / runs.ktensor(start).norm(), start[1]
    ours = partial(ptf.fit_cp, X, case.rank, threads=1, progress=False)
    fits = [
        partial(ours, loss=LOSS),
        partial(fit_pyttb, *tensors, start, factr),
        partial(ours, loss=f"{LOSS}:0", max_iter=200),
        partial(ptf.fit, X, case.rank, threads=1, progress=False),
    ]
    return [_judged(fit, truth) for fit in fits]


def recovery(args: argparse.Namespace) -> None:
    """Mean match with the planted factors, and median seconds"""
    from threadpoolctl import threadpool_limits

    runs.print_header(
        *(
            "Size",
            "Rank",
            "Mean rate",
            "Shape",
            "Lost",
            "Match",
            "pyttb",
            "No prior",
            "Plain Poisson",
        ),
        *("Seconds", "pyttb", "Ratio"),
    )
    small = Case(12, 2, 3, 1)
    logging.disable(logging.WARNING)  # pyttb logs each copy that it makes.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _race(small, 0, args.factr)  # Loads the compiled code.
        for case in [small] if args.quick else CASES:
            matches, seconds = np.transpose([_race(case, s, args.factr) for s in range(args.seeds)])
            times = *np.median(seconds[:2], axis=1), np.median(seconds[1] / seconds[0])
            figures = [f"{match:.4f}" for match in matches.mean(axis=1)]
            runs.print_row([*case.titles(), *figures, *(f"{each:.3g}" for each in times)])
    logging.disable(logging.NOTSET)


def scale(args: argparse.Namespace) -> None:
    """A planted model of rank 3, seen in a few cells of a huge tensor"""
    runs.print_header("Size", "Nonzeros", "Steps", "Ending", "Seconds", "Match")
    size, n_cells = (100, 5_000) if args.quick else (100_000, 4_000_000)
    rng = np.random.default_rng(0)
    factors = [rng.gamma(1.0, size=(size, 3)) for _ in range(3)]
    coords = rng.integers(size, size=(n_cells, 3))
    rates = 5 * (factors[0][coords[:, 0]] * factors[1][coords[:, 1]] * factors[2][coords[:, 2]])
    X = ptf.SparseTensor(coords, rng.poisson(rates.sum(axis=1)), (size,) * 3)
    began = time.process_time()
    model = ptf.fit_cp(X, 3, loss=LOSS, threads=1, progress=False)
    seconds, info = time.process_time() - began, model.info
    match = ptf.match_score(model, (np.ones(3), factors))
    figures = info.iterations, info.stop_reason, f"{seconds:.3g}", f"{match:.4f}"
    runs.print_row([f"{size:,}³", f"{X.nnz:,}", *figures])


def main() -> None:
    parser = runs.arguments(__doc__, recovery, scale)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--factr", type=float, default=1e7, help="pyttb's stopping rule")
    args = parser.parse_args()
    runs.run_parts(args.parts, args)


if __name__ == "__main__":
    main()
