"""Converts between a model of rates and one of means, by rescaling the factors' rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats

Exposure = Sequence[Floats | None]
"""For each mode its labels' exposures, or None for ones. Empty if there is none."""


def as_shares(factor: Floats) -> Floats:
    """Scale each column to a sum of 1. A column of zeros is spread evenly."""
    sums, shares = factor.sum(axis=0), np.full(factor.shape, 1 / len(factor))
    np.divide(factor, sums, out=shares, where=sums > 0)
    return shares


def exposed(
    weights: Floats, factors: Sequence[Floats], exposure: Exposure
) -> tuple[Floats, list[Floats]]:
    """Turn a model of rates into one of means. Columns that are rescaled sum to 1."""
    scaled = list(factors)
    for mode, amounts in enumerate(exposure):
        if amounts is not None:
            factor = factors[mode] * amounts[:, None]
            weights, scaled[mode] = weights * factor.sum(axis=0), as_shares(factor)
    return weights, scaled


def unexposed(
    weights: Floats, factors: Sequence[Floats], exposure: Exposure
) -> tuple[Floats, list[Floats]]:
    """Turn a model of means into one of rates, which are 0 where nothing was exposed."""
    inverses = [
        None if each is None else np.divide(1, each, np.zeros(each.size), where=each > 0)
        for each in exposure
    ]
    return exposed(weights, factors, inverses)
