"""`update`: a model with further events added."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats
from poissontf._checks import check_flag, check_number
from poissontf._data import (
    CellSet,
    add_combinations,
    cell_name,
    label_modes,
    phase_totals,
)
from poissontf._events import NewEvents, count_new_events
from poissontf._forecast import (
    Predictor,
    SmoothedModel,
    estimate_dispersion,
    read_bin_sizes,
    refuse_without_times,
)
from poissontf._kernels import (
    Pool,
    as_shares,
    attribute,
    exposed,
    model_values,
    unexposed,
)
from poissontf._solvers.common import UPDATED, FitInfo, StopReason
from poissontf._state import ModelState, Training
from poissontf._update import em
from poissontf._update.layout import Layout
from poissontf._update.patterns import find_pattern, with_background
from poissontf._update.time_record import with_time_recorded
from poissontf._warnings import PatternWarning
from poissontf._wrong_dates import DateCheck
from sparse_io import InvalidDataError, warn

_SEED_SHARE = 1e-9  # Multiplicative steps cannot raise a loading from exactly 0.


def update(
    state: ModelState,
    events: Any,
    forget: float,
    start: Any,
    end: Any,
    late: bool,
    exposure: Any,
    closed: Any,
    *,
    is_increase: bool = False,
) -> ModelState:
    """See `PoissonModel.update`. With `is_increase`, distinct values are known to be new ones."""
    keep = 1 - check_number("forget", forget)
    if keep <= 0:
        raise ValueError(f"forget must be a share below 1, not {forget!r}.")
    late = bool(check_flag("late", late))
    new = count_new_events(state, events, start, end)
    if new.time_axis is not None:
        DateCheck(state, new, new.time_axis).check_update()
    if not is_increase:
        _check_distinct_can_be_added(state, new)
    return with_events(state, new, keep, late, exposure, closed)


def with_events(
    state: ModelState, new: NewEvents, keep: float, late: bool, exposure: Any, closed: Any
) -> ModelState:
    """Add counted and checked events. The old ones `keep` a share of their weight."""
    started = perf_counter()
    smoothed = SmoothedModel(state, new)
    _check_something_is_added(new, smoothed)

    layout = Layout(state, new, late)
    coords, values = layout.coords_by_mode(smoothed.coords), smoothed.values
    totals = [
        np.bincount(rows, values, len(index))
        for rows, index in zip(coords.T, layout.labels, strict=True)
    ]
    if new.time_axis is None:
        refuse_without_times(late=late, exposure=exposure, closed=closed)
        training = replace(state.training, batches=_batches_with(new, totals, state.training))
    else:
        sizes = read_bin_sizes(state, Predictor.of(state).timeline, new.starts, exposure, closed)
        training = with_time_recorded(layout.state, new, layout, sizes, (smoothed.coords, values))

    with Pool(1) as pool:
        attributed, dispersion = _first_attribution(state, new, smoothed, pool)
        state = layout.state
        old, penalties = _remembered_events(state, keep, pool)
        mask = training.unobserved.cells(layout.labels).mask()
        updated = em.add_events(
            layout.padded(old),
            layout.events_by_mode(attributed),
            coords,
            values,
            mask,
            penalties,
            pool,
        )
    weights, factors, training = _with_time_carried_on(state, training, layout, updated, keep)
    weights, factors = unexposed(weights, factors, training.exposure)

    share = values.size / (values.size + keep * training.nnz)
    modes = label_modes(state.labels, training.schema)
    training = replace(
        training,
        nnz=training.nnz + values.size,
        total=training.total + float(values.sum()),
        marginals=tuple(map(np.add, layout.padded(training.marginals), totals)),
        dispersion=float(training.dispersion) ** (1 - share) * dispersion**share,
        combinations=add_combinations(training.combinations, coords, modes),
    )
    converged = updated.change <= em.TOLERANCE
    reason: StopReason = "converged" if converged else "max_iter"
    seconds = perf_counter() - started
    info = FitInfo(UPDATED, converged, reason, updated.steps, np.nan, updated.change, seconds)
    labels = tuple(layout.labels)
    return replace(
        state, weights=weights, factors=tuple(factors), labels=labels, info=info, training=training
    )


def _check_distinct_can_be_added(state: ModelState, new: NewEvents) -> None:
    """Refuse cells that may have had events: a model keeps how many values, and not which."""
    schema = state.training.schema
    if schema is None or not schema.distinct:
        return
    if new.time is None:
        are_held = (new.coords < [state.shape[mode] for mode in new.modes]).all(axis=1)
        cure = "Fit again on all the events."
    else:
        timeline = Predictor.of(state).timeline
        had_events = (timeline.recorded > 0) | (state.training.marginals[new.modes[new.time]] > 0)
        are_held = np.isin(new.starts, timeline.starts[had_events])[new.coords[:, new.time]]
        cure = "Pass only later bins, each one whole; or fit again on all the events."
    if are_held.any():
        first = cell_name(new.labels, new.coords[are_held.argmax()])
        raise InvalidDataError(
            f"The model counts distinct values, and cannot tell which of those at {first} it has "
            f"counted already. Nothing was added. {cure}"
        )


def _check_something_is_added(new: NewEvents, smoothed: SmoothedModel) -> None:
    adds_silence = len(new.source.bounds) == 2 and (new.coverage == 1).all()
    if smoothed.values.size or adds_silence:
        return
    message = "There are no events to add."
    if new.time_axis is not None:
        message += " To add whole bins as empty, give start=... and end=..."
    raise InvalidDataError(message)


def _batches_with(
    new: NewEvents, totals: Sequence[NDArray[Any]], training: Training
) -> tuple[str, ...]:
    """Add the events' digest to those of a model without times, unless it has had them before."""
    own_totals = _digest_of_totals(training.marginals)
    earlier = training.batches or (own_totals,)  # The fit's events are known only by their totals.
    digest = hashlib.sha256(new.coords.tobytes() + new.values.tobytes()).hexdigest()
    if digest in earlier or _digest_of_totals(totals) in (*earlier, own_totals):
        raise InvalidDataError("The model already holds these very events. Nothing was added.")
    return (*earlier, digest)


def _digest_of_totals(totals: Sequence[NDArray[Any]]) -> str:
    """Labels that were added later, and have no events here, do not change the digest."""
    trimmed = [np.trim_zeros(each.astype(np.float64), "b").tobytes() for each in totals]
    return hashlib.sha256(b"|".join(trimmed)).hexdigest()


def _first_attribution(
    state: ModelState, new: NewEvents, smoothed: SmoothedModel, pool: Pool
) -> tuple[list[Floats], float]:
    """Attribute the events to the old components, and find their dispersion about those.

    Warns if they hold a pattern that no component has.
    """
    factors, coords, values = list(smoothed.factors), smoothed.coords, smoothed.values
    dispersion = float(state.training.dispersion)
    if not values.size:
        return [np.zeros(factor.shape) for factor in factors], dispersion

    # One axis takes the events' loadings: their times, or else labels that are all new, such as
    # next year as a number. Failing both, the events get an axis of their own.
    unobserved = smoothed.unobserved
    free_axis = new.axis_of_new_labels(state)
    if free_axis is not None:
        factors[free_axis] = factors[free_axis] * smoothed.weights + _SEED_SHARE
    elif new.time is not None:
        free_axis = new.time
    else:
        free_axis = len(factors)
        factors.append(smoothed.weights[None] + _SEED_SHARE * state.training.total)
        coords = np.c_[coords, np.zeros(len(coords), np.int64)]
        unobserved = CellSet([*unobserved.shape, 1], unobserved.blocks)
    factors = em.with_rough_loadings(factors, free_axis, coords, values, unobserved.mask(), pool)

    means = model_values(np.ones(state.weights.size), factors, coords)
    totals = [
        np.bincount(coords[:, axis], values, len(factor))
        if axis == free_axis
        else _totals_plus_one(state.training, new.modes[axis], len(factor))
        for axis, factor in enumerate(factors)
    ]
    pattern = find_pattern(
        with_background(means, coords, values, totals), coords, values, dispersion
    )
    if pattern is None:
        dispersion = estimate_dispersion(values, means)
    else:
        where = cell_name(new.labels, pattern.cell[: len(new.labels)])
        warn(
            f"About {pattern.events:,.0f} of the {values.sum():,.10g} new events form a pattern "
            f"that the model lacks, led by {where}. They were shared out among its components; to "
            "give them one of their own, fit again at a higher rank.",
            PatternWarning,
        )
    return attribute(factors, coords, values, pool), dispersion


def _totals_plus_one(training: Training, mode: int, size: int) -> Floats:
    """Each label's events in the model, and one more, so that new labels have a share too."""
    totals = training.marginals[mode]
    return np.pad(totals, (0, size - totals.size)) + training.unit


def _remembered_events(
    state: ModelState, keep: float, pool: Pool
) -> tuple[list[Floats], Floats | float]:
    """The old events by label and component, less what is forgotten; and their penalties."""
    weights, means = state.means()
    mask = state.training.unobserved.cells(state.labels).mask()
    penalties = em.unobserved_penalties(means, mask, pool)
    axis = state.time_axis
    if axis is None or axis.cycles:
        weights = weights * keep
    else:  # Each bin has a weight of its own, which scales it as an exposure would.
        bin_weights = Predictor.of(state).timeline.bin_weights * keep
        weights, means = exposed(weights, means, [None] * axis.modes[0] + [bin_weights])
    return em.events_by_label(weights, means, mask, penalties, pool), penalties


def _with_time_carried_on(
    state: ModelState, training: Training, layout: Layout, updated: em.Updated, keep: float
) -> tuple[Floats, list[Floats], Training]:
    """Return the means' weights and factors, and the record with its exposure and bin weights."""
    weights, factors = updated.weights, list(updated.factors)
    exposure = layout.exposure()
    if state.time_axis is None or training.scales is None or training.recorded is None:
        return weights, factors, replace(training, exposure=tuple(exposure))
    timeline = Predictor.of(state).timeline
    axis, n_held = timeline.axis, timeline.starts.size
    bin_weights = timeline.bin_weights * keep
    if axis.cycles:
        added = training.scales * training.recorded - np.pad(
            timeline.sizes, (0, layout.starts.size - n_held)
        )
        bin_weights = bin_weights + axis.count_phases(layout.starts, added)
        counts = zip(
            axis.modes, phase_totals(timeline.bin_weights), phase_totals(bin_weights), strict=True
        )
        for mode, old, now in counts:
            amounts = exposure[mode] if exposure else None
            if amounts is not None:  # A cycle's exposure grows as its phases come up again.
                exposure[mode] = amounts * np.divide(now, old, np.ones(old.size), where=old > 0)
    else:  # Old bins keep their loadings, however much is forgotten, and gain any late events.
        (mode,) = axis.modes
        old_weights, old_means = state.means()
        old = old_means[mode] * old_weights
        loadings = factors[mode] * weights
        has_late_events = np.isin(np.arange(n_held), layout.bins)[:, None]
        gained = np.maximum(loadings[:n_held] - old * bin_weights[:, None], 0.0)
        loadings[:n_held] = old + gained * has_late_events
        weights, factors[mode] = loadings.sum(axis=0), as_shares(loadings)
        bin_weights = np.append(bin_weights, np.ones(len(loadings) - n_held))
        amounts = exposure[mode] if exposure else None
        if amounts is not None:  # An exposure of 0 would make a closed bin unobserved for good.
            scales = training.scales[layout.is_added]
            amounts[layout.is_added] = np.where(scales > 0, scales, 1.0) * timeline.usual_exposure
    return weights, factors, replace(training, exposure=tuple(exposure), bin_weights=bin_weights)
