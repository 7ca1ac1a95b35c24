"""Rough fits at several ranks that share their work: each is merged from the one above."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from poissontf._solvers.poisson.auto import AutoDescent, ColdDescent
from poissontf._solvers.poisson.births import newborns
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.merging import merge_down
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.start import random_start, smooth

_TOL = 1e-3
_FIRST_SWEEPS, _LATER_SWEEPS, _LEAST_SWEEPS = 30, 20, 4
_SETTLED = 2e-5  # The gain of a sweep, for each event.
_SMOOTHING, _BORN = 0.01, 3


def descend_ranks(
    problem: Problem, ranks: Sequence[int], rng: np.random.Generator
) -> Iterator[Model]:
    """A model of each rank, from the highest down. The first fit has half as many again."""
    top = max(ranks)
    iterate = random_start(problem, top + max(2, top // 2), rng)
    model = _run(iterate, ColdDescent(iterate, _TOL), _FIRST_SWEEPS, 12)
    model = _refit(problem, model.join(newborns(problem, model, _BORN, rng)))
    for rank in sorted(ranks, reverse=True):
        yield (model := _refit(problem, merge_down(problem, model, rank)))


def _refit(problem: Problem, model: Model) -> Model:
    weights = np.maximum(model.weights, 1e-3 * problem.usual_total / model.weights.size)
    iterate = Iterate(problem, weights, smooth(problem, model.factors, _SMOOTHING))
    return _run(iterate, AutoDescent(iterate, _TOL, 1), _LATER_SWEEPS, _LEAST_SWEEPS)


def _run(iterate: Iterate, descent: AutoDescent | ColdDescent, most: int, least: int) -> Model:
    enough, last = _SETTLED * iterate.problem.usual_total * iterate.problem.unit, np.inf
    for sweep in range(1, most + 1):
        objective, kkt = descent.sweep()
        if sweep >= least and (kkt <= _TOL or 0 <= last - objective < enough):
            break
        last = objective
    return iterate.model()
