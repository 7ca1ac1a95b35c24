"""One descent of `auto` against SparTen's fastest method, on each tensor from three starts."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks import runs
from benchmarks.sparten import METHODS, run_sparten
from benchmarks.tensors import load

TARGETS = {"enron": 20, "dblp": 40, "darpa": 40, "uber": 40, "paper20": 80, "paper60": 80}
_REAL = ["enron", "dblp", "darpa", "uber"]  # All six tensors together take over an hour.
_MARGIN, _LONGEST = 1.25, 900.0  # SparTen is stopped at this multiple of the target, or this time.


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--sparten", type=Path, required=True, help="the path of a SparTen binary")
    parser.add_argument("--tensors", nargs="+", choices=list(TARGETS), default=_REAL)
    args = parser.parse_args()
    print(f"{runs.machine()}. Medians of three starts; '>': SparTen was stopped, so a lower bound.")
    runs.print_header(
        "Tensor", "Seconds", "Objective", "SparTen", "Seconds", "Objective", "True KKT", "Ratio"
    )
    for name, target in ({"small": 20} if args.quick else TARGETS).items():
        if not (args.quick or name in args.tensors):
            continue
        X, rank = load(name, args.data)
        methods, pairs = list(METHODS), []
        for seed in range(3):
            start = runs.uniform_start(X, rank, seed)
            ours = runs.run_ours(X, start, "auto", args.threads, _LONGEST)
            if not ours.arrived:
                raise SystemExit(f"auto did not converge on {name} from start {seed}.")
            limit = min(_MARGIN * target * ours.seconds, _LONGEST)
            tried = {
                m: run_sparten(args.sparten, X, start, m, args.threads, limit) for m in methods
            }
            methods = [min(tried, key=lambda method: _order(tried[method], limit))]
            pairs.append((ours, tried[methods[0]]))

        ratios = [theirs.seconds / ours.seconds for ours, theirs in pairs]
        sign = "" if all(theirs.arrived for _, theirs in pairs) else "> "
        us, them = np.median([[(r.seconds, r.objective, r.kkt) for r in p] for p in pairs], axis=0)
        cells = [name, f"{us[0]:.3g}", f"{us[1]:,.0f}", methods[0], f"{sign}{them[0]:.3g}"]
        cells += [f"{them[1]:,.0f}", f"{them[2]:.0e}", f"{sign}{np.median(ratios):.0f}"]
        runs.print_row(cells)


def _order(run: runs.Run, limit: float) -> tuple[int, float]:
    """The fastest to arrive is best; then the nearest of those that were still running."""
    if run.arrived:
        return 0, run.seconds
    return 1 if run.seconds >= limit else 2, run.kkt


if __name__ == "__main__":
    main()
