"""Whether `planted` draws the paper's tensors: Tables 4.1, B.1, B.8, B.9, B.12 and B.14."""

from __future__ import annotations

import math
from statistics import fmean, stdev

import numpy as np

from benchmarks.paper import reported
from benchmarks.paper.cases import COLLINEAR, MATRIX, SPARSER, STANDARD
from benchmarks.paper.plan import Plan
from benchmarks.paper.tables import figure, print_title
from benchmarks.runs import print_header, print_row
from benchmarks.truth import Floats


def run(plan: Plan) -> None:
    seeds = max(plan.seeds, 2)
    print_title(
        "Densities (Tables 4.1, B.1, B.8, B.9, B.12, B.14)",
        f"Means over {seeds} tensors, ± their standard error. Cosine: of two columns of a factor.",
    )
    print_header("Case", "Rank", "Nonzeros", "Paper", "Density", "Paper", "Cosine", "Paper")
    for case in (STANDARD, *SPARSER, MATRIX, *COLLINEAR):
        theirs, cells = reported.NONZEROS[case.name], math.prod(case.shape)
        for rank in list(theirs)[: 1 if plan.quick else None]:
            nonzeros, cosines = [], list[float]()
            for seed in range(seeds):
                X, (_, factors) = case.draw(rank, seed)
                nonzeros.append(X.nnz)
                cosines += map(_mean_cosine, factors)
            ours = f"{fmean(nonzeros):,.0f} ± {stdev(nonzeros) / math.sqrt(seeds):,.0f}"
            densities = [f"{count / cells:.2%}" for count in (fmean(nonzeros), theirs[rank])]
            cosine = figure(reported.COSINES.get(case.name, {}).get(rank), ".3f")
            counts = [ours, f"{theirs[rank]:,.0f}"]
            print_row([case.name, rank, *counts, *densities, f"{fmean(cosines):.3f}", cosine])


def _mean_cosine(factor: Floats) -> float:
    unit = factor / np.linalg.norm(factor, axis=0)
    return float((unit.T @ unit)[np.triu_indices(factor.shape[1], 1)].mean())
