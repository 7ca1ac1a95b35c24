"""Phan's alpha and beta HALS rules, which minimise no stated objective.

They are from sections 2.5 and 2.6 of his thesis, without the fast rule of equation 2.50. The betas
are in the usual convention.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.truth import Floats, Model
from poissontf._kernels.kruskal import balanced, khatri_rao, to_dense

Rule = Callable[[Floats, Floats], Floats]
"""From the rows of a clipped residual and the other modes' product, a component's column."""

_LEAST = 1e-12


def alpha_rule(alpha: float) -> Rule:
    """A power mean of residual over model; least squares at 1."""
    return lambda rows, other: (rows**alpha @ other / (other**alpha @ other)) ** (1 / alpha)


def beta_rule(beta: float) -> Rule:
    """The minimum of the divergence from the clipped residual. Phan's beta is 1 less than this."""
    return lambda rows, other: rows @ other ** (beta - 1) / np.sum(other**beta)


def hals(x: Floats, start: Model, rule: Rule, sweeps: int) -> Model:
    """Fit each component in turn to what the others leave."""
    factors = [np.maximum(factor, _LEAST) for factor in balanced(*start)]
    ones = np.ones(len(start[0]))
    for _ in range(sweeps):
        for r in range(len(ones)):
            rest = np.maximum(x - to_dense(ones * (np.arange(len(ones)) != r), factors), 0.0)
            for mode, factor in enumerate(factors):
                other = khatri_rao([a[:, [r]] for a in factors if a is not factor])[0]
                rows = np.moveaxis(rest, mode, 0).reshape(len(factor), -1)
                factor[:, r] = np.maximum(rule(rows, other), _LEAST)
    return ones, factors
