"""Rough fits at several ranks that share their work: each is merged from the one above."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from poissontf._solvers.poisson.auto import AutoDescent, ColdStartDescent
from poissontf._solvers.poisson.components import merge_down, new_components
from poissontf._solvers.poisson.iterate import Iterate, random_start, smooth
from poissontf._solvers.poisson.problem import Model, Problem

_TOL = 1e-3
_FIRST_SWEEPS, _LATER_SWEEPS, _LEAST_SWEEPS = 30, 20, 4
_LEAST_GAIN = 2e-5  # Of a sweep, for each event.
_SMOOTHING = 0.01
_NEW_COMPONENTS = 3


def fit_rank_path(
    problem: Problem, ranks: Sequence[int], rng: np.random.Generator
) -> Iterator[Model]:
    """A model of each rank, from the highest down. The first fit has half as many again.

    With a fixed factor, its rank is the only one.
    """
    top = max(ranks)
    if problem.has_fixed_mode:
        iterate = random_start(problem, top, rng)
        yield _run(iterate, ColdStartDescent(iterate, _TOL), _FIRST_SWEEPS + _LATER_SWEEPS, 12)
        return
    iterate = random_start(problem, top + max(2, top // 2), rng)
    model = _run(iterate, ColdStartDescent(iterate, _TOL), _FIRST_SWEEPS, 12)
    model = _refit(problem, model.join(new_components(problem, model, _NEW_COMPONENTS, rng)))
    for rank in sorted(ranks, reverse=True):
        model = _refit(problem, merge_down(problem, model, rank))
        yield model


def _refit(problem: Problem, model: Model) -> Model:
    weights = np.maximum(model.weights, 1e-3 * problem.typical_total / model.weights.size)
    iterate = Iterate(problem, weights, smooth(problem, model.factors, _SMOOTHING))
    return _run(iterate, AutoDescent(iterate, _TOL, 1), _LATER_SWEEPS, _LEAST_SWEEPS)


def _run(iterate: Iterate, descent: AutoDescent | ColdStartDescent, most: int, least: int) -> Model:
    enough = _LEAST_GAIN * iterate.problem.typical_total * iterate.problem.unit
    last = np.inf
    for sweep in range(1, most + 1):
        objective, kkt = descent.sweep()
        if sweep >= least and (kkt <= _TOL or 0 <= last - objective < enough):
            break
        last = objective
    return iterate.model()
