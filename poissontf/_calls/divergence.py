"""The warning for components that grow without bound."""

from __future__ import annotations

import numpy as np

from poissontf._models.cp import CPModel
from poissontf._solvers.cp import diverging
from sparse_io import warn

_CERTAIN = 1e6


class DivergenceWarning(UserWarning):
    """Some components grow without bound, so they mean nothing by themselves."""


def warn_of_divergence(model: CPModel) -> None:
    """Warn, if there is any."""
    weights, factors = model
    if model.loss == "bernoulli_odds":
        chosen = weights * np.prod([factor.max(axis=0) for factor in factors], axis=0) > _CERTAIN
        cause = (
            "cover cells that are all ones, whose best odds are infinite. Trust their labels only"
        )
    else:
        chosen = diverging(weights, factors, model.info.objective)
        cause = (
            "are far heavier than the model, and cancel each other: the data may have no best "
            "model of this rank. The model's values are sound, but not those components. Try a "
            "lower rank, or nonnegative=True"
        )
    if chosen.any():
        numbers = ", ".join(map(str, np.flatnonzero(chosen)[:10])) + ", ..." * int(
            chosen.sum() > 10
        )
        warn(f"Diverging components ({numbers}) {cause}.", DivergenceWarning)
