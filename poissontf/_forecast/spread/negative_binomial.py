"""The distribution of a count: a negative binomial whose variance is `dispersion * mean`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from poissontf._arrays import Flags, Floats

_POISSON = 1.001  # Below this dispersion it is Poisson's, and its own formulas lose digits.
_UNDERFLOW = 1e-250
_EXACT_TERMS = 32
_MOST_DISPERSION = 1e12
_SEARCH_STEPS = 22
_TRIMMED_ONE_IN = 1000
_SAMPLE_SIZE = 1 << 15
_OUTLIER_LOG_P = -20.0


def log_mass(counts: Floats, means: Floats, dispersion: float = 1.0) -> Floats:
    """The logarithm of each count's probability. Counts may be fractional."""
    if dispersion < _POISSON:
        return np.asarray(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    size = means / (dispersion - 1)
    ways = -special.betaln(counts + 1, size) - np.log(counts + size)
    return np.asarray(ways - size * math.log(dispersion) + counts * math.log1p(-1 / dispersion))


def log_tail(counts: Floats, means: Floats, dispersion: float, upper: bool) -> Floats:
    """log P(X >= count) or log P(X <= count), finite however far out the count lies."""
    extra = 0.0 if dispersion < _POISSON else dispersion - 1
    tails: Any
    if not extra:
        tails = special.gammainc(counts, means) if upper else special.gammaincc(counts + 1, means)
    elif upper:
        tails = special.betainc(counts, means / extra, extra / dispersion)
    else:
        tails = special.betainc(means / extra, counts + 1, 1 / dispersion)
    logs: Floats = np.log(np.clip(tails, _UNDERFLOW, 1.0))
    is_far = ~(tails > _UNDERFLOW)
    if is_far.any():
        counts, means = counts[is_far], means[is_far]
        ratios = _tail_over_mass(counts, means, extra, upper)
        logs[is_far] = log_mass(counts, means, dispersion) + np.log(ratios)
    return logs


def estimate_dispersion(counts: Floats, means: Floats, empty_mass: float | None = None) -> float:
    """The likeliest dispersion of at least 1, from the nonzero cells and the others' summed means.

    The log-probability of a zero is proportional to its mean, so the empty cells need no list.
    By default all means sum to the counts' total, as those of a fit do.
    """
    in_empty = max(float((counts - means).sum()) if empty_mass is None else empty_mass, 0.0)
    means = np.maximum(means, _UNDERFLOW)

    def log_likelihood(log_dispersion: float) -> float:
        dispersion = math.exp(log_dispersion)
        per_mean = 1.0 if dispersion < _POISSON else log_dispersion / (dispersion - 1)
        return float(log_mass(counts, means, dispersion).sum()) - per_mean * in_empty

    # A golden-section search. SciPy's optimisers take longer to import than most fits take to run.
    low, high = 0.0, math.log(_MOST_DISPERSION)
    best = (math.sqrt(5) - 1) / 2 * high
    best_value = log_likelihood(best)
    for _ in range(_SEARCH_STEPS):
        trial = low + high - best
        value = log_likelihood(trial)
        if value > best_value:
            best, trial = trial, best
            best_value = value
        low, high = (trial, high) if trial < best else (low, trial)
    is_overdispersed = best_value > log_likelihood(0.0) and math.exp(best) > _POISSON
    return math.exp(best) if is_overdispersed else 1.0


def trimmed_dispersion(counts: Floats, means: Floats, empty_mass: float) -> float:
    """Estimate the dispersion without the worst cells, which are to be judged by it."""
    misfits = counts * np.log(counts / means) - counts + means
    kept = np.sort(np.argsort(misfits)[: counts.size - 1 - counts.size // _TRIMMED_ONE_IN])
    kept = kept[:: 1 + kept.size // _SAMPLE_SIZE]
    return estimate_dispersion(counts[kept], means[kept], empty_mass * kept.size / counts.size)


def find_outliers(counts: Floats, means: Floats, dispersion: float) -> Flags:
    """Which counts lie far above their means."""
    is_outlier = counts > means
    tails = log_tail(counts[is_outlier], means[is_outlier], dispersion, upper=True)
    # An event that is merely rare is none: lowering it could leave its label without any.
    is_outlier[is_outlier] = (tails < _OUTLIER_LOG_P) & (counts[is_outlier] > 2 * counts.min())
    return is_outlier


def _tail_over_mass(counts: Floats, means: Floats, extra: float, upper: bool) -> Floats:
    """Sum a far tail in multiples of its first term. `extra` is the dispersion less 1.

    So far out, the ratio of one term to the last hardly changes, and the rest is geometric.
    """
    term, total = np.ones(counts.size), np.zeros(counts.size)
    for k in range(_EXACT_TERMS):
        if upper:
            ratio = (means + extra * (counts + k)) / ((1 + extra) * (counts + k + 1))
        else:
            below = np.maximum(counts - k - 1, 0)
            ratio = (1 + extra) * np.maximum(counts - k, 0) / (means + extra * below)
        total = total + term
        term = term * ratio
    return np.asarray(total + term / np.maximum(1 - ratio, 1e-16))
