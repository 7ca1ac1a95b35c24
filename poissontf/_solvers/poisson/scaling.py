"""The weights and column sums that make the stacked factors a model, as kernels keep them.

Dividing a factor by its column sums would be a serial pass between two modes. So the sums are
kept beside it, and rows are scaled as they are loaded and stored.
"""

from __future__ import annotations

from typing import NamedTuple

from poissontf._arrays import Floats
from poissontf._kernels import Span, routine, span_from
from poissontf._solvers.poisson.row_update import (
    COLUMNS,
    MASS,
    NEEDS_REPAIR,
    UNCONVERGED,
    VIOLATION,
)

LEAST_SUM = 1e-3  # Columns that drift further from summing to 1 could overflow single precision.
NO_WEIGHT = 1e-100  # Of the smallest value. Dividing by less could overflow.


class Scaling(NamedTuple):
    """Both arrays are updated in place."""

    weights: Floats
    column_sums: Floats  # A line for each mode.


@routine
def set_scales(
    scaling: Scaling, mode: int, shares: Span, scales: Span, pitch: int, singles: Span
) -> None:
    """Write what multiplies Π, a row when it is loaded and one when it is stored, `pitch` apart.

    They are for a row with these observed `shares`. `singles` gets a copy of the first.
    """
    weights, sums = scaling
    for r in range(weights.size):
        product = shares[r]
        for other in range(len(sums)):
            product *= 1.0 if other == mode else sums[other, r]
        scales[r] = singles[r] = 1.0 / product
        scales[pitch + r] = shares[r] * weights[r] / sums[mode, r]
        scales[2 * pitch + r] = 1.0 / (shares[r] * (weights[r] if weights[r] > 0.0 else 1.0))


@routine
def conclude(
    scaling: Scaling, mode: int, tallies: Floats, n_tallies: int, smallest: float, result: Span
) -> None:
    """Add up a mode's tallies in `result`, in their order, and scale to its new column sums."""
    weights, sums = scaling
    size = COLUMNS + weights.size
    for k in range(size):
        result[k] = 0.0
    worst, unconverged = 0.0, 0
    for line in range(n_tallies):
        tally = span_from(tallies, line)
        worst, unconverged = max(worst, tally[VIOLATION]), unconverged | int(tally[UNCONVERGED])
        for k in range(size):
            result[k] += tally[k]
    result[VIOLATION], result[UNCONVERGED] = worst, unconverged
    for r in range(weights.size):
        summed = result[COLUMNS + r]
        result[MASS] += weights[r]
        sums[mode, r], weights[r] = summed, summed * (weights[r] if weights[r] > 0.0 else 1.0)
        is_usual = (summed > LEAST_SUM) & (summed < 1.0 / LEAST_SUM)
        result[NEEDS_REPAIR] += (weights[r] < NO_WEIGHT * smallest) | (not is_usual)
