"""The same fit on one thread and on several: the speed-up, and whether the bits agree."""

from __future__ import annotations

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import load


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


if __name__ == "__main__":
    main()
