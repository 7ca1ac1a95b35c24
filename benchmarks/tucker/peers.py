"""The error and seconds at which TensorLy, pyttb and we end, each from its own start.

Each runs at its defaults, but TensorLy's multiplicative updates get 100 sweeps in place of 10. A
peer's time is the median of up to five calls. Ours is of one, which is stopped after 10 seconds.
"""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import images, load
from poissontf._kernels.cores import multi_mode_product, tucker_to_dense, tucker_values

_LIMIT = 10.0
_KINDS = ("orthogonal", "nonnegative", "sparse")


class Case(NamedTuple):
    name: str
    data: Any
    ranks: list[int]
    nonnegative: bool = False

    @property
    def kind(self) -> str:
        if not isinstance(self.data, np.ndarray):
            return "sparse"
        return "nonnegative" if self.nonnegative else "orthogonal"

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(getattr(self.data, "values", self.data)))

    def error(self, core: Any, factors: Any) -> float:
        X = self.data
        if isinstance(X, np.ndarray):
            return float(np.linalg.norm(tucker_to_dense(core, factors) - X)) / self.norm
        energy = np.vdot(core, multi_mode_product(core, [a.T @ a for a in factors]))
        crossed = X.values @ tucker_values(core, factors, X.coords)
        return float(np.sqrt(1 + (energy - 2 * crossed) / self.norm**2))


def cases(folder: Path | None, quick: bool) -> Iterator[Case]:
    if quick:
        yield Case("small", load("small", None)[0], [3, 3, 3])
        return
    from tensorly.datasets import load_indian_pines

    pines = np.ascontiguousarray(load_indian_pines().tensor, float)
    coil = np.ascontiguousarray(images("COIL20", folder)[0].transpose(1, 2, 0))
    for nonnegative in False, True:
        for ranks in [10, 10, 5], [30, 30, 10]:
            yield Case("Indian Pines", pines, ranks, nonnegative)
        for ranks in [10, 10, 20], [16, 16, 60]:
            yield Case("COIL-20", coil, ranks, nonnegative)
    for ranks in [10, 10, 5], [20, 20, 10]:
        yield Case("dblp", load("dblp", folder)[0], ranks)


def tensorly(case: Case) -> Callable[[], Any]:
    from tensorly.decomposition import non_negative_tucker_hals, tucker

    fit = non_negative_tucker_hals if case.nonnegative else tucker
    return lambda: tuple(fit(case.data, case.ranks, random_state=0))


def tensorly_mu(case: Case) -> Callable[[], Any]:
    from tensorly.decomposition import non_negative_tucker

    return lambda: tuple(non_negative_tucker(case.data, case.ranks, 100, random_state=0))


def run_pyttb(case: Case) -> Callable[[], Any]:
    import pyttb

    X = case.data
    tensor = pyttb.tensor(np.asfortranarray(X)) if isinstance(X, np.ndarray) else runs.sptensor(X)

    def fit() -> Any:
        np.random.seed(0)  # noqa: NPY002  It takes no seed.
        model = pyttb.tucker_als(tensor, case.ranks, printitn=0)[0]
        return model.core.double(), model.factor_matrices

    return fit


def _timed(fit: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median seconds. A call of over five is made once."""
    seconds: list[float] = []
    time.sleep(0.5)  # The BLAS threads of the last program spin for a while.
    while len(seconds) < repeats and max(seconds, default=0) < 5:
        began, result = time.perf_counter(), fit()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=_KINDS, default=_KINDS)
    args = parser.parse_args()
    print(runs.machine())
    titles = "Peer", "Error", "Seconds", "Ours: error", "Seconds"
    runs.print_header("Tensor", "Ranks", "Model", *titles)
    for case in (each for each in cases(args.data, args.quick) if each.kind in args.models):
        peers = {"TensorLy": tensorly} if isinstance(case.data, np.ndarray) else {}
        peers |= {"TensorLy MU": tensorly_mu} if case.nonnegative else {"pyttb": run_pyttb}
        ours = partial(ptf.fit_tucker, nonnegative=case.nonnegative, threads=args.threads)
        ours(case.data, case.ranks, callback=lambda _: True)  # Compiles.
        end = ours(case.data, case.ranks, max_time=_LIMIT)
        bound = "> " if end.info.stop_reason == "max_time" else ""
        for name, peer in peers.items():
            logging.disable(logging.WARNING)  # pyttb logs each copy that it makes.
            with warnings.catch_warnings(action="ignore"):
                theirs, model = _timed(peer(case), 5)
            logging.disable(logging.NOTSET)
            error = case.error(*model)
            row = [case.name, " × ".join(map(str, case.ranks)), case.kind, name]
            row += [f"{error:.5f}", f"{theirs:.3g}"]
            runs.print_row([*row, f"{case.error(*end):.5f}", f"{bound}{end.info.seconds:.2g}"])


if __name__ == "__main__":
    main()
