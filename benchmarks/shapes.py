"""Problems that tend to be slow, each solved by one descent of every method."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import load
from poissontf.datasets import planted

Case = tuple[ptf.SparseTensor, int, float]  # With the rank and the tolerance.
_TIGHT = ("enron", "dblp", "darpa")


def thin_rows(rows: int, rank: int = 10) -> Case:
    """Each row has one or two events, from one of the components of a planted model."""
    rng = np.random.default_rng(0)
    factors = planted((2, 300, 400), rank, 1)[1][1][1:]
    row = np.repeat(np.arange(rows), rng.integers(1, 3, rows))
    coords, owners = np.column_stack([row] * 3), rng.integers(rank, size=rows)[row]
    for component in range(rank):
        mine = owners == component
        for mode, factor in enumerate(factors, 1):
            coords[mine, mode] = rng.choice(len(factor), mine.sum(), p=factor[:, component])
    return ptf.SparseTensor(coords, np.ones(row.size), (rows, 300, 400)), rank, 1e-4


def cases(shrink: int) -> dict[str, Callable[[], Case]]:
    events, high = 500_000 // shrink, max(20, 200 // shrink)
    return {
        "thin rows, a tenth": lambda: thin_rows(100_000 // shrink),
        "thin rows": lambda: thin_rows(1_000_000 // shrink),
        "a mode of length 3": lambda: (planted((3, 2000, 3000), 10, events)[0], 10, 1e-4),
        "five modes": lambda: (planted((30, 40, 50, 60, 70), 10, events)[0], 10, 1e-4),
        "high rank": lambda: (planted(rank=high, events=events)[0], high, 1e-4),
        "collinear": lambda: (
            planted((50, 50, 50), 10, events, boosted=0.1, spread=0.5)[0],
            10,
            1e-4,
        ),
        "the paper's, to 1e-8": lambda: (planted(events=events)[0], 20, 1e-8),
    }


def tight(args: argparse.Namespace) -> None:
    """The time to a violation of 1e-8 over that to 1e-4, from the same start."""
    runs.print_header("Tensor", "Sweeps to 1e-4", "To 1e-8", "Time: median ratio", "worst")
    for name in ["small"] if args.quick else ["paper20", *(_TIGHT if args.data else [])]:
        X, rank = load(name, args.data)
        fit = partial(ptf.fit, X, rank, search=0, threads=args.threads, progress=False)
        pairs = [[fit(seed=s, tol=tol).info for tol in (1e-4, 1e-8)] for s in range(3 * args.seeds)]
        sweeps = np.median([[info.iterations for info in pair] for pair in pairs], axis=0)
        ratios = [b.seconds / a.seconds if b.converged else np.inf for a, b in pairs]
        figures = [f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"]
        runs.print_row([name, *(f"{count:.0f}" for count in sweeps), *figures])


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--patience", type=float, default=1.25, help="the others' time, over auto's"
    )
    args = parser.parse_args()
    print(f"{runs.machine()}. Median seconds over the seeds; '>': stopped there.")
    runs.print_header("Case", "Nonzeros", "Rank", "Sweeps", "auto", "pdnr", "pqnr", "mu")
    for name, make in cases(50 if args.quick else 1).items():
        if not any(part in name for part in args.cases):
            continue
        (X, rank, tol), limit, cells = make(), 600.0, list[str]()
        for method in "auto", "pdnr", "pqnr", "mu":
            options = {"tol": tol, "search": 0, "threads": args.threads, "max_time": limit}
            infos = [
                ptf.fit(X, rank, method=method, seed=seed, **options).info
                for seed in range(args.seeds)
            ]
            median = sorted(infos, key=lambda i: (not i.converged, i.seconds))[args.seeds // 2]
            if method == "auto":
                limit, cells = args.patience * median.seconds, [str(median.iterations)]
            cells.append(f"{'' if median.converged else '> '}{median.seconds:.3g}")
        runs.print_row([name, f"{X.nnz:,}", rank, *cells])
    if any(part in "1e-8" for part in args.cases):
        tight(args)


if __name__ == "__main__":
    main()
