"""Classification and clustering of COIL-20 and ORL by Tucker features, as in Phan's thesis."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve
from sklearn.cluster import KMeans
from sklearn.metrics.cluster import contingency_matrix
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit
from sklearn.preprocessing import normalize
from sklearn.svm import SVC

import poissontf as ptf
from benchmarks import runs
from benchmarks.tensors import images
from benchmarks.truth import Floats
from poissontf.features import HODA, DiscriminantNTD, TuckerFeatures

_ALL = 10**6  # As `n_features`, it ranks them and drops none.


def accuracy(
    transformer: Any, X: Floats, y: Any, held_out: float, counts: list[int], trials: int
) -> str:
    """Cross-validation on the training images picks the features' count and scaling, and gamma."""
    scores, chosen, grid = [], [], list(itertools.product(counts, (False, True), (0.1, 0.3, 1.0)))
    for train, test in StratifiedShuffleSplit(trials, test_size=held_out, random_state=0).split(
        X, y
    ):
        features = transformer.fit(X[train], y[train]).transform(X)
        folds = StratifiedKFold(min(7, int(np.bincount(y[train])[1:].min())))
        splits, hits = list(folds.split(train, y[train])), []
        for setting in grid:
            kernel = _kernel(features[train], np.arange(len(train)), *setting)
            hits.append(sum(_hits(kernel, y[train], *split) for split in splits))
        # With so few errors, many settings tie. Their neighbours in the grid decide.
        table = np.reshape(hits, (len(counts), 2, 3)).astype(float)
        best = grid[int(gaussian_filter(table, (1, 0, 0.5), mode="nearest").argmax())]
        scores.append(100 * _hits(_kernel(features, train, *best), y, train, test) / len(test))
        chosen.append(min(best[0], features.shape[1]))
    return f"{np.mean(scores):.2f} ± {np.std(scores) / trials**0.5:.2f} ({np.median(chosen):.0f})"


def _kernel(
    features: Floats, train: Any, count: int, is_standardised: bool, width: float
) -> Floats:
    kept = features[:, :count]
    kept = kept / kept[train].std(axis=0) if is_standardised else kept
    return np.asarray(rbf_kernel(kept, gamma=width / kept[train].var(axis=0).sum()))


def _hits(kernel: Floats, y: Any, train: Any, test: Any) -> int:
    machine = SVC(C=100, kernel="precomputed").fit(kernel[np.ix_(train, train)], y[train])
    return int(np.sum(machine.predict(kernel[np.ix_(test, train)]) == y[test]))


def coil(data: Path | None, trials: int) -> None:
    """COIL-20: accuracy in % ± its standard error, and the median number of features."""
    X, y = images("COIL20", data)
    shares, counts = (0.5, 0.8, 0.9), [15, 20, 25, 30, 40, 60, 100]
    runs.print_header("Features", *(f"{share:.0%} held out" for share in shares))
    for name, transformer, own in [
        ("HOOI, all 100", TuckerFeatures(10), [100]),
        ("HOOI, ranked", TuckerFeatures(10, n_features=_ALL), counts),
        ("HODA, trace ratio", HODA(10, n_features=_ALL), counts),
        ("HODA, ratio trace", HODA(10, form="ratio_trace", n_features=_ALL), counts),
        ("Nonnegative", TuckerFeatures(10, nonnegative=True, n_features=_ALL, tol=1e-3), counts),
        ("Discriminant NTD", DiscriminantNTD(10, n_features=_ALL, tol=1e-3), counts),
    ]:
        runs.print_row([name, *(accuracy(transformer, X, y, s, own, trials) for s in shares)])


def gabor(pictures: Floats) -> Floats:
    """The sizes of the responses at 8 orientations and 4 scales, at half the resolution."""
    y, x = np.mgrid[-15:16, -15:16]
    padded = np.pad(pictures, ((0, 0), (15, 15), (15, 15)), "reflect")
    responses = []
    for k in np.pi / 2 / np.sqrt(2) ** np.arange(4):
        envelope = k * k * np.exp(-k * k * (x * x + y * y) / (2 * np.pi**2))
        for angle in np.arange(8) * np.pi / 8:
            wave = np.exp(1j * k * (x * np.cos(angle) + y * np.sin(angle)))
            wave -= np.average(wave, weights=envelope)
            sizes = np.abs(fftconvolve(padded, (envelope * wave)[None], "valid", axes=(1, 2)))
            responses.append(sizes.reshape(-1, 16, 2, 16, 2).mean(axis=(2, 4)))
    return np.stack(responses, axis=-1)


def faces(data: Path | None, trials: int) -> None:
    """ORL, half held out, from Gabor responses."""
    pictures, y = images("ORL", data)
    X, ranks, counts = gabor(pictures), (6, 6, 12), [50, 100, 200, 400]
    runs.print_header("Features", "Accuracy")
    for name, transformer in [
        ("HOOI", TuckerFeatures(ranks, n_features=_ALL)),
        ("HODA, trace ratio", HODA(ranks, n_features=_ALL)),
        ("HODA, ratio trace", HODA(ranks, form="ratio_trace", n_features=_ALL)),
    ]:
        runs.print_row([name, accuracy(transformer, X, y, 0.5, counts, trials)])


def clusters(data: Path | None, trials: int) -> None:
    """ORL by k-means: accuracy in %, as the mean over its seeds."""
    pictures, y = images("ORL", data)
    responses, options = gabor(pictures), {"nonnegative": True, "max_iter": 100}

    def loadings(tensor: Floats, rank: int) -> Floats:
        weights, factors = ptf.fit_cp(tensor, rank, method="hals", **options)  # type: ignore[arg-type]
        return np.asarray(factors[0] * weights)

    def by_slices(count: int) -> Floats:
        parts = [loadings(responses[:count, ..., k], 8) for k in range(32)]
        return loadings(np.hstack(parts), count // 10)

    def by_core(count: int) -> Floats:
        tensor = responses[:count].reshape(count, 16, 16, 4, 8)
        return ptf.fit_tucker(tensor, [None, 3, 3, 2, 4], nonnegative=True).core.reshape(count, -1)

    runs.print_header("Features", "People", "Accuracy")
    for name, features in [
        ("NMF of the pixels, rank 20", loadings(pictures[:100].reshape(100, -1), 20)),
        ("Nonnegative Tucker, 72", by_core(100)),
        ("Nonnegative CP of each slice", by_slices(300)),
        ("Nonnegative CP of each slice", by_slices(400)),
    ]:
        people, scores = len(features) // 10, []
        for seed in range(trials):
            found = KMeans(people, n_init=20, random_state=seed).fit_predict(normalize(features))
            table = contingency_matrix(y[: len(features)], found)
            scores.append(table[linear_sum_assignment(table, maximize=True)].sum() / len(features))
        runs.print_row([name, people, f"{100 * np.mean(scores):.1f}"])


def main() -> None:
    parser = runs.arguments(__doc__, coil, faces, clusters)
    parser.add_argument("--trials", type=int, default=20)
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        runs.run_parts(args.parts, args.data, 1 if args.quick else args.trials)


if __name__ == "__main__":
    main()
