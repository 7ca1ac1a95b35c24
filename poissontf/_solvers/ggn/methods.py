"""The table of the methods of `fit_cp` for any loss.

Each path leads to a function of `(problem, objective, point)` that returns a `ModelDescent`.
"""

from __future__ import annotations

from dataclasses import dataclass

from poissontf._solvers.common import Method


@dataclass(frozen=True, kw_only=True)
class LossMethod(Method):
    """One that is not `second_order` needs no remedy for negative curvature."""

    needs_beta: bool = False
    needs_nonnegative_data: bool = False
    second_order: bool = True


_GAUSS_NEWTON = LossMethod("poissontf._solvers.ggn.fitting:gauss_newton", max_iter=1_000)

METHODS = {
    "auto": _GAUSS_NEWTON,
    "ggn": _GAUSS_NEWTON,
    "mu": LossMethod(
        "poissontf._solvers.ggn.multiplicative:MultiplicativeDescent",
        needs_nonnegative=True,
        needs_beta=True,
        needs_nonnegative_data=True,
        second_order=False,
    ),
}
