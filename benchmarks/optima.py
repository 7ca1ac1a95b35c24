"""How good the minima are: of one descent, of the default search, and beside a flood."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import REAL, load

_PARTS = ("real", "planted", "floods")


def real(args: argparse.Namespace) -> None:
    """Ten starts each of `pdnr` and of one descent of `auto`, against five default fits."""
    runs.print_header(
        "Tensor", "pdnr: median", "best", "One descent: median", "best", "Default: median", "Cost"
    )
    starts, seeds = (3, 2) if args.quick else (10, 5)
    for name in args.tensors or (["small"] if args.quick else REAL):
        X, rank = load(name, args.data)
        pdnr = _fits(X, rank, starts, args, method="pdnr")
        plain, default = _fits(X, rank, starts, args, search=0), _fits(X, rank, seeds, args)
        objectives = [f(fits[0]) for fits in (pdnr, plain) for f in (np.median, np.min)]
        cells = [f"{value:,.0f}" for value in (*objectives, np.median(default[0]))]
        runs.print_row([name, *cells, f"{np.median(default[1]) / np.median(plain[1]):.1f}"])


def _fits(X: ptf.SparseTensor, rank: int, count: int, args: argparse.Namespace, **more: Any) -> Any:
    """The objectives and the seconds of the seeds from 0 up."""
    infos = [ptf.fit(X, rank, seed=s, threads=args.threads, **more).info for s in range(count)]
    return np.array([(info.objective, info.seconds) for info in infos]).T


def planted(args: argparse.Namespace) -> None:
    """Each seed draws a new problem. A fit succeeds within 0.02 of one started at the truth."""
    runs.print_header(
        "Rank", "From the truth", "One descent: worst", "hits", "Default: worst", "hits", "Cost"
    )
    seeds = 2 if args.quick else 10
    for rank in [20] if args.quick else args.ranks:
        scores, seconds = np.zeros((2, 3, seeds))
        for seed in range(seeds):
            X, truth = ptf.datasets.planted(rank=rank, seed=seed)
            ways: list[dict[str, Any]] = [{"init": truth}, {"search": 0}, {}]
            for way, options in enumerate(ways):
                model = ptf.fit(X, rank, seed=seed, threads=args.threads, **options)
                scores[way, seed] = ptf.match_score(model, truth)
                seconds[way, seed] = model.info.seconds
        cells = [rank, f"{np.median(scores[0]):.3f}"]
        for found in scores[1:]:
            cells += [f"{found.min():.3f}", f"{(found >= scores[0] - 0.02).sum()}/{seeds}"]
        runs.print_row([*cells, f"{np.median(seconds[2]) / np.median(seconds[1]):.1f}"])


def floods(args: argparse.Namespace) -> None:
    """Over ten random cells, the most components that spend half their weight on the flood."""
    X, rank = load("small" if args.quick else "enron", args.data)
    runs.print_header("Flood", "pdnr", "One descent", "Default", "auto converged")
    ways: list[dict[str, Any]] = [{"method": "pdnr"}, {"search": 0}, {}]
    for size in 1e6, 1e8, 1e10, 1e12:
        captured, converged = [0, 0, 0], []
        for seed in range(2 if args.quick else 10):
            rng = np.random.default_rng(seed)
            cell = X.coords[rng.integers(X.nnz)] if seed % 2 else rng.integers(X.shape)
            flooded = ptf.SparseTensor(np.vstack([X.coords, cell]), [*X.values, size], X.shape)
            for way, options in enumerate(ways):
                model = ptf.fit(flooded, rank, seed=seed, max_iter=2000, **options)
                shares = np.prod([f[i] for f, i in zip(model.factors, cell, strict=True)], axis=0)
                captured[way] = max(captured[way], int((shares > 0.5).sum()))
                converged += [model.info.converged] if way else []
        runs.print_row([f"{size:.0e}", *captured, f"{sum(converged)}/{len(converged)}"])


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--tensors", nargs="+", choices=list(REAL))
    parser.add_argument("--ranks", nargs="+", type=int, default=[20, 60, 100])
    args = parser.parse_args()
    print(f"{runs.machine()}. Cost: the default fit's time in descents.")
    for part in args.parts:
        {"real": real, "planted": planted, "floods": floods}[part](args)


if __name__ == "__main__":
    main()
