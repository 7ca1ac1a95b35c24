"""All methods from the same starts, and the tables of time and of zeros that come of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import poissontf as ptf
from benchmarks.paper import fits, reported, tables
from benchmarks.paper.cases import Case
from benchmarks.paper.plan import Plan
from benchmarks.paper.traces import Point, Trace
from benchmarks.runs import TOL, print_header, print_row, uniform_start

_REPORTED_TOL = 1e-3
_TOLERANCES = (1e-2, _REPORTED_TOL, TOL)
_MOMENTS = (0.01, 0.03, 0.1, 0.3)  # Shares of the time limit.


class Race(NamedTuple):
    """For each method, a trace per seed."""

    name: str
    rank: int
    runs: dict[str, list[Trace]]


def race(
    name: str, tensors: Sequence[ptf.SparseTensor], rank: int, plan: Plan, with_zeros: bool = False
) -> Race:
    """`tensors` has one for each seed."""
    moments = [share * plan.limit for share in _MOMENTS] if with_zeros else []
    runs: dict[str, list[Trace]] = {method: [] for method in fits.METHODS}
    for seed, X in enumerate(tensors):
        start = uniform_start(X, rank, seed)
        for method, traces in runs.items():
            traces.append(fits.descend(X, start, method, plan, moments))
    return Race(name, rank, runs)


def draw(case: Case, rank: int, plan: Plan) -> list[ptf.SparseTensor]:
    return [case.draw(rank, seed)[0] for seed in range(plan.seeds)]


def time_cases(title: str, cases: Sequence[Case], plan: Plan) -> None:
    races = [
        race(case.name, draw(case, rank, plan), rank, plan)
        for case in map(plan.sized, cases)
        for rank in plan.ranks
    ]
    print_times(title, races, plan)


def print_times(title: str, races: Sequence[Race], plan: Plan) -> None:
    tables.print_title(
        title,
        "Seconds to each violation, and the objective there: means over the seeds. A run is"
        f" stopped after {plan.limit:g} s. Arrived: the runs that reached 1e-03.",
    )

    def theirs(name: str, method: str, rank: int) -> float | None:
        return plan.reported(reported.FIT_SECONDS.get((name, method)), rank)

    titles = [f"To {tol:.0e}" for tol in _TOLERANCES]
    print_header(
        "Case", "Rank", "Method", *titles, "Paper, to 1e-03", "Arrived", "Sweeps", "Worst KKT"
    )
    for name, rank, runs in races:
        for method, traces in runs.items():
            cells = [tables.time_to(traces, tol) for tol in _TOLERANCES]
            cells += [
                tables.figure(theirs(name, method, rank), ",g"),
                tables.arrivals(traces, _REPORTED_TOL),
                tables.mean((trace.end.iterations for trace in traces), ",.0f"),
                tables.worst_violation(traces),
            ]
            print_row([name, rank, method, *cells])
    print_header("Case", "Rank", "Our order, to 1e-02", "To 1e-03", "The paper's, to 1e-03")
    for name, rank, runs in races:
        ours = [tables.our_order(runs, tol) for tol in _TOLERANCES[:2]]
        paper = tables.reported_order({method: theirs(name, method, rank) for method in runs})
        print_row([name, rank, *ours, paper])


def print_zeros(title: str, races: Sequence[Race], plan: Plan) -> None:
    tables.print_title(
        title,
        "The share of all factors' entries that are exactly 0, after the last sweep that had ended"
        " by each time.",
    )
    moments = [share * plan.limit for share in _MOMENTS]
    titles = [f"{moment:.3g} s" for moment in moments]
    print_header("Rank", "Method", *titles, "End", "Seconds (objective)")
    for _, rank, runs in races:
        for method, traces in runs.items():
            entries = sum(factor.size for factor in traces[0].model[1])
            columns = [[trace.at(moment) for trace in traces] for moment in moments]
            columns.append([trace.end for trace in traces])
            cells = [tables.mean((_share(p, entries) for p in points), ".1%") for points in columns]
            print_row([rank, method, *cells, tables.time_to(traces, TOL)])


def _share(point: Point | None, entries: int) -> float | None:
    return None if point is None or point.zeros is None else point.zeros / entries
