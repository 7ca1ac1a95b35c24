"""Section 4.2.1: PDN against PDN-R on the whole factorization, sweep for sweep.

From a random start it counts failed line searches. From a violation of 0.1 it times equal numbers
of sweeps, where the paper times whole descents and finds that their sweeps differ by a few percent.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import poissontf as ptf
from benchmarks import truth
from benchmarks.paper import fits, reported, tables
from benchmarks.paper.baselines import FIRST_DAMPING, Newton
from benchmarks.paper.cases import STANDARD
from benchmarks.paper.plan import Plan
from benchmarks.paper.subproblem import Subproblem
from benchmarks.paper.traces import Clock, Point
from benchmarks.runs import TOL, print_header, print_row, uniform_start
from benchmarks.truth import Model

_SWEEPS = 20
_INNER_STEPS = 15
_NEAR = 0.1  # The violation from which Table 4.5 starts.
_NEAR_DAMPING = 1e-2


class Alternation(NamedTuple):
    end: Point
    searches: int
    failures: int


def alternate(
    X: ptf.SparseTensor, start: Model, by_row: bool, damping: float, sweeps: int, limit: float
) -> Alternation:
    """Algorithm 1 with PDN, until the sweeps or the time are used up or no mode moves."""
    clock, subproblem = Clock(), Subproblem(X, len(start[0]))
    weights, factors = start[0], list(start[1])
    done = searches = failures = 0
    while done < sweeps:
        before = searches
        for mode in range(len(factors)):
            subproblem.select(mode, factors)
            solver = Newton(subproblem, factors[mode] * weights, by_row, damping)
            for _ in range(_INNER_STEPS):
                if not solver.step(TOL):
                    break
            searches, failures = searches + solver.searches, failures + solver.failures
            weights = solver.B.sum(axis=0)
            # A component without weight keeps its column, through which it may come back.
            factors[mode] = np.divide(solver.B, weights, factors[mode].copy(), where=weights > 0)
        done += 1
        if searches == before or clock.now() >= limit:
            break
    seconds = clock.now()
    figures = truth.objective(X, weights, factors), truth.kkt(X, weights, factors)
    return Alternation(Point(seconds, done, *figures, passes=subproblem.passes), searches, failures)


def run(plan: Plan) -> None:
    tables.print_title(
        "Rows against whole blocks, far from a solution (Table 4.4)",
        f"Failed line searches in {_SWEEPS} sweeps of up to {_INNER_STEPS} steps, or in"
        f" {plan.limit:g} s of one thread. `>`: stopped early. The paper's are of at most 900.",
    )
    titles = ["Failures", "Paper", "Searches", "Sweeps", "Seconds", "Objective"]
    print_header("Rank", "Seed", "Method", "First damping", *titles)
    for rank in plan.ranks:
        for seed in range(plan.seeds):
            _print_far(rank, seed, plan)
    tables.print_title(
        "Rows against whole blocks, near a solution (Table 4.5)",
        f"From a violation of {_NEAR}, each method takes as many sweeps as PDN does in"
        f" {plan.limit:g} s of one thread, {_SWEEPS} at most. Speed-up: PDN's time over its own.",
    )
    titles = ["Sweeps", "Passes", "Seconds", "Objective", "KKT", "Speed-up", "Paper"]
    print_header("Rank", "Seed", "Method", *titles)
    for rank in plan.ranks:
        for seed in range(plan.seeds):
            _print_near(rank, seed, plan)


def _print_far(rank: int, seed: int, plan: Plan) -> None:
    X = plan.sized(STANDARD).draw(rank, seed)[0]
    start = uniform_start(X, rank, seed)
    ways = [("PDN", damping, by_rank) for damping, by_rank in reported.FAILURES.items()]
    for name, damping, theirs in [*ways, ("PDN by row", FIRST_DAMPING, {rank: 0.0})]:
        end, searches, failures = alternate(X, start, name != "PDN", damping, _SWEEPS, plan.limit)
        mark = "> " if end.iterations < _SWEEPS and end.kkt > TOL else ""
        counts = [f"{mark}{failures:,}", tables.figure(plan.reported(theirs, rank), "g")]
        spent = [f"{searches:,}", end.iterations, f"{end.seconds:.3g}", f"{end.objective:,.0f}"]
        print_row([rank, seed, name, f"{damping:.0e}", *counts, *spent])


def _print_near(rank: int, seed: int, plan: Plan) -> None:
    X = plan.sized(STANDARD).draw(rank, seed)[0]
    start = fits.fit(X, rank, tol=_NEAR, search=0, seed=seed, threads=plan.threads).model
    block = alternate(X, start, False, _NEAR_DAMPING, _SWEEPS, plan.limit).end
    rows = alternate(X, start, True, FIRST_DAMPING, block.iterations, np.inf).end
    alone = replace(plan, threads=1, limit=np.inf)
    ours = fits.published(X, start, "pdnr", alone, max_sweeps=block.iterations).end
    for name, end in ("PDN", block), ("PDN by row", rows), ("pdnr", ours):
        theirs = None if plan.quick or end is block else reported.ROW_SPEEDUP
        work = [end.iterations, tables.figure(end.passes, ",.0f"), f"{end.seconds:.3g}"]
        ratios = [f"{block.seconds / end.seconds:.1f}", tables.figure(theirs, "g")]
        print_row([rank, seed, name, *work, f"{end.objective:,.2f}", f"{end.kkt:.1e}", *ratios])
