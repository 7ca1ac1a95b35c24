"""The search for a good start of a Poisson Tucker fit, in short descents."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from poissontf._kernels import OutOfTimeError
from poissontf._solvers.common import Driver, FitInfo
from poissontf._solvers.poisson import Problem
from poissontf._solvers.tucker.count_start import resized, smoothed
from poissontf._solvers.tucker.counts import CountDescent
from poissontf._solvers.tucker.layout import Layout, Tucker

_SMOOTHING, _WARM_UP, _SWEEPS = 0.02, 4, 15
_TIME = 0.8  # Of `max_time`. The rest is for the last descent.


def searched(
    problem: Problem,
    first: CountDescent,
    rivals: Sequence[Tucker],
    rounds: int,
    driver: Driver,
    rng: np.random.Generator,
) -> Tucker:
    """A model that is at least as good as `first`.

    In a round each mode in turn gets half as many components again, which settle and are merged
    back. So a component can leave a place where it is spare for one where it is needed.
    """
    options, best, lowest = driver.options, first.model(), first.settle().objective

    def settled(model: Tucker, smoothing: float, sweeps: int) -> CountDescent:
        own = CountDescent(problem, smoothed(problem, model, smoothing), options.tol, _WARM_UP)
        for _ in range(sweeps):
            own.sweep()
        return own

    def offer(own: CountDescent, stage: str) -> None:
        nonlocal best, lowest
        if (figures := own.settle()).objective < lowest:
            best, lowest = own.model(), figures.objective
        if options.progress:
            info = FitInfo(options.method, False, None, 0, lowest, figures.kkt, driver.seconds())
            options.progress(stage, info)

    early = dataclasses.replace(options, max_time=_TIME * (options.max_time or math.inf))
    with suppress(OutOfTimeError), Driver(early, problem.pool).time_limit():
        for rival in rivals:
            offer(settled(rival, _SMOOTHING, 2 * _SWEEPS), "start")
        for number in range(rounds):
            for mode in Layout(best[1]).modes:
                if (rank := best[0].shape[mode]) > 1:
                    wide = resized(best, mode, rank + max(2, rank // 2), rng)
                    narrow = resized(settled(wide, _SMOOTHING, _SWEEPS).model(), mode, rank, rng)
                    offer(settled(narrow, _SMOOTHING / 5, _SWEEPS), f"search {number + 1}/{rounds}")
    return best
