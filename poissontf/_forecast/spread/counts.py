"""The distribution of a count about its forecast. Counts are in events of the usual size.

A row has no events with a chance that depends on its mean. If it has some, the root of their count
differs from the root of its mean by a scaled error. The scale grows with the mean, and with the
row's own past errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._forecast.expectation import LEAST_MEAN
from poissontf._forecast.spread.errors import Errors, Tail
from poissontf._forecast.terms import Rows

CLASS_LIMITS = np.array([0.5, 5.0])
"""The limits between classes of means, whose errors differ in shape."""

_ASSUMED_DEGREES = 5.0
_NORMAL_BAND = 3.29  # The width of a normal distribution's 90% band, in standard deviations.


class Presence(NamedTuple):
    """A row has no events with the chance `exp(-multiplier * mean)`; for Poisson's that is 1.

    The fields are the logarithms of some means and of their multipliers, to interpolate between.
    """

    knots: Floats
    multipliers: Floats

    def rates(self, means: Floats) -> Floats:
        """Minus the logarithm of the chance of no events."""
        means = np.maximum(means, LEAST_MEAN)
        return np.asarray(means * np.exp(np.interp(np.log(means), self.knots, self.multipliers)))

    def chances_and_centres(self, means: Floats) -> tuple[Floats, Floats]:
        """Each row's chance to have any events, and its mean if it has."""
        chances = -np.expm1(-self.rates(means))
        return chances, np.maximum(means, LEAST_MEAN) / chances


@dataclass(frozen=True)
class Spread:
    """The distribution of counts about their means.

    Attributes
    ----------
    growth
        The scale of an error is proportional to `sqrt(1 + growth * mean)`.
    errors
        The scaled errors, for each class of means.
    dispersion
        The ratio of variance to mean that the usual errors amount to.
    rows, own_scales
        The rows whose own errors are known, and the factors on their scales.
    """

    presence: Presence
    growth: float
    errors: tuple[Errors, ...]
    dispersion: float
    rows: Rows | None = None
    own_scales: Floats = field(default_factory=lambda: np.ones(0))

    @classmethod
    def assumed(cls, dispersion: float, relative_variance: float) -> Self:
        """Without trials: the variance is `dispersion * mean + relative_variance * mean**2`."""
        multiplier = math.log(dispersion) / (dispersion - 1) if dispersion > 1 else 1.0
        presence = Presence(np.zeros(1), np.log([multiplier]))
        tail = Tail(math.sqrt(dispersion) / 2, _ASSUMED_DEGREES)
        errors = (Errors(0.0, tail, tail),) * (CLASS_LIMITS.size + 1)
        return cls(presence, relative_variance / dispersion, errors, dispersion)

    def log_p(self, counts: Floats, means: Floats, rows: Ints, is_upper: Flags) -> Floats:
        """log P(X >= count) where `is_upper`, and log P(X <= count) elsewhere."""
        chances, centres, scales = self._shape(means, rows)
        edges = np.where(is_upper, np.maximum(counts - 0.5, counts / 2), counts + 0.5)
        errors = (np.sqrt(edges) - np.sqrt(centres)) / scales
        logs = np.log(chances)
        for is_in_class, distribution in self._by_class(means):
            for upper in True, False:
                cases = is_in_class & (is_upper == upper)
                logs[cases] += distribution.log_tail(errors[cases], upper)
        with_empty = np.logaddexp(logs, -self.presence.rates(means))
        return np.minimum(np.where(is_upper, logs, with_empty), 0.0)

    def deviations(self, counts: Floats, means: Floats, rows: Ints) -> Floats:
        """How many standard deviations of the usual errors, or of Poisson's, each count is off."""
        _, _, scales = self._shape(means, rows)
        for cases, distribution in self._by_class(means):
            low, high = distribution.quantiles(np.array([0.05, 0.95]))
            scales[cases] *= (high - low) / _NORMAL_BAND
        return np.asarray(np.abs(np.sqrt(counts) - np.sqrt(means)) / np.maximum(scales, 0.5))

    def band(self, level: float, means: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The lowest and the highest count of an interval that holds this share of the counts.

        Each side leaves out half of the rest. But where the interval reaches 0, the top leaves all.
        """
        low = self._quantiles(np.full(means.size, (1 - level) / 2), means, rows)
        return low, self._quantiles(np.where(low > 0, (1 + level) / 2, level), means, rows)

    def _quantiles(self, chances: Floats, means: Floats, rows: Ints) -> Floats:
        """The counts that are not exceeded with these chances."""
        counts = np.zeros(means.size)
        positive = np.flatnonzero(self.presence.rates(means) > -np.log(chances))
        presence, centres, scales = self._shape(means[positive], rows[positive])
        chances = np.clip(1 - (1 - chances[positive]) / presence, 1e-15, 1 - 1e-15)
        for cases, distribution in self._by_class(means[positive]):
            roots = np.sqrt(centres[cases]) + scales[cases] * distribution.quantiles(chances[cases])
            counts[positive[cases]] = np.maximum(roots, 0.0) ** 2
        return counts

    def _shape(self, means: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        chances, centres = self.presence.chances_and_centres(means)
        scales = np.sqrt(1 + self.growth * centres)
        if self.rows is not None:
            scales *= np.append(self.own_scales, 1.0)[self.rows.find(rows)]
        return chances, centres, scales

    def _by_class(self, means: Floats) -> list[tuple[Flags, Errors]]:
        classes = np.searchsorted(CLASS_LIMITS, means, side="right")
        return [(classes == each, errors) for each, errors in enumerate(self.errors)]
