"""Section 4.2.3: exact zeros in the factors of an author × venue × year tensor.

The paper's extract is 7,108 authors × 1,103 conferences × 10 years. Ours has many more authors and
only six venues, so its venue factor cannot be as sparse.
"""

from __future__ import annotations

from benchmarks.paper import races, reported, tables
from benchmarks.paper.plan import Plan
from benchmarks.runs import TOL, print_header, print_row
from benchmarks.tensors import load


def run(plan: Plan) -> None:
    name = "small" if plan.quick else "venues"
    X = load(name, plan.data)[0]
    results = [races.race(name, [X] * plan.seeds, r, plan, with_zeros=True) for r in plan.ranks]
    tables.print_title(
        "DBLP: exact zeros in each factor (sections 1.2, 4.2.3)",
        f"Ours is {name}: {' × '.join(f'{size:,}' for size in X.shape)} with {X.nnz:,} nonzeros."
        " The paper's is another extract: 7,108 × 1,103 × 10 with 112,730.",
    )
    titles = [title for mode in reported.DBLP_ZEROS for title in (mode.capitalize(), "Paper")]
    print_header("Rank", "Method", *titles, "Seconds (objective)", "Worst KKT")
    for _, rank, runs in results:
        for method, traces in runs.items():
            cells = []
            for mode, by_rank in enumerate(reported.DBLP_ZEROS.values()):
                shares = (float((trace.model[1][mode] == 0.0).mean()) for trace in traces)
                theirs = plan.reported(by_rank if method in ("pdnr", "pqnr") else None, rank)
                cells += [tables.mean(shares, ".1%"), tables.figure(theirs, ".1%")]
            ending = tables.time_to(traces, TOL), tables.worst_violation(traces)
            print_row([rank, method, *cells, *ending])
    races.print_zeros("DBLP: zeros against time (Figure 4.9)", results, plan)
