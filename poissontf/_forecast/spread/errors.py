"""The distribution of forecast errors: a Student's t with a scale and a tail for each side."""

from __future__ import annotations

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from poissontf._arrays import Floats

_DEGREES = np.array([1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 9.0, 14.0, 25.0, 50.0])
_COVERAGE = 0.9  # The band that each side's scale is matched to.
_SIDE_PRIOR = 10  # Errors' worth of belief that both sides have one scale.
_FAR = 30.0  # Beyond so many scales the tail is a power law, which cannot underflow.


class Tail(NamedTuple):
    """One side of a Student's t."""

    scale: float
    degrees: float

    @classmethod
    def of_sample(cls, distances: Floats, both_sides: Floats) -> Self:
        """Match the scale to the band that covers most errors, and take the likeliest tail beyond.

        Few errors cannot show that a tail is light, so they allow only few degrees of freedom.
        """
        coverage = min(_COVERAGE, both_sides.size / (both_sides.size + 1))
        reaches = [
            np.quantile(each, coverage, method="weibull") for each in (distances, both_sides)
        ]
        reach = np.average(reaches, weights=[distances.size, _SIDE_PRIOR]) + 1e-9
        degrees = _DEGREES[: np.searchsorted(_DEGREES, math.sqrt(both_sides.size), side="right")]
        scales = reach / special.stdtrit(degrees, (1 + coverage) / 2)
        far = distances[distances > reach, None] / scales
        log_densities = (
            -special.betaln(degrees / 2, 0.5)
            - np.log(np.sqrt(degrees) * scales)
            - (degrees + 1) / 2 * np.log1p(far**2 / degrees)
        )
        best = np.argmax(log_densities.sum(axis=0) + np.log(degrees))  # Ties go to light tails.
        return cls(float(scales[best]), float(degrees[best]))

    def log_chance(self, distances: Floats) -> Floats:
        """The logarithm of the chance to lie further out on this side; at most that of a half."""
        z, degrees = distances / self.scale, self.degrees
        near = np.log(special.stdtr(degrees, -np.minimum(z, _FAR)))
        beyond = np.log(np.hypot(math.sqrt(degrees), np.maximum(z, _FAR)))
        return np.asarray(near - degrees * (beyond - math.log(degrees + _FAR**2) / 2))

    def distances(self, chances: Floats) -> Floats:
        """Invert the chance, by a table: SciPy's own inverse is slow for a million cells."""
        table = self.scale * np.sinh(np.linspace(0.0, 30.0, 3000))
        return np.interp(-np.log(chances), -self.log_chance(table), table)


class Errors(NamedTuple):
    """A median, and a tail on each side of it."""

    median: float
    lower: Tail
    upper: Tail

    @classmethod
    def of_sample(cls, errors: Floats, margin: float) -> Self:
        """Fit it to some errors, and widen it by a factor."""
        median = float(np.median(errors))
        distances = margin * np.abs(errors - median)
        lower = Tail.of_sample(distances[errors <= median], distances)
        upper = Tail.of_sample(distances[errors >= median], distances)
        return cls(median, lower, upper)

    def log_tail(self, errors: Floats, upper: bool) -> Floats:
        """The logarithm of the chance of a larger error, or of a smaller one."""
        own, other = (self.upper, self.lower) if upper else (self.lower, self.upper)
        outward = errors - self.median if upper else self.median - errors
        logs = np.empty(errors.size)
        is_out = outward >= 0
        logs[is_out] = own.log_chance(outward[is_out])
        logs[~is_out] = np.log1p(-np.exp(other.log_chance(-outward[~is_out])))
        return logs

    def quantiles(self, chances: Floats) -> Floats:
        """The errors that are not exceeded with these chances."""
        return self.median + self.upper.distances(1 - chances) - self.lower.distances(chances)
