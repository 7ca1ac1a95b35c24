"""How well a CP model's components are determined. Models are also `(weights, factors)` pairs."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from poissontf._arrays import Floats
from poissontf._checks import check_number
from poissontf._data import check_values, read_values
from poissontf._exchange import cp_arrays
from poissontf._kernels import Array, Pool, balanced, normalised
from poissontf._selection import pair_components
from poissontf._solvers.common import split
from poissontf._solvers.cp import Gramian

__all__ = ["angular_error", "angular_error_bound", "core_consistency", "sir"]

_MOST_UNKNOWNS, _MOST_CORE_CELLS = 8000, 10**7


def angular_error(truth: Any, model: Any) -> float:
    """The mean squared angle between true and fitted columns, in decibels of radians squared.

    Components are paired as in `match_score`, and labels go by position. -20 dB is 5.7°, and
    -40 dB 0.57°.
    """
    return _decibels(np.mean(_angles(truth, model) ** 2))


def sir(truth: Any, model: Any) -> float:
    """The mean signal-to-interference ratio of paired columns of length 1, in decibels."""
    return -float(np.mean([_decibels(4 * np.sin(a / 2) ** 2) for a in _angles(truth, model).flat]))


def angular_error_bound(model: Any, variance: float) -> float:
    """The Cramér-Rao bound on `angular_error`, under white Gaussian noise of this variance.

    It is infinite if the components are not unique, as those of a matrix are not. A model may have
    up to 8,000 loadings.
    """
    variance = check_number("variance", variance, zero=False)
    weights, factors = cp_arrays(model, "model", True)
    unknowns = sum(factor.size for factor in factors)
    if unknowns > _MOST_UNKNOWNS:
        raise ValueError(
            f"The bound inverts a matrix with a row for each of the model's {unknowns:,} "
            f"loadings, and the limit is {_MOST_UNKNOWNS:,}."
        )
    factors = balanced(weights, factors)
    values, vectors = np.linalg.eigh(Gramian(factors).matrix())
    scalings = (len(factors) - 1) * len(weights)  # These change no angle, nor the model.
    if values[scalings] <= 1e-14 * values[-1]:
        return np.inf
    # A square root of the information matrix's pseudo-inverse, by label and component.
    roots = vectors[:, scalings:] / np.sqrt(values[scalings:])
    roots = roots.reshape(-1, len(weights), unknowns - scalings)
    bounds = []
    for factor, root in zip(factors, split(roots, list(map(len, factors))), strict=True):
        squares = np.sum(np.abs(factor) ** 2, axis=0)
        in_all_directions = np.sum(np.abs(root) ** 2, axis=(0, 2))
        overlaps = np.einsum("ir,irk->rk", factor.conj(), root)
        along_column = np.sum(np.abs(overlaps) ** 2, axis=1) / squares  # This changes no angle.
        bounds.append((in_all_directions - along_column) / squares)
    return _decibels(variance * np.mean(bounds))


def core_consistency(T: Any, model: Any) -> float:
    """Bro and Kiers's measure, in per cent: near 100 if the rank is not too high.

    It compares the best Tucker core for the model's factors with the diagonal one that CP assumes.
    Collinear factors lower it too.
    """
    measured = read_values(T, None, None, {}, zeros_are_free=True)
    check_values(measured, None, "")
    weights, factors = cp_arrays(model, "model", True)
    data = measured.data
    shape = tuple(map(len, factors))
    rank = len(weights)
    if data.shape != shape or data.is_weighted:
        raise ValueError(f"The data must have the model's shape {shape}, and no missing cells.")
    if rank ** len(shape) > _MOST_CORE_CELLS:
        raise ValueError(
            f"The core has {rank ** len(shape):,} cells; the limit is {_MOST_CORE_CELLS:,}."
        )
    factors = balanced(weights, factors)
    duals = [np.linalg.pinv(factor).T for factor in factors]
    # These are identities, unless a mode is shorter than the rank and leaves the core partly open.
    projectors = [dual.T @ factor for dual, factor in zip(duals, factors, strict=True)]
    error = 0.0
    with Pool() as pool:
        tensor = data.contiguous().tensor(pool, 1.0)
        for rest in itertools.product(range(rank), repeat=len(shape) - 2):
            columns = [dual[:, [r] * rank] for dual, r in zip(duals[2:], rest, strict=True)]
            core = duals[0].T @ tensor.mttkrp([*duals[:2], *columns], 0)
            scales = np.prod(
                [matrix[r] for matrix, r in zip(projectors[2:], rest, strict=True)], axis=0
            )
            core -= (projectors[0] * scales) @ projectors[1].T
            error += float(np.vdot(core, core).real)
    return 100 * (1 - error / rank)


def _decibels(power: Any) -> float:
    return float(10 * np.log10(max(power, 1e-32)))


def _angles(truth: Any, model: Any) -> Floats:
    """Return the angle between each true column and its partner, with a row for each mode."""
    _, first = normalised(cp_arrays(truth, "truth", True)[1])
    _, second = normalised(cp_arrays(model, "model", True)[1])
    shapes = [tuple(map(len, factors)) for factors in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The models have the shapes {shapes[0]} and {shapes[1]}, which differ.")
    if second[0].shape[1] < first[0].shape[1]:
        raise ValueError("model has fewer components than truth, so some have no partner.")
    pairs = pair_components(first, second)

    def between(a: Array, b: Array) -> Array:
        """By the sine too, as the cosine alone resolves nothing below -160 dB."""
        cosines = np.sum(a.conj() * b, axis=0)
        angles: Array = np.arctan2(np.linalg.norm(b - a * cosines, axis=0), np.abs(cosines))
        return angles

    return np.array(
        [between(a[:, pairs.first], b[:, pairs.second]) for a, b in zip(first, second, strict=True)]
    )
