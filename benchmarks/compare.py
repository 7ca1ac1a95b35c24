"""Every method of poissontf, SparTen and pyttb on one tensor, from one start."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from benchmarks import runs
from benchmarks.plot import plot_convergence
from benchmarks.sparten import METHODS, run_sparten
from benchmarks.tensors import load


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("tensor", nargs="?", default="paper20", help="paperRANK, enron, dblp, ...")
    parser.add_argument("--sparten", type=Path, help="the path of a SparTen binary")
    parser.add_argument("--limit", type=float, default=300.0, help="seconds for each run")
    parser.add_argument("--pyttb-limit", type=float, default=60.0, help="the same for pyttb")
    parser.add_argument("--seed", type=int, default=0, help="fixes the start")
    parser.add_argument("--plot", type=Path, help="an image file for the convergence plot")
    args = parser.parse_args()
    if args.quick:
        args.tensor, args.limit, args.pyttb_limit = "small", 5.0, 2.0

    X, rank = load(args.tensor, args.data)
    start = runs.uniform_start(X, rank, args.seed)
    entries = [("poissontf", method, runs.run_ours, args.limit) for method in ("auto", *METHODS)]
    if args.sparten:
        entries += [("SparTen", m, partial(run_sparten, args.sparten), args.limit) for m in METHODS]
    entries += [("pyttb", method, runs.run_pyttb, args.pyttb_limit) for method in METHODS]

    print(f"{args.tensor}: {X.shape}, {X.nnz:,} nonzeros, rank {rank}, {args.threads} threads")
    print(f"{runs.machine()}. '>': had not reached the tolerance.")
    runs.print_header("Program", "Method", "Seconds", "Sweeps", "Objective", "True KKT", "× auto")
    finished = {}
    for program, method, runner, limit in entries:
        try:
            run = runner(X, start, method, args.threads, limit)
        except AssertionError as error:  # How pyttb gives up.
            runs.print_row([program, method, f"fails: {error}", "", "", "", ""])
            continue
        finished[program, method] = run
        auto, sign = finished["poissontf", "auto"], "" if run.arrived else "> "
        time, ratio = f"{sign}{run.seconds:.3g}", f"{sign}{run.seconds / auto.seconds:.1f}"
        figures = [f"{len(run.trace):,}", f"{run.objective:,.0f}", f"{run.kkt:.1e}"]
        runs.print_row([program, method, time, *figures, ratio])
    if args.plot:
        plot_convergence(finished, f"{X.shape}, {X.nnz:,} nonzeros, rank {rank}", args.plot)


if __name__ == "__main__":
    main()
