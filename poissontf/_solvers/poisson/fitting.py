"""Fits a Poisson CP model: a start, a descent and a search; or one mode's loadings alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Exposure, Mask, ObservedShares, Pool, exposed, unexposed
from poissontf._solvers.common import Descent, Driver, FitInfo, Options, Snapshot, State, fit_pool
from poissontf._solvers.poisson.auto import AutoDescent, ColdStartDescent
from poissontf._solvers.poisson.iterate import Iterate, given_start, is_uninformed, random_start
from poissontf._solvers.poisson.methods import METHODS, ROW_STEPS
from poissontf._solvers.poisson.penalties import Penalty
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.published import RowDescent, solver_number
from poissontf._solvers.poisson.row import MU, NEWTON
from poissontf._solvers.poisson.samples import SampledRound, is_worth_sampling
from poissontf._solvers.poisson.search import Offer, Search

_LOADINGS_TOL, _LOADINGS_WARM_UP, _MOST_LOADINGS_STEPS = 1e-7, 4, 500
_SWEEPS_FOR_SAMPLES = 200


def solve(
    coords: Ints,
    values: Floats,
    shape: Sequence[int],
    rank: int,
    options: Options,
    start: tuple[Floats, Sequence[Floats]] | None = None,
    mask: Mask | None = None,
    exposure: Exposure = (),
    penalties: Mapping[int, Penalty] | None = None,
) -> tuple[Floats, list[Floats], FitInfo]:
    """Fit positive `values` at distinct `coords`; columns sum to 1, heaviest component first.

    The values lie in the cells that `mask` leaves. `start` and the result are models of rates.
    """
    prepare = partial(Problem, coords, values, shape, mask=mask, penalties=penalties)
    return solve_problem(prepare, rank, options, start, exposure)


def solve_problem(
    prepare: Callable[[Pool], Problem],
    rank: int,
    options: Options,
    start: tuple[Floats, Sequence[Floats]] | None,
    exposure: Exposure,
) -> tuple[Floats, list[Floats], FitInfo]:
    """Like `solve`, for the `Problem` that `prepare` makes, whose nonzeros may be on a cluster."""
    if start is not None:
        start = exposed(*start, exposure)
    with fit_pool(options) as pool:
        driver, problem = Driver(options, pool), prepare(pool)
        expand = partial(_expand, problem, exposure)
        offer = partial(_offer, expand, options)
        search = None
        is_default = options.method == "auto" and start is None
        can_search = rank > 1 and not problem.has_fixed_mode and options.search != 0
        is_sampled = is_default and can_search and _begins_on_samples(problem, rank, options)
        if "search" in options.resumed:
            search = Search.resumed(problem, options.resumed["search"], driver, offer)
        else:
            if is_sampled:
                model, info = _descent_from_samples(problem, rank, driver, offer)
            else:
                model, info = _first_descent(problem, rank, start, driver, offer)
            is_wanted = options.search or (is_default and info.converged)
            if is_wanted and can_search and info.stop_reason not in ("max_time", "callback"):
                search = Search(problem, model, info, driver, offer, first_round=1 + is_sampled)
        if search is not None:
            search.run(options.search or 1, partial(new_descent, options.method, tol=options.tol))
            model, info = search.model, search.info
        return *expand(model), dataclasses.replace(info, seconds=driver.seconds())


def new_descent(method: str, iterate: Iterate, tol: float) -> Descent:
    """Begin a descent by one of `METHODS`."""
    if method in ROW_STEPS:
        return RowDescent(iterate, solver_number(method), tol)
    descent: Descent = METHODS[method].load()(iterate, tol)
    return descent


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
    offer: Offer,
) -> tuple[Model, FitInfo]:
    options, resumed = driver.options, driver.options.resumed
    if start is None:
        iterate = random_start(problem, rank, np.random.default_rng(options.seed))
    else:
        iterate = given_start(problem, *start)
    cold = options.method == "auto" and (start is None or is_uninformed(iterate))
    cold = bool(resumed.get("cold", cold))

    def keep(state: Callable[[], State], info: FitInfo) -> None:
        offer(lambda: ({"cold": cold, "first": state()}, iterate.model(), info))

    begin = ColdStartDescent if cold else partial(new_descent, options.method)
    descent = begin(iterate, options.tol)
    info = driver.run(descent, "descent", resumed.get("first"), keep)
    return iterate.model(), info


def _begins_on_samples(problem: Problem, rank: int, options: Options) -> bool:
    """A resumed fit goes on as it began. One that is allowed few sweeps spends them on the data."""
    if options.resumed:
        return "cold" not in options.resumed
    return options.max_iter >= _SWEEPS_FOR_SAMPLES and is_worth_sampling(problem, rank)


def _descent_from_samples(
    problem: Problem, rank: int, driver: Driver, offer: Offer
) -> tuple[Model, FitInfo]:
    """The first round of the search, and then a descent. Only that can be resumed halfway."""
    resumed, reason = driver.options.resumed.get("first"), None
    if resumed is None:
        model, reason = SampledRound(problem, rank, driver).run()
        iterate = Iterate(problem, *model)
    else:
        iterate = random_start(problem, rank, np.random.default_rng(0))
    descent = AutoDescent(iterate, driver.options.tol)
    if reason:
        info = driver.end(descent.measure(), reason)
        offer(lambda: ({"first": None}, iterate.model(), info))
        return iterate.model(), info

    def keep(state: Callable[[], State], info: FitInfo) -> None:
        offer(lambda: ({"first": state()}, iterate.model(), info))

    info = driver.run(descent, "descent", resumed, keep)
    return iterate.model(), info


def _expand(problem: Problem, exposure: Exposure, model: Model) -> tuple[Floats, list[Floats]]:
    """The model of rates in the data's units and full shape, sorted."""
    weights, factors = unexposed(*problem.expanded(model), exposure)
    if problem.has_fixed_mode:
        return weights, factors
    order = np.argsort(-weights, kind="stable")
    return weights[order], [factor[:, order] for factor in factors]


def solve_loadings(
    coords: Ints, values: Floats, factors: Sequence[Floats], mode: int, mask: Mask, pool: Pool
) -> Floats:
    """Find the best rows of one mode, as events by component, with the other factors held fixed.

    Those are positive, and their columns sum to 1. `factors[mode]` gives only the shape.
    """
    loadings = np.zeros(factors[mode].shape)
    if not values.size:
        return loadings
    problem, rank = Problem(coords, values, mask.shape, pool), factors[0].shape[1]
    rows = problem.slices[mode]
    kept = [factor[slices] for factor, slices in zip(factors, problem.slices, strict=True)]
    kept[mode] = np.full((rows.size, rank), 1.0 / rows.size)
    iterate = Iterate(problem, np.ones(rank), kept)
    shares = ObservedShares(
        np.arange(rows.size), mask.observed_shares_by_row(factors, mode, pool)[rows]
    )
    for step in range(_MOST_LOADINGS_STEPS):
        solver = MU if step < _LOADINGS_WARM_UP else NEWTON
        settings = problem.settings._replace(solver=solver, max_steps=1, tol=_LOADINGS_TOL)
        if iterate.update(mode, settings, shares).violation <= _LOADINGS_TOL and solver == NEWTON:
            break
    weights, solved = iterate.model()
    loadings[rows] = solved[mode] * weights * problem.unit
    return loadings
