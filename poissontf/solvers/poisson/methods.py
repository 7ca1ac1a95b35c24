"""Joins a start, a method and the driver into one fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from poissontf.kernels.pool import Pool
from poissontf.kernels.views import Floats, Ints
from poissontf.solvers.common.driver import Descent, Driver
from poissontf.solvers.common.info import FitInfo
from poissontf.solvers.common.options import Options
from poissontf.solvers.poisson.auto import AutoDescent
from poissontf.solvers.poisson.iterate import Iterate, Problem
from poissontf.solvers.poisson.published import MultiplicativeDescent, RowDescent
from poissontf.solvers.poisson.row import PDNR, PQNR
from poissontf.solvers.poisson.start import given_start, random_start

METHODS = ("auto", "pdnr", "pqnr", "mu")


def solve(
    coords: Ints,
    values: Floats,
    shape: Sequence[int],
    rank: int,
    options: Options,
    start: tuple[Floats, Sequence[Floats]] | None = None,
) -> tuple[Floats, list[Floats], FitInfo]:
    """Fit positive `values` at distinct `coords`; columns sum to 1, heaviest component first."""

    def announce_compiling() -> None:
        if options.progress:
            blank = FitInfo(options.method, False, None, 0, np.nan, np.nan, options.spent)
            options.progress("compiling", blank)

    with Pool(options.threads, announce_compiling) as pool:
        driver, problem = Driver(options, pool), Problem(coords, values, shape, pool)
        rng = np.random.default_rng(options.seed)
        iterate = (
            random_start(problem, rank, rng) if start is None else given_start(problem, *start)
        )
        info = driver.run(_descent(iterate, options))
        weights, factors = _expand(iterate)
        return weights, factors, dataclasses.replace(info, seconds=driver.seconds())


def _descent(iterate: Iterate, options: Options) -> Descent:
    if options.method == "auto":
        return AutoDescent(iterate, options.tol)
    if options.method == "mu":
        return MultiplicativeDescent(iterate, options.tol)
    return RowDescent(iterate, {"pdnr": PDNR, "pqnr": PQNR}[options.method], options.tol)


def _expand(iterate: Iterate) -> tuple[Floats, list[Floats]]:
    """The model in the data's units and full shape, sorted."""
    problem, (weights, factors) = iterate.problem, iterate.model()
    order = np.argsort(-weights, kind="stable")
    for mode, size in enumerate(problem.full_shape):
        whole = np.zeros((size, iterate.rank))
        whole[problem.slices[mode]] = factors[mode][:, order]
        factors[mode] = whole
    return weights[order] * problem.unit, factors
