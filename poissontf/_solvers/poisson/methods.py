"""The table of the methods of `fit`."""

from __future__ import annotations

from poissontf._solvers.common import Method


class RowStep(Method):
    """A method that only brings a step on one row: its `path` is that of a compiled `advance(row)`.

    That of any other method leads to a function of `(iterate, tol)` that returns a `Descent`.
    """


METHODS: dict[str, Method] = {
    "auto": Method("poissontf._solvers.poisson.auto:AutoDescent"),
    "pdnr": RowStep("poissontf._solvers.poisson.pdnr:advance"),
    "pqnr": RowStep("poissontf._solvers.poisson.pqnr:advance"),
    "mu": Method("poissontf._solvers.poisson.published:MultiplicativeDescent"),
}

ROW_STEPS = [name for name, method in METHODS.items() if isinstance(method, RowStep)]
