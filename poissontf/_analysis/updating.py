"""Adding events to a model without the old ones.

At an optimum, a factor times the weights is the old events' share-out among the components. That
stands in for them, while expectation-maximisation shares out the new ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Mask, Pool, as_shares, attribute
from poissontf._solvers.poisson import GUARD, MOSTLY_HIDDEN, grow

TOL, _MOST_STEPS, _LOADING_STEPS = 1e-4, 500, 20
_LEAST_SHARE, _SETTLED, _TINY = 1e-6, 1e-7, 1e-200
# A new pattern has this share of the new events, and gains this many nats for each of its events
# and, under the dispersion, for each of its labels.
_PATTERN_SHARE, _GAIN_PER_EVENT, _GAIN_PER_LABEL, _LEAST_GAIN = 0.02, 1.0, 4.0, 50.0
_ATTEMPTS, _STRICTER = 6, 4.0  # Cells that were chosen for their gain must show more of it.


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
    return [
        f * weights * observed_shares(factors, m, mask, prices, pool) for m, f in enumerate(factors)
    ]


def rough_loadings(
    factors: Sequence[Floats], clock: int, coords: Ints, values: Floats, mask: Mask, pool: Pool
) -> list[Floats]:
    """The factors with that of the `clock` moved towards the events, which it holds."""
    factors, observed = list(factors), observed_shares(factors, clock, mask, 0.0, pool)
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
    factors = [as_shares(a + b) for a, b in zip(old, new, strict=True)]
    steps = 0
    while change > TOL and steps < _MOST_STEPS:
        for _ in range(_MOST_STEPS if mask.blocks else 1):  # With a mask, the modes interact.
            before = factors.copy()
            for mode in range(len(factors)):
                events = (old[mode] + new[mode]) / observed_shares(
                    factors, mode, mask, prices, pool
                )
                weights, factors[mode] = events.sum(axis=0), as_shares(events)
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


def with_background(
    rates: Floats, coords: Ints, values: Floats, totals: Sequence[NDArray[Any]]
) -> Floats:
    """The likeliest mixture of the model's rates and those of independent modes.

    A model that had few events for each label misses many ordinary cells. Those follow the labels'
    `totals`, and are no pattern.
    """
    shares = [(total / total.sum())[column] for total, column in zip(totals, coords.T, strict=True)]
    background, weight = values.sum() * np.prod(shares, axis=0) + _TINY, 0.5
    for _ in range(_LOADING_STEPS):
        mixed = (1 - weight) * rates + weight * background
        weight = float(np.average(weight * background / mixed, weights=values))
    return np.asarray((1 - weight) * rates + weight * background)


def missing_pattern(
    rates: Floats, coords: Ints, values: Floats, dispersion: float
) -> Pattern | None:
    """One more component, if it explains many of the events far better than the `rates` do."""
    misfits = np.maximum(values * np.log(values / rates) - values + rates, 0) * (values > rates)
    total, cells = float(values.sum()), np.arange(values.size)
    for attempt in range(_ATTEMPTS):
        counts, old = values[cells], rates[cells]
        rows = tuple(np.unique(column, return_inverse=True)[1] for column in coords[cells].T)
        columns = [as_shares(np.bincount(row, misfits[cells] ** 2).astype(float)) for row in rows]
        weight, added = grow(columns, rows, counts, old)
        rest = max(1 - weight / total, _LEAST_SHARE)  # The old components give up as many events.
        gains = np.log1p(added / (rest * old))
        gain = total * math.log(rest) + float(counts @ gains)
        n_labels = sum(math.exp(-(column * np.log(column)).sum()) for column in columns)
        price = max(_GAIN_PER_EVENT * weight, dispersion * _LEAST_GAIN)
        price = max(price, dispersion * _GAIN_PER_LABEL * n_labels)
        is_core = gains >= 0.5 * np.average(gains, weights=counts * gains + _TINY)
        events = min(weight, float(counts[is_core].sum()))
        if gain > price * (_STRICTER if attempt else 1.0) and events >= _PATTERN_SHARE * total:
            leader = np.argmax(counts * added / (rest * old + added))
            return Pattern(events, coords[cells][leader].tolist())
        # Among many rare labels the component spreads to fit their noise. So it is fitted again to
        # the cells that gained most from it.
        cells = cells[gains >= np.average(gains, weights=counts) * (1 - 1e-9)]
    return None


def observed_shares(
    factors: Sequence[Floats], mode: int, mask: Mask, prices: Floats | float, pool: Pool
) -> Floats | float:
    """The share of each component that is observed, label by label."""
    if not mask.blocks:
        return 1.0
    shares = mask.rows_of(factors, mode, pool)
    return np.maximum(shares + prices * (1 - shares), _LEAST_SHARE)
