"""How the events of each label of some column divide among a model's components.

A label's events are a mixture of the components, each a fixed distribution over the cells. Its
shares are the mixture's weights of highest likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._checks import check_level
from poissontf._components.intervals import Mixture, share_intervals
from poissontf._components.resampling import group_column
from poissontf._data import are_years, group_members
from poissontf._events import EventsByColumns, count_with_columns
from poissontf._forecast import FAINT_SMOOTHING, Smoother
from poissontf._kernels import Mask, Pool
from poissontf._state import ModelState
from poissontf._update import find_loadings
from sparse_io import InvalidDataError, ModeSpec, warn

PROFILE_COLUMNS = ("component", "events", "share", "low", "high")

# A little less than each cycle lasts, as clocks change and years differ.
_CYCLE_HOURS = {"hour_of_day": 23, "day_of_week": 167, "month_of_year": 364 * 24}
_LEAST_OBSERVED = 1e-6
_NEGLIGIBLE = 1e-12


def profile(
    state: ModelState, events: Any, by: str, level: float, group: Any, start: Any, end: Any
) -> pd.DataFrame:
    """See `PoissonModel.profile`."""
    level = check_level(level)
    counted = _count(state, events, by, group, start, end)
    labels = counted.labels[0]
    if len(counted.labels) > 1:
        counted.codes[:, 1] = group_members(counted.codes[:, 1], counted.labels[1])
    candidates = [mode for mode in range(len(state.shape)) if not _is_time(state, mode, labels)]
    if not candidates:
        raise InvalidDataError(
            "The model has only modes of times, which cannot tell the components apart within "
            f"{labels.name!r}. For the labels of a mode, use membership."
        )
    modes = [mode for mode in candidates if not _determines_column(state, counted, mode)]
    is_usable = _usable_cells(state, counted, modes or candidates)
    coords, codes = counted.coords[is_usable], counted.codes[is_usable]
    mixture = _mixture(state, coords, counted.values[is_usable], modes or candidates)
    with Pool() as pool:
        if modes:
            mixture = _given_observed(state, mixture, coords, modes, pool)
        else:
            mixture, cells = _as_attributed(state, mixture)
            codes = codes[cells]
        loadings = _solve(mixture, codes[:, 0], len(labels), pool)

    totals = np.bincount(codes[:, 0], mixture.counts, len(labels))[:, None]
    shares = loadings / np.where(totals > 0, loadings.sum(axis=1, keepdims=True), np.nan)
    groups = codes[:, 1] if len(counted.labels) > 1 else None
    in_events = mixture._replace(counts=mixture.counts / state.training.unit)
    low, high = share_intervals(in_events, codes[:, 0], groups, shares, level)

    figures = np.zeros((4, len(labels), state.weights.size))  # A weight of 0 leaves zeros.
    figures[:, :, state.weights > 0] = shares * totals, shares, low, high
    figures[:, totals[:, 0] == 0] = np.array([0, np.nan, np.nan, np.nan])[:, None, None]
    rows, components = np.indices(figures.shape[1:]).reshape(2, -1)
    columns = [labels.take(rows), state.components.take(components), *figures.reshape(4, -1)]
    name = f"{labels.name}_" if labels.name in PROFILE_COLUMNS else labels.name
    return pd.DataFrame(dict(zip([name, *PROFILE_COLUMNS], columns, strict=True)))


def _count(
    state: ModelState, events: Any, by: str, group: Any, start: Any, end: Any
) -> EventsByColumns:
    column = group_column(state, group)
    try:
        return count_with_columns(state, events, [by, column] if column else [by], start, end)
    except InvalidDataError as error:
        if group is not None or not column or repr(column) not in str(error):
            raise
        raise InvalidDataError(
            f"{error} The model's events came in groups by {column!r}. If these do not, give "
            "group=False."
        ) from None


def _is_time(state: ModelState, mode: int, by: pd.Index) -> bool:
    """Whether a mode is of times that a label's events may cover only in part."""
    labels, schema = state.labels[mode], state.training.schema
    spec = schema.modes[mode] if schema else ModeSpec(str(labels.name))
    if spec.cycle and spec.column == by.name:
        is_binned = isinstance(by, pd.DatetimeIndex) and len(by) > 1
        return not is_binned or by[1] - by[0] < pd.Timedelta(hours=_CYCLE_HOURS[spec.cycle])
    return isinstance(labels, pd.DatetimeIndex) or are_years(labels)


def _determines_column(state: ModelState, counted: EventsByColumns, mode: int) -> bool:
    """Whether each label of a mode has one of the column, as an employee has a department.

    A component's distribution over that mode then holds within no label of the column.
    """
    labels = state.labels[mode]
    if labels.name == counted.labels[0].name:
        return True
    is_known = counted.coords[:, mode] >= 0
    rows, codes = counted.coords[is_known, mode], counted.codes[is_known, 0]
    code_of = np.full(len(labels), -1)
    code_of[rows] = codes
    is_nested = (code_of[rows] == codes).all() and (codes != codes[:1]).any()
    # A few events may be nested by chance; those of most of the model's labels are not.
    totals = state.training.marginals[mode]
    return bool(is_nested and totals[code_of >= 0].sum() > totals.sum() / 2)


def _usable_cells(state: ModelState, counted: EventsByColumns, modes: Sequence[int]) -> Flags:
    """The observed cells with a label that had events in the model. Others suit all alike."""
    coords = np.where(counted.coords < 0, state.shape, counted.coords)
    is_observed = ~state.unobserved_cells().covers(coords)
    totals = state.training.marginals
    are_known = [np.append(totals[mode] > 0, False)[coords[:, mode]] for mode in modes]
    is_known = np.any(are_known, axis=0)
    names = " or ".join(repr(state.mode_names[mode]) for mode in modes)
    if not (is_known & is_observed).any():
        raise InvalidDataError(
            f"No observed event has a label of {names} that the model knows, so it cannot tell "
            "their components. Check their spelling, or add them with update."
        )
    if n_lost := counted.values[is_observed & ~is_known].sum():
        warn(f"Left out {n_lost:,.12g} events, as the model lacks their label of {names}.")
    is_usable: Flags = is_known & is_observed
    for mode, has_label in zip(modes, are_known, strict=True):
        if n_unknown := counted.values[is_usable & ~has_label].sum():
            warn(
                f"The model lacks the label of {state.mode_names[mode]!r} of {n_unknown:,.12g} "
                "events. They went by their other labels."
            )
    return is_usable


def _mixture(state: ModelState, coords: Ints, counts: Floats, modes: Sequence[int]) -> Mixture:
    """The used components on some modes. An unknown label takes the row that `_padded` adds."""
    weights, means = state.means()
    is_used, training = state.weights > 0, state.training
    smoother = Smoother(weights, training.unit, strength=FAINT_SMOOTHING)
    factors = [smoother.smooth(means[m], training.marginals[m])[:, is_used] for m in modes]
    positions = np.where(coords < 0, state.shape, coords)[:, modes]
    return Mixture(list(map(_padded, factors)), positions, counts)


def _given_observed(
    state: ModelState, mixture: Mixture, coords: Ints, modes: Sequence[int], pool: Pool
) -> Mixture:
    """Only observed cells have events, so divide each component by its share in those.

    That share may depend on the label in a mode that the mixture leaves out.
    """
    unobserved = state.unobserved_cells()
    if not unobserved.terms:
        return mixture
    mask, (_, means) = unobserved.mask(), state.means()
    observed, rows = mask.observed_shares(means, pool)[None], np.zeros(len(coords), np.int64)
    if others := [mode for block in unobserved.terms for mode in block.modes if mode not in modes]:
        observed = np.vstack([observed, mask.observed_shares_by_row(means, others[0], pool)])
        rows = coords[:, others[0]] + 1
    factor = _padded(1 / np.maximum(observed[:, state.weights > 0], _LEAST_OBSERVED))
    return Mixture([*mixture.factors, factor], np.c_[mixture.coords, rows], mixture.counts)


def _as_attributed(state: ModelState, mixture: Mixture) -> tuple[Mixture, Ints]:
    """Split each cell among the components as the model does; also return each part's cell.

    That is all there is to know if every mode determines the column.
    """
    weights = state.means()[0][state.weights > 0]
    parts = mixture.chances(np.arange(mixture.counts.size)) * weights
    parts /= parts.sum(axis=1, keepdims=True)
    cells, components = np.nonzero(parts > _NEGLIGIBLE)
    apart = _padded(np.eye(weights.size) + _NEGLIGIBLE)
    counts = mixture.counts[cells] * parts[cells, components]
    return Mixture([apart], components[:, None], counts), cells


def _padded(factor: Floats) -> Floats:
    """Add a row that is alike in all columns and then, for the solver, one that sums them to 1."""
    extended = np.vstack([factor, np.full(factor.shape[1], factor.mean())])
    scaled = extended / (2 * extended.sum(axis=0).max())
    return np.vstack([scaled, 1 - scaled.sum(axis=0)])


def _solve(mixture: Mixture, codes: Ints, n_labels: int, pool: Pool) -> Floats:
    rank = mixture.factors[0].shape[1]
    factors = [np.zeros((n_labels, rank)), *mixture.factors]
    coords, mask = np.column_stack([codes, mixture.coords]), Mask(list(map(len, factors)), [])
    return find_loadings(coords, mixture.counts, np.ones(rank), factors, 0, mask, pool)
