"""One fused pass over a run of cells: their losses, slopes and curvatures.

Each loss gives its value and slope, a *plain* curvature that is positive (for a likelihood, the
expected one), and the true curvature as a *multiple* of the plain one. The multiple is clamped to
give the curvature that the step uses. Values are written in the relative residual, so that a close
fit loses no digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._kernels import (
    LANES,
    Vector,
    exp,
    fma,
    inline,
    kernel,
    largest,
    load,
    log,
    span,
    store,
    total,
    where_below,
)

SQUARES, RELATIVE_SQUARES, BETA, NEGATIVE_BINOMIAL, BERNOULLI_ODDS, CORRENTROPY = range(6)
ZERO_TRUNCATED = 6

_TINY = 1e-300
_SMALL = 1e-9  # Where the data is 0, a model below this lowers the curvature in proportion.
_STEEPEST = 1e-12  # Derivatives are taken at a model of at least this share of the data.
_SERIES_BELOW = 0.05
_Terms = tuple[Vector, Vector, Vector, Vector]


class Batch(NamedTuple):
    """Flat arrays with room for whole vectors. `weights` is empty if all are 1.

    The last three are results. `scale` is a curvature that is never negative.
    """

    model: Floats
    data: Floats
    weights: Floats
    slope: Floats
    scale: Floats
    curvature: Floats


class Settings(NamedTuple):
    """A loss's number, the least model that it allows, what both are shifted by, and the clamp."""

    parameter: float
    floor: float
    shift: float
    least_multiple: float
    most_multiple: float


LANE_NUMBERS = np.arange(float(LANES))


@inline
def _larger(left: Vector, right: Vector) -> Vector:
    return where_below(left, right, right, left)


@inline
def _smaller(left: Vector, right: Vector) -> Vector:
    return where_below(left, right, left, right)


@inline
def _power(base: Vector, exponent: float) -> Vector:
    return exp(log(base, base - 1.0) * exponent)[0]


@inline
def _beta(x: Vector, m: Vector, beta: float) -> _Terms:
    inverse = 1.0 / m
    ratio, excess = x * inverse, (x - m) * inverse
    logarithm = log(_larger(ratio, _TINY), excess)
    if abs(beta) < 1e-200:  # The next forms would underflow.
        power, value = m * 0.0 + 1.0, excess - logarithm
    elif beta == 1:
        power, value = m, ratio * logarithm - excess
    elif beta < 0.5:  # Each form cancels near the other's limit.
        power = _power(m, beta)
        value = (exp(logarithm * beta)[1] * (1 / beta) - excess) * (1 / (beta - 1))
        value = where_below(0.0, x, value, 1 / beta)
    else:
        power = _power(m, beta)
        value = (ratio * exp(logarithm * (beta - 1))[1] * (1 / (beta - 1)) - excess) * (1 / beta)
    plain = power * inverse * inverse
    return power * value, (m - x) * plain, plain, fma(excess, 2 - beta, 1.0)


@inline
def _negative_binomial(x: Vector, m: Vector, shape: float) -> _Terms:
    inverse, wide = 1.0 / m, 1.0 / (m + shape)
    share = inverse / (x + shape)
    near = log(_larger(x * (m + shape) * share, _TINY), (x - m) * share * shape)
    far = log((x + shape) * wide, (x - m) * wide)
    plain = inverse * wide * shape
    return x * near - far * shape, (m - x) * plain, plain, fma(x - m, inverse + wide, 1.0)


@inline
def _bernoulli_odds(x: Vector, m: Vector) -> _Terms:
    inverse, wide = 1.0 / m, 1.0 / (m + 1.0)
    against = where_below(0.0, x, inverse, m)
    multiple = where_below(0.0, x, inverse + 2.0, 0.0 - m)
    return (
        log(against + 1.0, against),
        wide * (1.0 - x - x * inverse),
        inverse * wide * wide,
        multiple,
    )


@inline
def _correntropy(x: Vector, m: Vector, width: float) -> _Terms:
    error = (m - x) * (1 / width)
    plain, less = exp(_larger(error * error * -0.5, -300.0))
    return less * (-width * width), (m - x) * plain, plain, 1.0 - error * error


@inline
def _zero_truncated(extra: Vector, m: Vector) -> _Terms:
    """`g(m) - extra log m` for a count of `1 + extra`, where `g(m) = log((exp(m) - 1) / m)`.

    `g` is convex and rises from 0 with a slope of ½ to 1. Its closed forms cancel for a small `m`.
    """
    none, less = exp(_larger(0.0 - m, -300.0))
    inverse, boost, square = 1.0 / m, -1.0 / less, m * m
    share = 0.0 - less * inverse
    near_g = fma(fma(fma(square, 1 / 181440, -1 / 2880), square, 1 / 24), m, 0.5) * m
    near_rise = fma(fma(fma(square, 1 / 30240, -1 / 720), square, 1 / 12), m, 0.5)
    near_bend = fma(fma(square, 1 / 6048, -1 / 240), square, 1 / 12)
    g = where_below(m, _SERIES_BELOW, near_g, m + log(share, share - 1.0))
    rise = where_below(m, _SERIES_BELOW, near_rise, boost - inverse)
    bend = where_below(m, _SERIES_BELOW, near_bend, inverse * inverse - none * boost * boost)
    plain, true = fma(rise, inverse, bend), fma(extra * inverse, inverse, bend)
    return g - extra * log(m, m - 1.0), rise - extra * inverse, plain, true / plain


@kernel
def evaluate(
    kind: int, settings: Settings, size: int, batch: Batch, lane_numbers: Floats
) -> tuple[float, float]:
    """Fill the batch's results; return the loss and the model's energy in the plain curvature."""
    parameter, floor, shift, least_multiple, most_multiple = settings
    lanes = load(span(lane_numbers), 0)
    values = energies = lanes * 0.0
    one = values + 1.0
    # Above beta 1 the loss is finite at a model of 0, but its slope need not be. The curvature
    # grows faster still, and would pass a model that is stuck there for a converged one.
    is_steep = kind == BETA and parameter > 1
    for k in range(0, size, LANES):
        x, given = load(span(batch.data), k) + shift, load(span(batch.model), k) + shift
        weight = load(span(batch.weights), k) if batch.weights.size else one
        weight = where_below(lanes, float(size - k), weight, 0.0)
        m = where_below(given, floor, floor, given)
        if kind == BETA:
            value, slope, plain, multiple = _beta(x, m, parameter)
        elif kind == NEGATIVE_BINOMIAL:
            value, slope, plain, multiple = _negative_binomial(x, m, parameter)
        elif kind == BERNOULLI_ODDS:
            value, slope, plain, multiple = _bernoulli_odds(x, m)
        elif kind == ZERO_TRUNCATED:
            x = x - 1.0  # A count of 1 is to this loss what a 0 is to the others.
            value, slope, plain, multiple = _zero_truncated(x, m)
        elif kind == CORRENTROPY:
            value, slope, plain, multiple = _correntropy(x, m, parameter)
        else:
            plain = one if kind == SQUARES else _power(_larger(x, 1e-3), parameter - 2)
            value = (m - x) * (m - x) * plain * 0.5
            slope = (m - x) * plain
            multiple = one
        energy, scale = plain * m * m, plain
        if kind == BERNOULLI_ODDS:  # The plain one would vanish as the odds saturate.
            energy = m / (m + 1.0)
        if floor > 0:
            at_floor = where_below(0.0, x, value if is_steep else one * np.inf, 0.0)
            value = where_below(given, floor, at_floor, value)
            if is_steep and largest(x * _STEEPEST - m) > 0:
                _, slope, plain, multiple = _beta(x, _larger(m, x * _STEEPEST), parameter)
            # At a zero the plain curvature grows without bound as the model falls.
            scale = where_below(0.0, x, plain, 0.0)
            plain = where_below(0.0, x, plain, plain * _smaller(m * (1 / _SMALL), one))
        multiple = _smaller(_larger(multiple, least_multiple), one * most_multiple)
        curvature = plain * multiple
        absolute = _larger(multiple, 0.0 - multiple)
        scale = _larger(scale, plain * (_smaller(absolute, one * 100.0) if is_steep else absolute))
        values = values + where_below(0.0, weight, weight * value, 0.0)
        energies = energies + where_below(0.0, weight, weight * energy, 0.0)
        store(span(batch.slope), k, where_below(0.0, weight, weight * slope, 0.0))
        store(span(batch.scale), k, where_below(0.0, weight, weight * scale, 0.0))
        store(span(batch.curvature), k, where_below(0.0, weight, weight * curvature, 0.0))
    return total(values), total(energies)
