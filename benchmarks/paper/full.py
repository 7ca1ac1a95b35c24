"""Section 4.2.2 and Appendix B.2: the whole factorization of the paper's main problem.

Each seed draws a tensor and a uniform random start, which `auto` (one descent), `pdnr`, `pqnr` and
`mu` share. One run towards a violation of 1e-4 gives the times, the zeros and the match score. A
looser tolerance counts as reached in the first sweep whose estimate meets it. The scores also have
`default`: `fit` with its own start and its search, which no limit stops.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import fmean

import poissontf as ptf
from benchmarks.paper import fits, races, reported, tables
from benchmarks.paper.cases import STANDARD, Case
from benchmarks.paper.plan import Plan
from benchmarks.paper.traces import Trace
from benchmarks.runs import TOL, print_header, print_row

_MODELS = 10  # A fit is scored against its own true model and the others among this many.


def run(plan: Plan) -> None:
    """One set of runs gives the times, the zeros and the scores."""
    case = plan.sized(STANDARD)
    results = [
        races.race(case.name, races.draw(case, rank, plan), rank, plan, with_zeros=True)
        for rank in plan.ranks
    ]
    races.print_times("The full problem: time (Tables 4.6, B.3, B.4)", results, plan)
    races.print_zeros("The full problem: zeros against time (Figure 4.8)", results, plan)
    _print_from_random(case, results, plan)
    _print_from_truth(case, plan)


def _print_from_random(case: Case, results: Sequence[races.Race], plan: Plan) -> None:
    tables.print_title(
        "Match scores from random starts (Table B.5)",
        "True model: the worst score. Others: the mean of each fit's best score against the models"
        " of the other seeds. `default` is `fit` with its own start, its search and no limit.",
    )
    print_header("Rank", "Method", "True model", "Paper", "Others", "Paper", "Seconds (objective)")
    for _, rank, runs in results:
        default = [
            fits.fit(X, rank, seed=seed, threads=plan.threads)
            for seed, X in enumerate(races.draw(case, rank, plan))
        ]
        default = [Trace([trace.end], trace.model) for trace in default]  # The search counts too.
        truths = [case.truth(rank, seed) for seed in range(max(_MODELS, plan.seeds))]
        for method, traces in {"default": default, **runs}.items():
            scores = [[ptf.match_score(trace.model, true) for true in truths] for trace in traces]
            own = [row.pop(seed) for seed, row in enumerate(scores)]
            worst = plan.reported(reported.WORST_SCORES.get(method), rank)
            others = None if worst is None else reported.OTHER_SCORES[rank]
            cells = [min(own), worst, fmean(map(max, scores)), others]
            figures = [tables.figure(cell, ".3f") for cell in cells]
            print_row([rank, method, *figures, tables.time_to(traces, TOL)])


def _print_from_truth(case: Case, plan: Plan) -> None:
    tables.print_title(
        "Match scores from the true model (Table B.6)",
        "What the noise in the counts leaves of the true model.",
    )
    print_header("Rank", "Method", "Best", "Paper", "Worst", "Paper", "Seconds (objective)")
    for rank in plan.ranks:
        problems = [case.draw(rank, seed) for seed in range(plan.seeds)]
        for method in "auto", "pdnr":
            traces = [fits.descend(X, true, method, plan) for X, true in problems]
            pairs = zip(traces, problems, strict=True)
            scores = [ptf.match_score(trace.model, true) for trace, (_, true) in pairs]
            best, worst = (
                plan.reported(by_rank if method == "pdnr" else None, rank)
                for by_rank in (reported.BEST_FROM_TRUTH, reported.WORST_FROM_TRUTH)
            )
            cells = [tables.figure(cell, ".3f") for cell in (max(scores), best, min(scores), worst)]
            print_row([rank, method, *cells, tables.time_to(traces, TOL)])
