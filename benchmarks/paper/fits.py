"""Whole factorizations by the library's solvers, traced."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import poissontf as ptf
from benchmarks.paper.plan import Plan
from benchmarks.paper.traces import Clock, Point, Trace, count_zeros
from benchmarks.runs import TOL
from benchmarks.truth import Model
from poissontf._kernels.pool import Pool
from poissontf._solvers.poisson.fitting import new_descent
from poissontf._solvers.poisson.iterate import Iterate, given_start
from poissontf._solvers.poisson.problem import Problem
from poissontf._solvers.poisson.published import solver_number

ROW_SOLVERS = {method: solver_number(method) for method in ("pdnr", "pqnr")}
PUBLISHED = (*ROW_SOLVERS, "mu")
METHODS = ("auto", *PUBLISHED)


def descend(
    X: ptf.SparseTensor, start: Model, method: str, plan: Plan, moments: Sequence[float] = ()
) -> Trace:
    """One descent. Zeros are counted at least in the last sweep up to each of the `moments`."""
    if method != "auto":
        return published(X, start, method, plan, with_zeros=bool(moments))
    rank, options = len(start[0]), {"init": start, "search": 0, "threads": plan.threads}
    trace = fit(X, rank, max_time=plan.limit, **options)
    # `fit` shows no model on its way, but it repeats itself exactly: so stop a second run there.
    points = list(trace.points)
    for sweeps in {point.iterations for point in map(trace.at, moments) if point}:
        if sweeps < len(points):
            zeros = fit(X, rank, max_iter=sweeps, **options).end.zeros
            points[sweeps - 1] = points[sweeps - 1]._replace(zeros=zeros)
    return Trace(points, trace.model)


def fit(X: ptf.SparseTensor, rank: int, **options: Any) -> Trace:
    """A call of `ptf.fit`, whose last point has the time of the whole call."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ptf.ConvergenceWarning)  # The tables mark such runs.
        model = ptf.fit(X, rank, progress=False, **options)
    info, zeros = model.info, count_zeros(model.factors)
    history = info.history[["seconds", "iteration", "objective", "kkt"]]
    points = [Point(*sweep) for sweep in history.itertuples(index=False)]
    points[-1:] = [Point(info.seconds, info.iterations, info.objective, info.kkt, zeros)]
    return Trace(points, (model.weights, model.factors))


def published(
    X: ptf.SparseTensor,
    start: Model,
    method: str,
    plan: Plan,
    *,
    with_zeros: bool = False,
    max_sweeps: float = math.inf,
) -> Trace:
    """The descent of `fit(method=...)`, with a look at the model after each sweep, untimed."""
    clock, points = Clock(), list[Point]()
    with Pool(plan.threads) as pool:
        iterate = given_start(Problem(X.coords, X.values, X.shape, pool), *start)
        descent = new_descent(method, iterate, TOL)
        while True:
            figures, sweeps = descent.sweep(), len(points) + 1
            stopped = clock.now() >= plan.limit or sweeps >= max_sweeps
            if stopped or figures.kkt <= TOL:
                figures = descent.measure()
                stopped |= figures.kkt <= TOL
            with clock.paused() as seconds:
                zeros = count_zeros(expand(iterate)[1]) if with_zeros or stopped else None
                points.append(Point(seconds, sweeps, figures.objective, figures.kkt, zeros))
            if stopped:
                return Trace(points, expand(iterate))


def expand(iterate: Iterate) -> Model:
    """The model in the data's units, with rows for the empty slices too."""
    return iterate.problem.expanded(iterate.model())
