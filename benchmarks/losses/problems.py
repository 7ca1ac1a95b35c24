"""Planted dense tensors, their noise, and how far a fit is from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.truth import Floats, Model
from poissontf._kernels.kruskal import balanced, to_dense
from poissontf._selection.matching import pair_components

Draw = Callable[[np.random.Generator, tuple[int, int]], Floats]


def factors(
    rng: np.random.Generator, shape: tuple[int, ...], rank: int, draw: Draw | None = None
) -> Model:
    """By default uniform from 0 to 1."""
    return np.ones(rank), [draw(rng, (n, rank)) if draw else rng.random((n, rank)) for n in shape]


def noisy(rng: np.random.Generator, model: Model, noise: str, snr: float) -> Floats:
    """With "Gamma" noise, which multiplies, or "Gaussian", at `snr` decibels."""
    clean, ratio = to_dense(*model), 10 ** (snr / 10)
    if noise == "Gamma":
        return clean * rng.gamma(ratio, 1 / ratio, clean.shape)
    return np.abs(clean + rng.normal(0, np.sqrt(np.mean(clean**2) / ratio), clean.shape))


def factor_error(truth: Model, found: Any) -> float:
    """The largest relative error of a factor, with components paired and columns balanced."""
    weights, columns = found
    first, second = balanced(*truth), balanced(weights, columns)
    pairs = pair_components(first, second)
    return max(
        float(np.linalg.norm(a[:, pairs.first] - b[:, pairs.second]) / np.linalg.norm(a))
        for a, b in zip(first, second, strict=True)
    )
