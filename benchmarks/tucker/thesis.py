"""Nonnegative Tucker on the exact tensors of Phan's Table 6.10: LM against the block methods."""

from __future__ import annotations

import numpy as np

import poissontf as ptf
from benchmarks import runs
from poissontf._kernels.cores import tucker_to_dense

_GOAL, _SWEEPS = 1e-6, 500


def main() -> None:
    args = runs.arguments(__doc__).parse_args()
    print(runs.machine())
    draws, methods = 2 if args.quick else 10, ("lm", "hals", "qals")
    titles = "lm: steps to 1e-6", "Reached", *(f"{name}: error" for name in methods)
    runs.print_header("Size", "Rank", "Density", *titles)
    cases = [(50, 3, 5, 1.0), (100, 3, 5, 1.0), (100, 3, 5, 0.3), (40, 4, 3, 1.0)]
    for size, order, rank, density in [(8, 3, 2, 1.0)] if args.quick else cases:
        steps, errors = [], []
        for seed in range(draws):
            rng, shape = np.random.default_rng(seed), (order, size, rank)
            factors = rng.random(shape) * (rng.random(shape) < density)
            x = tucker_to_dense(rng.random((rank,) * order), list(factors))
            models = [
                ptf.fit_tucker(
                    x, rank, method=name, nonnegative=True, max_iter=_SWEEPS, threads=args.threads
                )
                for name in methods
            ]
            norm, trace = np.linalg.norm(x), models[0].info.history
            arrivals = trace["iteration"][np.sqrt(2 * trace["objective"]) <= _GOAL * norm]
            steps.append(arrivals.min() if len(arrivals) else np.inf)
            errors.append([np.linalg.norm(model.to_dense() - x) / norm for model in models])
        row = f"{size}{'³⁴'[order - 3]}", rank, density, f"{np.median(steps):.0f}"
        medians = (f"{error:.0e}" for error in np.median(errors, axis=0))
        runs.print_row([*row, f"{np.isfinite(steps).sum()}/{draws}", *medians])


if __name__ == "__main__":
    main()
