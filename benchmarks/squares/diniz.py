"""The error and seconds at which Tensor Fox, TensorLy and we end, on the tensors of Diniz.

Each runs at its defaults. A peer's figures are medians over the starts. Ours are of one run, which
is stopped after 20 seconds. Where there is noise, the error is against the clean tensor.
"""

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
    titles = [title for name in peers for title in (f"{name}: error", "Seconds")]
    runs.print_header("Tensor", "Rank", *titles, "Ours: error", "Seconds")
    for case in cases(args.data, args.quick):
        row = [case.name, str(case.rank)]
        for program in peers.values():
            seconds, error = peer(program, case, args.starts)
            row += [f"{error:.3g}", f"{seconds:.3g}"]
        model = ptf.fit_cp(case.data, case.rank, threads=args.threads, max_time=_LIMIT)
        bound = "> " if model.info.stop_reason == "max_time" else ""
        runs.print_row([*row, f"{case.error(model):.3g}", f"{bound}{model.info.seconds:.2g}"])


if __name__ == "__main__":
    main()
