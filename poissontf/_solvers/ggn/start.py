"""First points: random, given, or repaired."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, balanced
from poissontf._solvers.common import split
from poissontf._solvers.ggn.losses import Correntropy, Rician
from poissontf._solvers.ggn.problem import Problem


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Array:
    """Random loadings, in proportion to their slices' means, for a model of the data's size."""
    size, order = problem.mean, len(problem.shape)
    profile = problem.outline / size ** (1 / order)
    if isinstance(problem.loss, Correntropy):  # Means are what outliers spoil.
        profile, size = np.sign(profile), min(size, 1.0)
    if problem.nonnegative or problem.data.sample().min() >= 0:
        point = rng.uniform(0.1, 1.9, (len(profile), rank)) * (size / rank) ** (1 / order)
    else:
        point = rng.standard_normal((len(profile), rank)) * (size / math.sqrt(rank)) ** (1 / order)
    return np.vstack(balanced(1.0, split(point * profile, problem.shape)))


def given_start(problem: Problem, weights: Array, factors: Sequence[Array]) -> Array:
    """The caller's model in the solver's units. A component that is 0 is given a small size."""
    point: Array = np.vstack(balanced(weights * problem.scale, factors)) * problem.is_seen
    lengths = [np.linalg.norm(factor, axis=0) for factor in split(point, problem.shape)]
    if (is_dead := (np.min(lengths, axis=0) == 0) | (weights == 0)).any():
        small = 0.01 ** (1 / len(factors))
        point[:, is_dead] = small * random_start(problem, len(weights), _fixed())[:, is_dead]
    # The Rician loss is flat at a model of 0, whatever the data.
    return lifted(problem, point, 0.01) if isinstance(problem.loss, Rician) else point


def lifted(problem: Problem, point: Array, share: float) -> Array:
    """The point with no loading below `share` of what a typical one would be for its label."""
    typical = random_start(problem, point.shape[1], _fixed()).mean(axis=1, keepdims=True)
    return np.vstack(balanced(1.0, split(np.maximum(point, share * typical), problem.shape)))


def _fixed() -> np.random.Generator:
    return np.random.default_rng(0)
