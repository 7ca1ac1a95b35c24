"""Adding events to a model without the old ones.

At an optimum, a factor times the weights is the old events' share-out among the components. That
stands in for them, while expectation-maximisation shares out the new ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._kernels.attribution import attribute
from poissontf._kernels.exposure import normalised
from poissontf._kernels.masks import Mask
from poissontf._kernels.pool import Pool
from poissontf._kernels.values import model_values
from poissontf._kernels.views import Floats, Ints
from poissontf._solvers.poisson.births import grow
from poissontf._solvers.poisson.iterate import GUARD, MOSTLY_HIDDEN

TOL, _MOST_STEPS, _LOADING_STEPS = 1e-4, 500, 20
_LEAST_SHARE, _SETTLED, _TINY = 1e-6, 1e-7, 1e-200
# A new pattern has this share of the new events, and gains this many nats for each of its events
# and, under the dispersion, for each of its labels.
_PATTERN_SHARE, _GAIN_PER_EVENT, _GAIN_PER_LABEL, _LEAST_GAIN = 0.02, 1.0, 4.0, 50.0


class Updated(NamedTuple):
    """`change` is the share of the new events that changed components in the last step."""

    weights: Floats
    factors: list[Floats]
    steps: int
    change: float


def prices_of(factors: Sequence[Floats], mask: Mask, pool: Pool) -> Floats | float:
    """What unobserved mass costs the components that lie mostly there, as in a fit."""
    if not mask.blocks:
        return 0.0
    is_hidden = mask.seen_of(factors, pool) < MOSTLY_HIDDEN * mask.share_of_cells
    return is_hidden * GUARD.price * mask.share_of_cells


def share_out(
    weights: Floats, factors: Sequence[Floats], mask: Mask, prices: Floats | float, pool: Pool
) -> list[Floats]:
    """Each component's observed events by label, mode by mode."""
    return [f * weights * _observed(factors, m, mask, prices, pool) for m, f in enumerate(factors)]


def rough_loadings(
    factors: Sequence[Floats], clock: int, coords: Ints, values: Floats, mask: Mask, pool: Pool
) -> list[Floats]:
    """The factors with that of the `clock` moved towards the events, which it holds."""
    factors, observed = list(factors), _observed(factors, clock, mask, 0.0, pool)
    for _ in range(_LOADING_STEPS):
        factors[clock] = attribute(factors, coords, values, pool)[clock] / observed
    return factors


def update(
    old: Sequence[Floats],
    new: Sequence[Floats],
    coords: Ints,
    values: Floats,
    mask: Mask,
    prices: Floats | float,
    pool: Pool,
) -> Updated:
    """`old` is from `share_out`, and `new` is a first such share-out of the events."""
    change, total = math.inf, float(values.sum()) or 1.0
    factors = [normalised(a + b) for a, b in zip(old, new, strict=True)]
    steps = 0
    while change > TOL and steps < _MOST_STEPS:
        for _ in range(_MOST_STEPS if mask.blocks else 1):  # With a mask, the modes interact.
            before = factors.copy()
            for mode in range(len(factors)):
                events = (old[mode] + new[mode]) / _observed(factors, mode, mask, prices, pool)
                weights, factors[mode] = events.sum(axis=0), normalised(events)
            if max(np.abs(a - b).max() for a, b in zip(before, factors, strict=True)) < _SETTLED:
                break
        last, new = new, attribute([factors[0] * weights, *factors[1:]], coords, values, pool)
        change = max(float(np.abs(a - b).sum()) for a, b in zip(last, new, strict=True)) / total / 2
        steps += 1
    return Updated(weights, factors, steps, change)


class Pattern(NamedTuple):
    """A component that a model lacks: its events, and the cell that has most of them."""

    events: float
    leaders: list[int]


def missing_pattern(
    factors: Sequence[Floats], coords: Ints, values: Floats, dispersion: float
) -> Pattern | None:
    """One more component, if it explains many of the events far better than the model does."""
    rates = model_values(np.ones(factors[0].shape[1]), factors, coords) + _TINY
    rows = tuple(np.unique(column, return_inverse=True)[1] for column in coords.T)
    misfits = np.maximum(values * np.log(values / rates) - values + rates, 0) * (values > rates)
    columns = [normalised(np.bincount(row, misfits**2).astype(np.float64)) for row in rows]
    weight, added = grow(columns, rows, values, rates)
    # The old components then give up as many events.
    rest = max(1 - weight / values.sum(), _LEAST_SHARE)
    gain = float((values * np.log(rest + added / rates)).sum())
    n_labels = sum(math.exp(-(column * np.log(column)).sum()) for column in columns)
    is_clear = gain > max(_GAIN_PER_EVENT * weight, dispersion * _LEAST_GAIN)
    if is_clear and gain > dispersion * _GAIN_PER_LABEL * n_labels:
        leaders = coords[np.argmax(values * added / (rest * rates + added))].tolist()
        return Pattern(weight, leaders) if weight >= _PATTERN_SHARE * values.sum() else None
    return None


def _observed(
    factors: Sequence[Floats], mode: int, mask: Mask, prices: Floats | float, pool: Pool
) -> Floats | float:
    if not mask.blocks:
        return 1.0
    shares = mask.rows_of(factors, mode, pool)
    return np.maximum(shares + prices * (1 - shares), _LEAST_SHARE)
