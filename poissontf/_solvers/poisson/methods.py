"""Joins a start, a method and the driver into one fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Exposure, Mask, Pool, exposed, unexposed
from poissontf._solvers.common import Descent, Driver, FitInfo, Options, Snapshot, State, fit_pool
from poissontf._solvers.poisson.auto import AutoDescent, ColdDescent
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.published import MultiplicativeDescent, RowDescent
from poissontf._solvers.poisson.row import PDNR, PQNR
from poissontf._solvers.poisson.search import Offer, Search
from poissontf._solvers.poisson.start import given_start, is_blind, random_start

METHODS = ("auto", "pdnr", "pqnr", "mu")


def solve(
    coords: Ints,
    values: Floats,
    shape: Sequence[int],
    rank: int,
    options: Options,
    start: tuple[Floats, Sequence[Floats]] | None = None,
    mask: Mask | None = None,
    exposure: Exposure = (),
) -> tuple[Floats, list[Floats], FitInfo]:
    """Fit positive `values` at distinct `coords`; columns sum to 1, heaviest component first.

    The values lie in the cells that `mask` leaves. `start` and the result are models of rates.
    """
    prepare = partial(Problem, coords, values, shape, mask=mask)
    return solve_problem(prepare, rank, options, start, exposure)


def solve_problem(
    prepare: Callable[[Pool], Problem],
    rank: int,
    options: Options,
    start: tuple[Floats, Sequence[Floats]] | None,
    exposure: Exposure,
) -> tuple[Floats, list[Floats], FitInfo]:
    """The same, wherever the nonzeros are."""
    start = start and exposed(*start, exposure)
    with fit_pool(options) as pool:
        driver, problem = Driver(options, pool), prepare(pool)
        expand = partial(_expand, problem, exposure)
        resumed = (options.checkpointer and options.checkpointer.resumed) or {}
        offer = partial(_offer, expand, options)
        if "search" in resumed:
            search = Search.resumed(problem, resumed["search"], driver, offer)
            search.run(options.search or 1, partial(_descent, options=options))
            model, info = search.model, search.info
        else:
            model, info = _first_descent(problem, rank, start, driver, resumed, offer)
            rounds = options.search
            if rounds is None:
                rounds = int(options.method == "auto" and start is None and info.converged)
            if rounds and rank > 1 and info.stop_reason not in ("max_time", "callback"):
                search = Search(problem, model, info, driver, offer)
                search.run(rounds, partial(_descent, options=options))
                model, info = search.model, search.info
        return *expand(model), dataclasses.replace(info, seconds=driver.seconds())


def _offer(
    expand: Callable[[Model], tuple[Floats, list[Floats]]],
    options: Options,
    take: Callable[[], tuple[State, Model, FitInfo]],
) -> None:
    def snapshot() -> Snapshot:
        state, model, info = take()
        return Snapshot(state, partial(expand, model), info)

    if options.checkpointer:
        options.checkpointer.offer(snapshot)


def _first_descent(
    problem: Problem,
    rank: int,
    start: tuple[Floats, Sequence[Floats]] | None,
    driver: Driver,
    resumed: State,
    offer: Offer,
) -> tuple[Model, FitInfo]:
    options = driver.options
    if start is None:
        iterate = random_start(problem, rank, np.random.default_rng(options.seed))
    else:
        iterate = given_start(problem, *start)
    cold = options.method == "auto" and (start is None or is_blind(iterate))
    cold = bool(resumed.get("cold", cold))

    def keep(state: Callable[[], State], info: FitInfo) -> None:
        offer(lambda: ({"cold": cold, "first": state()}, iterate.model(), info))

    descent = ColdDescent(iterate, options.tol) if cold else _descent(iterate, options)
    info = driver.run(descent, "descent", resumed.get("first"), keep)
    return iterate.model(), info


def _descent(iterate: Iterate, options: Options) -> Descent:
    if options.method == "auto":
        return AutoDescent(iterate, options.tol)
    if options.method == "mu":
        return MultiplicativeDescent(iterate, options.tol)
    return RowDescent(iterate, {"pdnr": PDNR, "pqnr": PQNR}[options.method], options.tol)


def _expand(problem: Problem, exposure: Exposure, model: Model) -> tuple[Floats, list[Floats]]:
    """The model of rates in the data's units and full shape, sorted."""
    weights, factors = unexposed(*problem.expanded(model), exposure)
    order = np.argsort(-weights, kind="stable")
    return weights[order], [factor[:, order] for factor in factors]
