"""How surprising a count is, under a negative binomial whose variance is `dispersion * mean`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from poissontf._arrays import Floats

_POISSON = 1.001  # Below this dispersion the two laws agree, and the formulas of ours lose digits.
_UNDERFLOW, _EXACT_TERMS = 1e-250, 32
_MOST_DISPERSION, _SEARCH_STEPS = 1e12, 22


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
    if (is_far := ~(tails > _UNDERFLOW)).any():
        x, m = counts[is_far], means[is_far]
        # Each term is a share of the last, and so far out that share hardly changes.
        term, total = np.ones(x.size), np.zeros(x.size)
        for k in range(_EXACT_TERMS):
            if upper:
                ratio = (m + extra * (x + k)) / ((1 + extra) * (x + k + 1))
            else:
                ratio = (1 + extra) * np.maximum(x - k, 0) / (m + extra * np.maximum(x - k - 1, 0))
            total, term = total + term, term * ratio
        rest = term / np.maximum(1 - ratio, 1e-16)
        logs[is_far] = log_mass(x, m, dispersion) + np.log(total + rest)
    return logs


def surprise(counts: Floats, means: Floats, dispersion: float) -> tuple[Floats, Floats]:
    """The tail on each count's own side, and a score.

    An excess is surprising in that the cell holds anything, and in its size. The law of sizes is
    known least, so the score takes about the root of that part: large counts in usual places then
    do not drown every event that should not have happened at all.
    """
    log_p, log_any, over = np.empty(counts.size), np.zeros(counts.size), counts > means
    log_p[~over] = log_tail(counts[~over], means[~over], dispersion, upper=False)
    log_p[over] = log_tail(counts[over], means[over], dispersion, upper=True)
    log_any[over] = log_tail(np.minimum(counts[over], 1), means[over], dispersion, upper=True)
    return log_p, np.sqrt(1 + 2 * np.maximum(log_any - log_p, 0.0)) - 1 - log_any


def estimate_dispersion(counts: Floats, means: Floats, empty_mass: float) -> float:
    """The likeliest dispersion of at least 1, from nonzero cells and the sum of the others' means.

    The log-probability of a zero is proportional to its mean, so the empty cells need no list.
    """

    def fit(log_dispersion: float) -> float:
        dispersion = math.exp(log_dispersion)
        per_mean = 1.0 if dispersion < _POISSON else log_dispersion / (dispersion - 1)
        return float(log_mass(counts, means, dispersion).sum()) - per_mean * max(empty_mass, 0.0)

    means = np.maximum(means, _UNDERFLOW)
    # A golden section. SciPy's optimisers take longer to import than most fits take to run.
    low, high, golden = 0.0, math.log(_MOST_DISPERSION), (math.sqrt(5) - 1) / 2
    best = golden * high
    best_fit = fit(best)
    for _ in range(_SEARCH_STEPS):
        trial = low + high - best
        if (trial_fit := fit(trial)) > best_fit:
            best, best_fit, trial = trial, trial_fit, best
        low, high = (trial, high) if trial < best else (low, trial)
    return math.exp(best) if best_fit > fit(0.0) and math.exp(best) > _POISSON else 1.0
