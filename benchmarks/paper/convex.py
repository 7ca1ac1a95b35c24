"""Section 4.1: the first mode's subproblem, with the other factors fixed at the true ones.

Starts are uniform and, unlike the paper's, scaled to the data's total. All methods run on one
thread. `auto` takes no part, as its warm-up and momentum act across modes.

`pdnr` and `pqnr` finish a row before they begin the next, so each tolerance is a run of its own; a
row restarts its damping or its L-BFGS memory every 50 steps. The other methods make one run towards
1e-8, and are measured on the way with the clock stopped.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

import poissontf as ptf
from benchmarks.paper import reported, tables
from benchmarks.paper.baselines import Newton, QuasiNewton
from benchmarks.paper.cases import STANDARD
from benchmarks.paper.fits import PUBLISHED, ROW_SOLVERS, expand
from benchmarks.paper.plan import Plan
from benchmarks.paper.subproblem import Subproblem, violations
from benchmarks.paper.traces import Clock, Point, Trace, count_zeros
from benchmarks.runs import print_header, print_row
from benchmarks.truth import Floats, Model, normalised
from poissontf._kernels.pool import Pool
from poissontf._solvers.poisson.iterate import Iterate, given_start
from poissontf._solvers.poisson.problem import Problem
from poissontf._solvers.poisson.row import MU

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-8)
BASELINES = ("PDN", "PDN by row", "PQN", "PQN by row")
METHODS = (*PUBLISHED, *BASELINES)
_ORDERED_AT = (1e-2, 1e-3)
_THRESHOLDS = (1e-5, 1e-4, 1e-3)
_MOST_STEPS = 50  # In one update of a mode, which reports a bit for each step.

Runs = Mapping[int, Mapping[str, Sequence[Trace]]]


def run(plan: Plan) -> None:
    runs: dict[int, dict[str, list[Trace]]] = {}
    for rank in plan.ranks:
        X, truth = plan.sized(STANDARD).draw(rank, seed=0)
        starts = [first_mode_start(X, truth, seed) for seed in range(plan.seeds)]
        runs[rank] = {m: [solve(X, start, m, plan.limit) for start in starts] for m in METHODS}
    _print_times(runs, plan)
    _print_work(runs)
    _print_zeros(runs)


def first_mode_start(X: ptf.SparseTensor, truth: Model, seed: int) -> Model:
    """The true model with a uniform random first factor, scaled to the data's total."""
    B = np.random.default_rng([seed, 1]).random(truth[1][0].shape)
    return _with_first(B * (X.values.sum() / B.sum()), truth)


def solve(X: ptf.SparseTensor, start: Model, method: str, limit: float) -> Trace:
    """On one thread. Sorting the nonzeros is not timed; making Π is."""
    subproblem = Subproblem(X, len(start[0]))
    if method in BASELINES:
        return _baseline(subproblem, start, method, limit)
    subproblem.select(0, start[1])
    with Pool(1) as pool:
        problem = Problem(X.coords, X.values, X.shape, pool)
        if method == "mu":
            return _multiply(given_start(problem, *start), subproblem, start, limit)
        # A row is solved from start to end in one go, so each tolerance takes a run of its own.
        points = []
        for tol in TOLERANCES:
            iterate = given_start(problem, *start)
            seconds, steps = _solve_rows(iterate, ROW_SOLVERS[method], tol, limit)
            points.append(_measure(subproblem, _first_block(expand(iterate)), seconds, steps))
            if points[-1].kkt > tol:
                break
        return Trace(points, _with_first(_first_block(expand(iterate)), start))


def _solve_rows(iterate: Iterate, solver: int, tol: float, limit: float) -> tuple[float, int]:
    """The seconds, and the steps of the slowest row."""
    measuring = iterate.problem.settings
    settings = measuring._replace(solver=solver, max_steps=_MOST_STEPS, tol=0.999 * tol)
    clock, steps = Clock(), 0
    while True:
        taken = iterate.update(0, settings).unconverged.bit_length()
        steps += taken
        if taken < _MOST_STEPS or clock.now() >= limit:
            return clock.now(), steps


def _multiply(iterate: Iterate, subproblem: Subproblem, start: Model, limit: float) -> Trace:
    clock, points, steps = Clock(), list[Point](), 0
    while True:
        more = min(5 + steps // 10, _MOST_STEPS)
        iterate.update(0, iterate.problem.settings._replace(solver=MU, max_steps=more))
        steps += more
        with clock.paused() as seconds:
            B = _first_block(expand(iterate))
            points.append(_measure(subproblem, B, seconds, steps)._replace(passes=steps))
        if points[-1].kkt <= TOLERANCES[-1] or seconds >= limit:
            return Trace(points, _with_first(B, start))


def _baseline(subproblem: Subproblem, start: Model, method: str, limit: float) -> Trace:
    clock, points = Clock(), list[Point]()
    subproblem.select(0, start[1])
    kind = Newton if method.startswith("PDN") else QuasiNewton
    solver = kind(subproblem, _first_block(start), by_row=method.endswith("by row"))
    while True:
        with clock.paused() as seconds:
            figures = subproblem.objective(solver.B), solver.violation(), count_zeros([solver.B])
            points.append(Point(seconds, len(points), *figures, subproblem.passes))
        if seconds >= limit or not solver.step(TOLERANCES[-1]):
            return Trace(points, _with_first(solver.B, start))


def _measure(subproblem: Subproblem, B: Floats, seconds: float, steps: int) -> Point:
    kkt = float(violations(B, subproblem.gradient(B, np.ones(len(B), bool))).max())
    return Point(seconds, steps, subproblem.objective(B), kkt, count_zeros([B]))


def _first_block(model: Model) -> Floats:
    return model[1][0] * model[0]


def _with_first(B: Floats, model: Model) -> Model:
    return normalised(np.ones(B.shape[1]), [B, *model[1][1:]])


def _print_times(runs: Runs, plan: Plan) -> None:
    tables.print_title(
        "The convex subproblem: time (Tables 4.2, 4.3)",
        "Seconds on one thread to each violation, and the objective there: means over the starts."
        f" A run is stopped after {plan.limit:g} s.",
    )

    def theirs(method: str, tol: float, rank: int) -> float | None:
        return plan.reported(reported.SUBPROBLEM_SECONDS.get((method, tol)), rank)

    titles = [title for tol in TOLERANCES for title in (f"To {tol:.0e}", "Paper")]
    print_header("Rank", "Method", *titles, "Worst KKT")
    for rank, methods in runs.items():
        for method, traces in methods.items():
            cells = []
            for tol in TOLERANCES:
                paper = tables.figure(theirs(method, tol, rank), "g")
                cells += [tables.time_to(traces, tol, decimals=2), paper]
            print_row([rank, method, *cells, tables.worst_violation(traces)])
    print_header("Rank", "Violation", "Our order", "The paper's")
    for rank, methods in runs.items():
        for tol in _ORDERED_AT:
            ours = tables.our_order({method: methods[method] for method in PUBLISHED}, tol)
            paper = tables.reported_order({m: theirs(m, tol, rank) for m in PUBLISHED})
            print_row([rank, f"{tol:.0e}", ours, paper])


def _print_work(runs: Runs) -> None:
    tables.print_title(
        "The convex subproblem: rows against whole blocks (Figure 4.1)",
        "Steps of the slowest row, and passes over the nonzeros, to each violation. Neither depends"
        " on the speed of the code. The library's row solvers do not count their passes.",
    )
    titles = [title for tol in TOLERANCES for title in (f"Steps to {tol:.0e}", "Passes")]
    print_header("Rank", "Method", *titles)
    for rank, methods in runs.items():
        for method, traces in methods.items():
            cells = []
            for tol in TOLERANCES:
                points = [trace.reaching(tol) for trace in traces]
                steps = tables.mean((point.iterations for point in points), ",.0f")
                passes = tables.mean((point.passes for point in points), ",.0f")
                mark = tables.bound(points, tol)
                cells += [mark + steps, passes if passes == tables.BLANK else mark + passes]
            print_row([rank, method, *cells])


def _print_zeros(runs: Runs) -> None:
    tables.print_title(
        "The convex subproblem: zeros against time (Figures 4.2, 4.3, 4.5, 4.6)",
        "Exact zeros in the first factor on reaching each violation (`>`: on being stopped short of"
        " it), and its entries below each threshold at the end. The optimum is unique.",
    )
    reached = [f"At {tol:.0e}" for tol in TOLERANCES]
    print_header("Rank", "Method", *reached, *(f"Below {small:.0e}" for small in _THRESHOLDS))
    for rank, methods in runs.items():
        for method, traces in methods.items():
            cells = []
            for tol in TOLERANCES:
                points = [trace.reaching(tol) for trace in traces]
                zeros = tables.mean((point.zeros for point in points), ",.0f")
                seconds = tables.mean((point.seconds for point in points), ".3g")
                cells.append(f"{zeros} ({tables.bound(points, tol)}{seconds} s)")
            for small in _THRESHOLDS:
                below = (int((trace.model[1][0] < small).sum()) for trace in traces)
                cells.append(tables.mean(below, ",.0f"))
            print_row([rank, method, *cells])
