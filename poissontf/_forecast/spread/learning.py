"""Learning a `Spread` from the forecasts of past bins.

A spread is learnt for each grouping. The largest errors are tested against the spread of the rest.
Those that fail are incidents and are left out, as are the rows of a bin whose total is one.
"""

from __future__ import annotations

import math

import numpy as np

from poissontf._arrays import Flags, Floats
from poissontf._forecast.expectation import LEAST_MEAN
from poissontf._forecast.spread.counts import CLASS_LIMITS, Presence, Spread
from poissontf._forecast.spread.errors import Errors
from poissontf._forecast.spread.trials import Trials

_LEAST_ERRORS = 6
_ENOUGH_ERRORS = 40  # For a class of means, or a range of them, to stand alone.
_MOST_RANGES = 8
_RANGE_LIMITS = np.array([0.5, 5.0, 200.0])  # Ranges of means are also cut at these.
_BISECTIONS = 20
_GROWTHS = np.append(0.0, np.geomspace(1e-4, 10.0, 11))
_OWN_PRIOR = 4.0  # Trials' worth of belief that a row errs as others do.
_OWN_HALF_LIFE = 6  # In trials.
_ERROR_CAP = 8.0  # In usual errors.
_MARGIN = 1.15  # Trials flatter a forecast: its weights were learnt on them, and logs change.
_SUSPECT_SHARE = 0.01
_LEAST_SUSPECTS = 3
_INCIDENT_CHANCE = 0.05  # That any ordinary trial is set aside.
_MEDIAN_OF_CHI_SQUARED = 0.455


def learn_spread(trials: Trials) -> Spread | None:
    """Fit a spread to all but the incidents; None if the trials are too few."""
    return _fit(trials, ~find_incidents(trials))


def find_incidents(trials: Trials) -> Flags:
    """Which trials lie far beyond all that the others lead one to expect.

    Learnt as ordinary, they would hide the next of their kind. A log's usual bursts are not among
    them, as the rest shows a heavy tail too.
    """
    rows, means, counts, _ = trials
    is_incident = np.zeros(means.shape, np.bool_)
    n_present = np.count_nonzero(counts)
    n_suspects = min(max(_LEAST_SUSPECTS, int(_SUSPECT_SHARE * n_present)), n_present // 8)
    if not n_suspects:
        return is_incident
    errors = np.sqrt(counts) - np.sqrt(means)
    growth = _fit_growth(errors[counts > 0], means[counts > 0])
    largest = np.argsort(-np.abs(errors) / np.sqrt(1 + growth * means), axis=None)[:n_suspects]
    suspects = np.unravel_index(largest, means.shape)
    is_incident[suspects] = True
    rest = _fit(trials, ~is_incident)
    if rest is None:
        return np.zeros(means.shape, np.bool_)
    log_p = rest.log_p(
        counts[suspects], means[suspects], rows.coords[suspects[1]], errors[suspects] > 0
    )
    is_incident[suspects] = log_p < math.log(_INCIDENT_CHANCE / n_present)
    return is_incident


def _fit(trials: Trials, is_used: Flags) -> Spread | None:
    rows, means, counts, were_seen = trials
    is_present = is_used & (counts > 0)
    if np.count_nonzero(is_present) < _LEAST_ERRORS:
        return None
    # A row that was not yet seen is among the trials only because it had events later.
    is_fair = is_used & were_seen
    presence = _fit_presence(means[is_fair], is_present[is_fair])
    chances, centres = presence.chances_and_centres(means)
    # Spreading each count over the half events around it makes the errors continuous.
    jitter = np.random.default_rng(0).random(counts.shape) - 0.5
    errors = np.sqrt(np.maximum(counts + jitter, 0.0)) - np.sqrt(centres)
    growth = _fit_growth(errors[is_present], centres[is_present])
    own_scales, without_own = _own_scales(
        trials, np.where(is_present, 1.0, chances) * is_fair, growth
    )
    scaled = (errors / np.sqrt(1 + growth * centres) / without_own)[is_present]

    classes = np.searchsorted(CLASS_LIMITS, means[is_present], side="right")
    by_class = []
    for each in range(CLASS_LIMITS.size + 1):  # A class with few errors borrows its neighbours'.
        distances = np.abs(classes - each)
        reach = np.sort(distances)[:_ENOUGH_ERRORS][-1]
        by_class.append(Errors.of_sample(scaled[distances <= reach], _MARGIN))
    dispersion = float(np.median(4 * errors[is_present] ** 2)) / _MEDIAN_OF_CHI_SQUARED
    return Spread(presence, growth, tuple(by_class), max(dispersion, 1.0), rows, own_scales)


def _fit_presence(means: Floats, is_present: Flags) -> Presence:
    """For each range of means, find the multiplier that gives as many empty rows as there were."""
    if not means.size:
        return Presence(np.zeros(1), np.zeros(1))
    means = np.maximum(means, LEAST_MEAN)
    present = np.sort(means[is_present])
    n_ranges = int(np.clip(present.size // _ENOUGH_ERRORS, 1, _MOST_RANGES))
    limits = np.union1d(present[np.arange(1, n_ranges) * present.size // n_ranges], _RANGE_LIMITS)
    ranges = np.unique(np.searchsorted(limits, means), return_inverse=True)[1]
    sizes = np.bincount(ranges)

    def share_empty(multipliers: Floats) -> Floats:
        return np.asarray(np.bincount(ranges, np.exp(-means * np.exp(multipliers)[ranges])) / sizes)

    # Each range gets as many rows more as would hold one with events, if they were Poisson's.
    poisson = share_empty(np.zeros(sizes.size))
    added = 1 / np.maximum(1 - poisson, 1e-12)
    wanted = (np.bincount(ranges, ~is_present) + added * poisson) / (sizes + added)
    low, high = np.full(sizes.size, -16.0), np.full(sizes.size, 4.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_low = share_empty(middle) > wanted
        low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
    says_nothing = (wanted == 0) | (poisson > 1 - 1e-9)
    knots = np.log(np.bincount(ranges, means) / sizes)
    multipliers = np.where(says_nothing, 0.0, high)
    if means.min() > _RANGE_LIMITS[0]:  # Nothing shows that rare events come in bursts.
        knots, multipliers = np.append(math.log(_RANGE_LIMITS[0]), knots), np.append(0, multipliers)
    return Presence(knots, multipliers)


def _fit_growth(errors: Floats, means: Floats) -> float:
    """The growth under which the errors are likeliest, if they are Laplace's."""
    step = 1 + errors.size // 4096
    scales = np.sqrt(1 + np.outer(_GROWTHS, means[::step]))
    sizes = np.abs(errors[::step]) / scales
    sizes = np.minimum(sizes, _ERROR_CAP * np.quantile(sizes, 0.75, axis=1, keepdims=True))
    losses = np.log(sizes.mean(axis=1) + LEAST_MEAN) + np.log(scales).mean(axis=1)
    return float(_GROWTHS[losses.argmin()])


def _own_scales(trials: Trials, weights: Floats, growth: float) -> tuple[Floats, Floats]:
    """How each row's errors compare with the usual ones: lately, and in all trials but each."""
    rows, means, counts, _ = trials
    if len(rows) == 1:
        return np.ones(1), np.ones(means.shape)
    sizes = np.abs(np.sqrt(counts + 0.375) - np.sqrt(means + 0.375)) / np.sqrt(1 + growth * means)
    weights = weights + 1e-12
    sizes = np.minimum(sizes / (np.average(sizes, weights=weights) + 1e-3), _ERROR_CAP)
    sums = (weights * sizes).sum(axis=0) + _OWN_PRIOR
    evidence = weights.sum(axis=0) + _OWN_PRIOR
    recent = weights * 0.5 ** (np.arange(len(means))[:, None] / _OWN_HALF_LIFE)
    lately = np.average(sizes, weights=recent) / np.average(sizes, weights=weights)
    own = ((recent * sizes).sum(axis=0) + _OWN_PRIOR * lately) / (recent.sum(axis=0) + _OWN_PRIOR)
    return own, (sums - weights * sizes) / (evidence - weights)
