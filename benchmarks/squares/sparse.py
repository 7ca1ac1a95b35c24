"""Seconds for one ALS sweep on sparse tensors, against pygenten and pyttb."""

from __future__ import annotations

import time
from collections.abc import Callable

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import load
from benchmarks.truth import Model
from poissontf._kernels.kruskal import gram, product_without
from poissontf._kernels.sparse_cp import model_values

Program = Callable[[ptf.SparseTensor, Model, int, int], tuple[float, Model]]


def ours(X: ptf.SparseTensor, start: Model, sweeps: int, threads: int) -> tuple[float, Model]:
    model = ptf.fit_cp(
        X, len(start[0]), method="als", init=start, max_iter=sweeps, tol=0, threads=threads
    )
    return model.info.seconds, (model.weights, model.factors)


def run_pyttb(X: ptf.SparseTensor, start: Model, sweeps: int, threads: int) -> tuple[float, Model]:
    import pyttb

    tensor, init, began = runs.sptensor(X), runs.ktensor(start), time.perf_counter()
    model = pyttb.cp_als(tensor, len(start[0]), 0, sweeps, init=init, printitn=0)[0]
    return time.perf_counter() - began, (model.weights, model.factor_matrices)


def run_genten(X: ptf.SparseTensor, start: Model, sweeps: int, threads: int) -> tuple[float, Model]:
    """With the better of its default MTTKRP and the one on sorted nonzeros."""
    pygenten, results = runs.import_genten(threads), []
    for method in pygenten.MttkrpDefault, pygenten.MttkrpPerm:
        tensor, init = runs.sptensor(X), runs.ktensor(start)
        options = {"maxiters": sweeps, "tol": 1e-300, "printitn": 0, "mttkrp_method": method}
        model, _, log = pygenten.cp_als(tensor, rank=len(start[0]), init=init, **options)
        copy = model.weights.copy(), [factor.copy() for factor in model.factor_matrices]
        results.append((log.lastEntry().cum_time, copy))
    return min(results, key=lambda result: result[0])


def _per_sweep(
    program: Program, X: ptf.SparseTensor, start: Model, threads: int
) -> tuple[float, float]:
    """From the least times of 2 sweeps and of 7, so without set-up; and the objective at 7."""
    program(X, start, 1, threads)  # Imports and compiles.
    repeats = 1 if program is run_pyttb and X.nnz > 10**6 else 3
    short, long = ([program(X, start, n, threads) for _ in range(repeats)] for n in (2, 7))
    weights, factors = long[0][1]
    energy = weights @ product_without([gram(factor) for factor in factors]) @ weights
    crossed = X.values @ model_values(weights, factors, X.coords)
    seconds = min(each[0] for each in long) - min(each[0] for each in short)
    return seconds / 5, float((X.values @ X.values + energy) / 2 - crossed)


def main() -> None:
    args = runs.arguments(__doc__).parse_args()
    print(runs.machine())
    peers = {"pyttb": run_pyttb} | ({} if args.quick else {"pygenten": run_genten})
    titles = [title for name in peers for title in (f"{name}: ms", "Objective", "Ratio")]
    runs.print_header("Tensor", "Rank", "Ours: ms", "Objective", *titles)
    for name, rank in (
        [("small", 3)] if args.quick else [(n, r) for n in ("uber", "dblp") for r in (10, 32)]
    ):
        X = load(name, args.data)[0]
        start = runs.uniform_start(X, rank, 0)
        own, objective = _per_sweep(ours, X, start, args.threads)
        row = [name, str(rank), f"{1e3 * own:.3g}", f"{objective:,.0f}"]
        for program in peers.values():
            # On some machines a second thread slows pygenten down.
            counts = {1, args.threads} if program is run_genten else {args.threads}
            seconds, objective = min(runs.apart(_per_sweep, program, X, start, n) for n in counts)
            row += [f"{1e3 * seconds:.4g}", f"{objective:,.0f}", f"{seconds / own:.3g}"]
        runs.print_row(row)


if __name__ == "__main__":
    main()
