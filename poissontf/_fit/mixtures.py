"""Mixtures of round Gaussians, by the method of moments."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._checks import check_integer
from poissontf._fit.cp import fit_cp
from sparse_io import InvalidDataError, warn


class Mixture(NamedTuple):
    """Each cluster's probability, likeliest first; its mean, as a row; and the common variance."""

    weights: Floats
    means: Floats
    variance: float


def gaussian_mixture(samples: Any, clusters: int, *, seed: int = 0) -> Mixture:
    """Estimate a mixture of Gaussians that share one variance in all directions.

    The third moment, less the noise's part, is a symmetric CP model whose columns are the means.
    It is whitened by the second, so its size is that of `clusters` and not of the samples.

    Parameters
    ----------
    samples
        An array or table of numbers, with a row for each sample.
    clusters
        At most the number of columns. No mean may lie in the affine span of the others.
    """
    clusters, x = check_integer("clusters", clusters, 1), _checked(samples)
    if clusters > x.shape[1] or clusters >= len(x):
        raise InvalidDataError(
            f"{clusters} clusters need at least as many columns, and more rows; the samples have "
            f"the shape {x.shape}."
        )
    centre = x.mean(axis=0)
    spreads, axes = np.linalg.eigh((x - centre).T @ (x - centre) / len(x))
    n_noise = len(spreads) - clusters + 1
    variance, axes = max(float(spreads[:n_noise].mean()), 0.0), axes[:, n_noise:]
    if (spreads[n_noise:] - variance <= 1e-12 * spreads[-1]).any():
        raise InvalidDataError(
            f"The samples spread in too few directions for {clusters} clusters. Ask for fewer."
        )
    # A coordinate of 1 beside the centred ones makes the means independent, wherever the origin is.
    sizes = np.sqrt(spreads[n_noise:] - variance)
    y = np.column_stack([np.ones(len(x)), (x - centre) @ axes / sizes])
    noise = np.diag(np.append(0.0, variance / sizes**2))
    third = np.array([(y * column[:, None]).T @ y for column in y.T]) / len(y)
    for mode in range(3):
        np.moveaxis(third, mode, 0)[0] -= noise
    model = fit_cp(third, clusters, symmetric=True, search=2, seed=seed, progress=False)
    columns = model.factors[0]
    weights = np.abs(model.weights * columns[0] ** 3)
    means = centre + (columns[1:] / columns[0]).T * sizes @ axes.T
    if weights.min() * len(x) < weights.sum():
        warn("A cluster holds less than one sample, and its mean is arbitrary. Ask for fewer.")
    order = np.argsort(-weights)
    found = Mixture(weights[order] / weights.sum(), means[order], variance)
    found.weights.flags.writeable = found.means.flags.writeable = False
    return found


def _checked(samples: Any) -> Floats:
    try:
        if np.iscomplexobj(samples):
            raise TypeError
        x: Floats = np.ma.filled(np.ma.asarray(samples, float), np.nan)
    except (TypeError, ValueError):
        raise InvalidDataError("samples must be an array or table of real numbers.") from None
    if x.ndim != 2:
        raise InvalidDataError(f"samples must have a row for each sample; its shape is {x.shape}.")
    if not np.isfinite(x).all():
        row, column = np.argwhere(~np.isfinite(x))[0]
        raise InvalidDataError(
            f"samples is {x[row, column]} in row {row}, column {column}. Drop that row."
        )
    return x
