"""The same fit on one thread and on several: the speed-up, the bits and the serial share."""

from __future__ import annotations

import time
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import load
from poissontf._kernels import Pool
from poissontf._solvers.common import Driver, Options
from poissontf._solvers.poisson import ModeUpdate, Problem, Scaling, ThreadedModeSolver, mode_solver
from poissontf._solvers.poisson.auto import AutoDescent
from poissontf._solvers.poisson.iterate import random_start
from poissontf._solvers.poisson.row_kernel import solve_rows

_SWEEPS = 30


class _TimedKernel:
    """Stands in for the row kernel, and adds up the calling thread's time in it."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self.overloads, self.seconds = kernel, kernel.overloads, 0.0

    def __call__(self, queue: Any, thread: int, *args: Any) -> None:
        began = time.perf_counter()
        self._kernel(queue, thread, *args)
        if thread == 0:
            self.seconds += time.perf_counter() - began


def sweep_seconds(X: ptf.SparseTensor, rank: int, threads: int) -> tuple[float, float]:
    """The mean time of a descent's first sweeps, and of their serial part.

    That is all outside the kernel, and each mode's conclusion within it. The latter is timed
    through Python, and so is overstated.
    """
    timed = _TimedKernel(solve_rows)
    with Pool(threads) as pool:
        problem = Problem(X.coords, X.values, X.shape, pool)
        iterate = random_start(problem, rank, np.random.default_rng(0))
        descent, driver = (
            AutoDescent(iterate, 0.0, 4),
            Driver(Options(tol=0, max_iter=_SWEEPS), pool),
        )
        with mock.patch.object(mode_solver, "solve_rows", timed):
            seconds = runs.least_seconds(partial(driver.run, descent), 1)[0]
        solver = ThreadedModeSolver(problem.tasks, rank, pool)
        scaling = Scaling(iterate.weights, iterate.column_sums)
        update = ModeUpdate(iterate.stacks, scaling, problem.settings, problem.settings)
        concluding = sum(
            runs.least_seconds(partial(solver.conclude, mode, update, solver.tallies(mode)), 9)[0]
            for mode in range(len(X.shape))
        )
    return seconds / _SWEEPS, (seconds - timed.seconds) / _SWEEPS + concluding


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("tensor", nargs="?", default="paper20")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--sweeps", type=int, default=10, help="for the published methods")
    args = parser.parse_args()
    X, rank = load("small" if args.quick else args.tensor, args.data)
    print(f"{runs.machine()}. The least seconds of {args.repeats} alternating runs.")
    runs.print_header(
        "Method", "Sweeps", "1 thread", f"{args.threads} threads", "Ratio", "Median ratio", "Bits"
    )
    for method in "auto", "pdnr", "pqnr", "mu":
        sweeps = None if method == "auto" else args.sweeps
        models = [
            ptf.fit(X, rank, method=method, search=0, max_iter=sweeps, threads=threads)
            for threads in [1, args.threads] * args.repeats
        ]
        seconds = np.reshape([m.info.seconds for m in models], (-1, 2))
        (one, many), paired = seconds.min(axis=0), np.median(seconds[:, 0] / seconds[:, 1])
        distinct = {np.vstack([m.weights, *m.factors]).tobytes() for m in models}
        times = [f"{one:.3g}", f"{many:.3g}", f"{one / many:.2f}", f"{paired:.2f}"]
        bits = "same" if len(distinct) == 1 else "DIFFER"
        runs.print_row([method, models[0].info.iterations, *times, bits])
    whole = min(sweep_seconds(X, rank, 1)[0] for _ in range(args.repeats))
    serial = min(sweep_seconds(X, rank, args.threads)[1] for _ in range(args.repeats))
    print(
        f"\nA sweep takes one thread {1e3 * whole:.3g} ms, of which {serial / whole:.1%} is serial."
    )


if __name__ == "__main__":
    main()
