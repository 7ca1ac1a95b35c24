"""How often the bootstrap's intervals hold planted loadings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import poissontf as ptf
from benchmarks.components.papers import MODES, planted_papers
from benchmarks.truth import Floats

_TINY = 0.5  # Of an even share.


class Case(NamedTuple):
    """Events, how to fit them, and the true factors on all of their labels."""

    name: str
    events: Any
    rank: int
    options: dict[str, Any]
    truth: list[Floats]


def cases(rng: np.random.Generator) -> Iterator[Case]:
    """A tensor of independent counts, and papers with and without their groups."""
    factors = [rng.dirichlet(np.full(size, 0.5), 5).T for size in (30, 40, 50)]
    counts = rng.poisson(10_000 * np.einsum("ir,jr,kr->ijk", *factors))
    yield Case("independent counts", counts, 5, {}, factors)
    papers = planted_papers(rng, 1500, 90)
    truth = papers.on_labels(ptf.fit(papers.events, 1, modes=MODES))
    fits: dict[str, dict[str, Any]] = {
        "papers, by group": {"group": "paper"},
        "papers, by group, not smoothed": {"group": "paper", "smooth": False},
        "papers, as single events": {},
    }
    for name, options in fits.items():
        yield Case(name, papers.events, 3, {"modes": MODES, **options}, truth)


def covered_share(model: ptf.PoissonModel, found: ptf.Bootstrap, truth: Sequence[Floats]) -> float:
    """The share of the true loadings that lie in their intervals, of those that are not tiny."""
    overlaps = sum(np.sqrt(a).T @ np.sqrt(b) for a, b in zip(model.factors, truth, strict=True))
    _, order = linear_sum_assignment(np.asarray(overlaps), maximize=True)
    are_covered = []
    for mode, factor in enumerate(truth):
        table, shares = found.loadings(mode), factor[:, order].T.ravel()
        is_inside = (table["low"] <= shares) & (shares <= table["high"])
        are_covered += is_inside[shares > _TINY / len(factor)].tolist()
    return float(np.mean(are_covered))
