"""Adding events to a model without the old ones, by expectation-maximisation.

At an optimum, a factor times the weights is the old events by label and component. Those totals
stand in for the old events, while the new ones are attributed to the components again and again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._forecast import observed_shares
from poissontf._kernels import Mask, Pool, as_shares, attribute
from poissontf._solvers.poisson import MOSTLY_UNOBSERVED, UNOBSERVED_PENALTY

TOLERANCE = 1e-4
_MOST_STEPS = 500
_LOADING_STEPS = 20
_FACTOR_TOLERANCE = 1e-7


class Updated(NamedTuple):
    """`change` is the share of the new events that changed components in the last step."""

    weights: Floats
    factors: list[Floats]
    steps: int
    change: float


def unobserved_penalties(factors: Sequence[Floats], mask: Mask, pool: Pool) -> Floats | float:
    """What unobserved mass costs the components that lie mostly there, as it does in a fit."""
    if not mask.blocks:
        return 0.0
    is_mostly_unobserved = (
        mask.observed_shares(factors, pool) < MOSTLY_UNOBSERVED * mask.share_of_cells
    )
    return is_mostly_unobserved * UNOBSERVED_PENALTY.weight * mask.share_of_cells


def events_by_label(
    weights: Floats, factors: Sequence[Floats], mask: Mask, penalties: Floats | float, pool: Pool
) -> list[Floats]:
    """Each component's observed events by label, mode by mode."""
    return [
        factor * weights * observed_shares(factors, mode, mask, pool, penalties)
        for mode, factor in enumerate(factors)
    ]


def with_rough_loadings(
    factors: Sequence[Floats], mode: int, coords: Ints, values: Floats, mask: Mask, pool: Pool
) -> list[Floats]:
    """Move the factor of one mode, which holds events, towards these. The others stay."""
    factors = list(factors)
    observed = observed_shares(factors, mode, mask, pool)
    for _ in range(_LOADING_STEPS):
        factors[mode] = attribute(factors, coords, values, pool)[mode] / observed
    return factors


def add_events(
    old: Sequence[Floats],
    new: Sequence[Floats],
    coords: Ints,
    values: Floats,
    mask: Mask,
    penalties: Floats | float,
    pool: Pool,
) -> Updated:
    """`old` is from `events_by_label`, and `new` is a first guess of the same for the events."""
    total = float(values.sum()) or 1.0
    factors = [as_shares(a + b) for a, b in zip(old, new, strict=True)]
    change = math.inf
    steps = 0
    while change > TOLERANCE and steps < _MOST_STEPS:
        for _ in range(_MOST_STEPS if mask.blocks else 1):  # With a mask, the modes interact.
            before = factors.copy()
            for mode in range(len(factors)):
                events = (old[mode] + new[mode]) / observed_shares(
                    factors, mode, mask, pool, penalties
                )
                weights = events.sum(axis=0)
                factors[mode] = as_shares(events)
            moves = (np.abs(a - b).max() for a, b in zip(before, factors, strict=True))
            if max(moves) < _FACTOR_TOLERANCE:
                break
        last = new
        new = attribute([factors[0] * weights, *factors[1:]], coords, values, pool)
        change = max(float(np.abs(a - b).sum()) for a, b in zip(last, new, strict=True)) / total / 2
        steps += 1
    return Updated(weights, factors, steps, change)
