"""Repeat the experiments of Hansen, Plantenga and Kolda (2015), and print them beside theirs."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import scipy.linalg  # noqa: F401  # Loads the BLAS that numba uses, so that it can be limited.
from threadpoolctl import threadpool_limits

from benchmarks import runs
from benchmarks.paper import blocks, convex, dblp, densities, full, variants
from benchmarks.paper.cases import STANDARD
from benchmarks.paper.plan import Plan
from benchmarks.paper.traces import Clock


class Part(NamedTuple):
    """An experiment and its defaults."""

    run: Callable[[Plan], None]
    ranks: tuple[int, ...]
    seeds: int
    limit: float


PARTS = {
    "densities": Part(densities.run, (), 10, math.inf),
    "convex": Part(convex.run, (20, 60), 3, 5.0),
    "blocks": Part(blocks.run, (20,), 1, 10.0),
    "full": Part(full.run, (20, 60), 3, 120.0),
    "sparsities": Part(variants.sparsities, (20, 60), 3, 20.0),
    "collinear": Part(variants.collinear, (10, 20), 3, 2.0),
    "matrix": Part(variants.matrix, (10, 50), 3, 3.0),
    "dblp": Part(dblp.run, (20, 60), 3, 8.0),
}
_QUICK_RANKS, _QUICK_SEEDS, _QUICK_LIMIT = (4,), 1, 0.2


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.prog = "python -m benchmarks.paper"
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), help="by default, all")
    parser.add_argument("--ranks", nargs="+", type=int, help="in place of each part's own")
    parser.add_argument("--seeds", type=int, help="how many, in place of each part's own")
    parser.add_argument("--limit", type=float, metavar="SECONDS", help="for each run, likewise")
    args = parser.parse_args()
    names = _chosen_parts(parser, args)
    print(
        f"{runs.machine()}, --threads {args.threads}. `>` marks a lower bound: a run was stopped"
        " short. In an order, `?` follows such a method. The paper's times are seconds of MATLAB."
    )
    with threadpool_limits(1):
        _load_compiled_code()
        for name in names:
            part, clock = PARTS[name], Clock()
            if args.quick:
                part = Part(part.run, _QUICK_RANKS, _QUICK_SEEDS, _QUICK_LIMIT)
            sizes = args.ranks or part.ranks, args.seeds or part.seeds, args.limit or part.limit
            part.run(Plan(*sizes, args.threads, args.quick, args.data))
            print(f"{name} took {clock.now():.0f} s.", file=sys.stderr)


def _chosen_parts(parser: argparse.ArgumentParser, args: argparse.Namespace) -> list[str]:
    """Refuses bad flags now, and not minutes into the run."""
    numbers = [("threads", args.threads), ("seeds", args.seeds), ("limit", args.limit)]
    for flag, value in numbers + [("ranks", rank) for rank in args.ranks or ()]:
        if value is not None and not 0 < value < math.inf:
            parser.error(f"--{flag} must be positive and finite, not {value}.")
    names = list(args.parts or PARTS)
    if "dblp" in names and not args.quick:
        if args.data is None and not args.parts:
            print("Leaving out dblp, which is real data: give --data.", file=sys.stderr)
            names.remove("dblp")
        elif args.data is None or not args.data.is_dir():
            parser.error("dblp is real data: give its folder with --data.")
    return names


def _load_compiled_code() -> None:
    X, truth = STANDARD.small().draw(rank=2, seed=0)
    for method in "pdnr", "mu", "PDN":
        convex.solve(X, convex.first_mode_start(X, truth, seed=0), method, math.inf)


if __name__ == "__main__":
    main()
