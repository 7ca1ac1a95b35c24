"""Telling when a CP model is on its way to a minimum that does not exist."""

from __future__ import annotations

import warnings

import numpy as np

from poissontf.kernels.kruskal import gram, product_without
from poissontf.models.cp import CPModel

_HEAVY, _OPPOSED, _CERTAIN = 2.0, -0.8, 1e6


class DivergenceWarning(UserWarning):
    """Some components grow without bound, so they mean nothing by themselves."""


def warn_of_divergence(model: CPModel) -> None:
    """Warn the entry point's caller."""
    weights, factors = model
    if model.loss == "bernoulli_odds":
        chosen = weights * np.prod([factor.max(axis=0) for factor in factors], axis=0) > _CERTAIN
        cause = (
            "cover cells that are all ones, whose best odds are infinite. Trust their labels only"
        )
    else:
        signs = np.outer(np.sign(weights), np.sign(weights))
        cosines, sizes = signs * product_without([gram(a) for a in factors]).real, np.abs(weights)
        energy = sizes @ cosines @ sizes
        # An exact fit is a minimum, and a matrix always has one.
        may_diverge = len(factors) > 2 and not 0 <= model.info.objective < 1e-20 * energy
        is_heavy = may_diverge & (sizes**2 > _HEAVY**2 * energy)
        chosen = is_heavy & (cosines.min(axis=0) < _OPPOSED)
        cause = (
            "are far heavier than the model, and cancel each other: the data may have no best "
            "model of this rank. The model's values are sound, but not those components. Try a "
            "lower rank, or nonnegative=True"
        )
    if chosen.any():
        numbers = ", ".join(map(str, np.flatnonzero(chosen)[:10])) + ", ..." * int(
            chosen.sum() > 10
        )
        warnings.warn(f"Diverging components ({numbers}) {cause}.", DivergenceWarning, stacklevel=3)
