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
from poissontf.solvers.poisson.auto import AutoDescent, ColdDescent
from poissontf.solvers.poisson.iterate import Iterate
from poissontf.solvers.poisson.problem import Model, Problem
from poissontf.solvers.poisson.published import MultiplicativeDescent, RowDescent
from poissontf.solvers.poisson.row import PDNR, PQNR
from poissontf.solvers.poisson.search import Search
from poissontf.solvers.poisson.start import given_start, is_blind, random_start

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
        model, info = _first_descent(problem, rank, start, driver)
        rounds = options.search
        if rounds is None:
            rounds = int(options.method == "auto" and start is None and info.converged)
        if rounds and rank > 1 and info.stop_reason not in ("max_time", "callback"):
            search = Search(problem, model, info, driver)
            search.run(rounds, lambda iterate: _descent(iterate, options))
            model, info = search.model, search.info
        return *_expand(problem, model), dataclasses.replace(info, seconds=driver.seconds())


def _first_descent(
    problem: Problem, rank: int, start: tuple[Floats, Sequence[Floats]] | None, driver: Driver
) -> tuple[Model, FitInfo]:
    options = driver.options
    if start is None:
        iterate = random_start(problem, rank, np.random.default_rng(options.seed))
    else:
        iterate = given_start(problem, *start)
    cold = options.method == "auto" and (start is None or is_blind(iterate))
    info = driver.run(ColdDescent(iterate, options.tol) if cold else _descent(iterate, options))
    return iterate.model(), info


def _descent(iterate: Iterate, options: Options) -> Descent:
    if options.method == "auto":
        return AutoDescent(iterate, options.tol)
    if options.method == "mu":
        return MultiplicativeDescent(iterate, options.tol)
    return RowDescent(iterate, {"pdnr": PDNR, "pqnr": PQNR}[options.method], options.tol)


def _expand(problem: Problem, model: Model) -> tuple[Floats, list[Floats]]:
    """The model in the data's units and full shape, sorted."""
    weights, factors = model
    order = np.argsort(-weights, kind="stable")
    for mode, size in enumerate(problem.full_shape):
        whole = np.zeros((size, weights.size))
        whole[problem.slices[mode]] = factors[mode][:, order]
        factors[mode] = whole
    return weights[order] * problem.unit, factors
