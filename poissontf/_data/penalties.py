"""The arguments `smooth`, `prior` and `fixed`, as penalties for the Poisson solver."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from poissontf._arrays import Floats
from poissontf._checks import check_number, is_auto
from poissontf._data.cell_sets import CellSet
from poissontf._data.modes import find_mode
from poissontf._data.ordered import Order, find_order, time_modes
from poissontf._kernels import Exposure, as_shares
from poissontf._solvers.poisson import ColumnPenalty, Penalty, Roughness, SparsePenalty
from sparse_io import SparseTensor

_FAINT_PRIOR = 1e-9  # Of the smallest count. It keeps the tails of a smooth column from underflow.
_WIDEST = 1000  # Times the mode's length. Any column is flat long before, and rounding takes over.


@dataclass(frozen=True, eq=False)
class FactorPenalties:
    """What is asked of some modes' factors, by mode.

    The widths of the modes `to_choose` are yet to be chosen, and those of the modes `chosen` were.
    """

    widths: Mapping[int, float] = field(default_factory=dict)
    priors: Mapping[int, float] = field(default_factory=dict)
    fixed: Mapping[int, Floats] = field(default_factory=dict)
    to_choose: tuple[int, ...] = ()
    chosen: tuple[int, ...] = ()

    def with_width(self, mode: int, width: float) -> Self:
        """The same with one width chosen. 0 is no smoothing."""
        widths = {m: each for m, each in {**self.widths, mode: width}.items() if each}
        to_choose = tuple(other for other in self.to_choose if other != mode)
        return replace(self, widths=widths, to_choose=to_choose, chosen=(*self.chosen, mode))

    def recorded(self, names: tuple[str, ...]) -> dict[str, Any]:
        """The options as a model keeps them."""
        options = {
            "smooth": {names[mode]: width for mode, width in sorted(self.widths.items())},
            "smooth_chosen_for": [names[mode] for mode in sorted(self.chosen)],
            "prior": {names[mode]: events for mode, events in sorted(self.priors.items())},
            "fixed": [names[mode] for mode in sorted(self.fixed)],
        }
        return {name: value for name, value in options.items() if value}

    def for_solver(
        self, X: SparseTensor, unobserved: CellSet, exposure: Exposure
    ) -> dict[int, Penalty]:
        """The penalties on the factors of the means. Unobserved labels are passed over."""
        penalties: dict[int, Penalty] = {}
        for mode in sorted({*self.widths, *self.priors, *self.fixed}):
            rows = np.flatnonzero(~unobserved.slices[mode])
            amounts = exposure[mode] if exposure else None
            sizes = np.ones(rows.size) if amounts is None else amounts[rows] / amounts[rows].mean()
            prior = self.priors.get(mode, 0.0)
            if prior < 0:
                penalties[mode] = SparsePenalty(-prior)
                continue
            added = sizes * max(prior, _FAINT_PRIOR * X.values.min())
            roughness = fixed = None
            if mode in self.widths:
                positions, period, _ = order_of(X, mode)
                width = min(self.widths[mode], _WIDEST * X.shape[mode])
                roughness = Roughness.along(positions[rows], period, sizes, width)
            if mode in self.fixed:
                fixed = as_shares(self.fixed[mode][rows] * sizes[:, None])
            penalties[mode] = ColumnPenalty(rows, added, roughness, fixed)
        return penalties


def read_factor_penalties(
    X: SparseTensor, smooth: Any, prior: Any, fixed: Mapping[int, Floats], has_groups: bool
) -> FactorPenalties:
    """Check `smooth` and `prior`. One value is for all modes of times, or for all free modes."""
    if smooth is None or (isinstance(smooth, Real) and smooth == 0):
        smooth = "auto" if has_groups and smooth is None else {}
    elif not isinstance(smooth, Mapping) and not time_modes(X.labels, X._schema):
        raise ValueError(
            "smooth is for modes of times, and there is none with three labels. For another mode "
            f"with an order, name it, as in smooth={{{X.mode_names[-1]!r}: 2}}."
        )
    widths = _by_mode("smooth", smooth, X, time_modes(X.labels, X._schema), fixed)
    priors = _by_mode("prior", {} if prior is None else prior, X, range(len(X.shape)), fixed)
    to_choose = tuple(mode for mode, width in widths.items() if is_auto(width))
    for mode in widths:
        order_of(X, mode)
    priors = {mode: _check_prior(each) for mode, each in priors.items() if _check_prior(each)}
    widths = {m: check_number("smooth", each) for m, each in widths.items() if m not in to_choose}
    widths = {mode: width for mode, width in widths.items() if width}
    for mode in *widths, *to_choose:
        if priors.get(mode, 0.0) < 0:
            raise ValueError(
                f"A negative prior makes {X.mode_names[mode]!r} sparse, so it cannot be smoothed "
                "too. Give each option by mode."
            )
    return FactorPenalties(widths, priors, fixed, to_choose)


def penalties_on_record(
    options: Mapping[str, Any], names: Sequence[str], factors: Sequence[Floats]
) -> FactorPenalties:
    """Invert `FactorPenalties.recorded`, given the model's factors."""
    widths, priors = (
        {names.index(name): value for name, value in options.get(option, {}).items()}
        for option in ("smooth", "prior")
    )
    fixed = map(names.index, options.get("fixed", ()))
    return FactorPenalties(widths, priors, {mode: factors[mode] for mode in fixed})


def order_of(X: SparseTensor, mode: int) -> Order:
    """The order along which a mode is smoothed."""
    order = find_order(X.labels, X._schema, mode)
    if order is None:
        name = X.mode_names[mode]
        raise ValueError(
            f"smooth names {name!r}, whose labels are not two or more distinct times or numbers, "
            f"and so have no order. To shrink its loadings, give prior={{{name!r}: 0.1}}."
        )
    return order


def _by_mode(
    option: str,
    given: Any,
    X: SparseTensor,
    usual_modes: Iterable[int],
    fixed: Mapping[int, Floats],
) -> dict[int, Any]:
    if not isinstance(given, Mapping):
        return {mode: given for mode in usual_modes if mode not in fixed}
    by_mode = {find_mode(X.mode_names, name, option): value for name, value in given.items()}
    for mode in set(by_mode) & set(fixed):
        raise ValueError(f"{option} and fixed both name {X.mode_names[mode]!r}. Leave out one.")
    return by_mode


def _check_prior(events: object) -> float:
    if isinstance(events, bool) or not isinstance(events, Real) or not math.isfinite(events):
        raise ValueError(f"prior must be a number of events, such as 0.1; not {events!r}.")
    return float(events)
