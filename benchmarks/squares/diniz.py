"""Seconds to the error that Tensor Fox and TensorLy end with, on the tensors of Diniz's paper."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import images
from benchmarks.truth import Floats
from poissontf._kernels.kruskal import to_dense

_LIMIT = 20.0
_STEP_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32, 48, 64)


class Case(NamedTuple):
    name: str
    data: Floats
    clean: Floats
    rank: int

    def error(self, model: Any) -> float:
        return float(np.linalg.norm(to_dense(*model) - self.clean) / np.linalg.norm(self.clean))


def noiseless(name: str, data: Floats, rank: int) -> Case:
    return Case(name, data, data, rank)


def cases(folder: Path | None, quick: bool) -> Iterator[Case]:
    yield noiseless("border rank", ptf.datasets.border_rank(), 2)
    if not quick:
        yield noiseless("5 × 5 product", ptf.datasets.matrix_multiplication(5), 92)
    size, rank = (20, 3) if quick else (300, 15)
    for close, spread in (rank, 0.1), (rank, 0.5), (rank, 0.9), (2, 0.1), (2, 0.5):
        weights, factors = ptf.datasets.collinear((size,) * 3, rank, spread, close=close)[1]
        weights[0] = (1 + spread) ** 3  # Diniz adds the first column to itself too.
        clean = to_dense(weights, factors)
        noisy = clean + np.random.default_rng(1).normal(0, 0.01, clean.shape)
        yield Case(f"{'bottleneck' if close == 2 else 'collinear'} {spread}", noisy, clean, rank)
    if folder is not None and not quick:
        yield noiseless("swimmer", ptf.read(folder / "dense/swimmer.mat").to_dense(), 50)
        yield noiseless("COIL-20", images("COIL20", folder)[0].transpose(1, 2, 0).copy(), 150)


def tensorly(case: Case, seed: int) -> Any:
    from tensorly.decomposition import parafac

    return parafac(case.data, case.rank, random_state=seed)


def tensor_fox(case: Case, seed: int) -> Any:
    # Without MKL it would spend seconds of each call in trying to import this.
    sys.modules.setdefault("sparse_dot_mkl", None)  # type: ignore[arg-type]
    import TensorFox

    np.random.seed(seed)  # noqa: NPY002  It takes no seed.
    return np.ones(case.rank), TensorFox.cpd(case.data, case.rank)[0]


def peer(program: Callable[[Case, int], Any], case: Case, starts: int) -> tuple[float, float]:
    """The median seconds and error."""
    # TensorLy starts from singular vectors, and draws nothing unless those are too few.
    is_fixed = program is tensorly and case.data.size > 10**6 and case.rank <= min(case.data.shape)
    figures = []
    for seed in range(1 if is_fixed else starts):
        with redirect_stdout(None):
            began, model = time.perf_counter(), program(case, seed)
        figures.append((time.perf_counter() - began, case.error(model)))
    seconds, error = np.median(figures, axis=0)
    return seconds, error


def ours(case: Case, seed: int, targets: list[float], threads: int) -> list[float]:
    """The seconds of a call that ends at each error; infinite if none does."""
    trace: list[tuple[float, float]] = []
    if case.data is case.clean:
        norm = float(np.linalg.norm(case.data))

        def watch(info: ptf.FitInfo) -> bool:
            trace.append((time.perf_counter() - began, np.sqrt(2 * info.objective) / norm))
            return trace[-1][1] <= min(targets)

        began = time.perf_counter()
        ptf.fit_cp(
            case.data, case.rank, seed=seed, threads=threads, max_time=_LIMIT, callback=watch
        )
    else:  # The objective does not tell the error against the clean tensor.
        for steps in _STEP_COUNTS:
            began = time.perf_counter()
            model = ptf.fit_cp(case.data, case.rank, seed=seed, threads=threads, max_iter=steps)
            trace.append((time.perf_counter() - began, case.error(model)))
            if trace[-1][1] <= min(targets):
                break
    return [next((at for at, error in trace if error <= target), np.inf) for target in targets]


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--starts", type=int, default=5)
    args = parser.parse_args()
    peers = {"Tensor Fox": tensor_fox, "TensorLy": tensorly}
    warnings.simplefilter("ignore")
    small = noiseless("", np.random.default_rng(0).random((12, 12, 12)), 3)
    for program in peers.values():
        peer(program, small, 1)  # Compiles.
    ptf.fit_cp(small.data, 3, max_iter=20)
    print(runs.machine())
    titles = [title for name in peers for title in (f"{name}: error", "Seconds", "Ours", "Ratio")]
    runs.print_header("Tensor", "Rank", *titles, "Our end: error", "Seconds")
    ratios = []
    for case in cases(args.data, args.quick):
        seconds, errors = np.transpose([peer(each, case, args.starts) for each in peers.values()])
        trials = [ours(case, seed, list(errors), args.threads) for seed in range(args.starts)]
        times = np.median(trials, axis=0)
        ratios.append(seconds / times)
        row = [case.name, str(case.rank)]
        for error, theirs, own in zip(errors, seconds, times, strict=True):
            reached = [f"{own:.2g}", f"{theirs / own:.3g}"] if own < np.inf else ["never", ""]
            row += [f"{error:.3g}", f"{theirs:.3g}", *reached]
        model = ptf.fit_cp(case.data, case.rank, threads=args.threads, max_time=_LIMIT)
        bound = "> " if model.info.stop_reason == "max_time" else ""
        runs.print_row([*row, f"{case.error(model):.3g}", f"{bound}{model.info.seconds:.2g}"])
    for name, own in zip(peers, np.transpose(ratios), strict=True):
        mean = np.exp(np.log(own[own > 0]).mean())
        print(f"\n{name}: geometric mean {mean:.3g} on the {np.sum(own > 0)} of {len(own)} reached")


if __name__ == "__main__":
    main()
