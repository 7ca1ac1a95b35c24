"""A model with new events added."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._analysis import combinations, updating
from poissontf._analysis.gaps import Gaps
from poissontf._analysis.tails import estimate_dispersion
from poissontf._arrays import Floats, Ints
from poissontf._checks import check_number
from poissontf._kernels import Pool, as_shares, attribute, exposed, model_values, unexposed
from poissontf._models.arrivals import Arrivals, arrive
from poissontf._models.clock import Clock, clock_of, label_modes
from poissontf._models.expecting import Outlook
from poissontf._models.storage import Parts
from poissontf._models.strays import Calendar
from poissontf._models.timing import margins, recorded, usual
from poissontf._models.training import Dispersion, Training
from poissontf._models.unobserved import gaps_of
from poissontf._solvers.common import UPDATED, FitInfo
from sparse_io import EventSchema, InvalidDataError, plural, warn

_HELD = "The model already holds these very events. Nothing was added."


class PatternWarning(UserWarning):
    """New events hold a pattern that a model has no component for."""


def update(parts: Parts, events: Any, forget: float, start: Any, end: Any) -> Parts:
    """See `PoissonModel.update`."""
    started, keep = perf_counter(), 1 - check_number("forget", forget)
    if keep <= 0:
        raise ValueError(f"forget must be a share below 1, not {forget!r}.")
    arrivals, training = arrive(parts, events, start, end), parts.training
    clock, has_skipped = arrivals.clock, False
    if clock is not None:
        calendar = Calendar(parts, arrivals, clock, events)
        calendar.check_update(start, end)
        has_skipped = start is None and calendar.has_skipped()
    outlook = Outlook(parts, arrivals)
    is_timed = start is not None and end is not None and (arrivals.coverage == 1).all()
    if not (values := outlook.values).size and not is_timed:
        cure = " To add whole bins as empty, give start=... and end=..." * bool(clock)
        raise InvalidDataError(f"There are no events to add.{cure}")
    layout = _Layout(parts, arrivals)
    coords, exposure = layout.moved(outlook.coords), layout.exposure()
    totals = [np.bincount(c, values, len(i)) for c, i in zip(coords.T, layout.labels, strict=True)]
    batches = layout.batches
    if clock is None:
        if not training.batches:  # The fit's own events are known only by their totals.
            batches = (_digest_of_totals(training.marginals), *batches)
        if _digest_of_totals(totals) in (*batches, _digest_of_totals(training.marginals)):
            raise InvalidDataError(_HELD)
    if clock and has_skipped:
        _note_skipped(clock, layout.added, arrivals, can_record=training.schema is not None)
    schema = _schema(parts, arrivals, has_skipped)
    memory = np.zeros(0) if clock is None else clock.memory(parts.labels, training) * keep

    weights, means = exposed(parts.weights, parts.factors, training.exposure)
    remembered = weights * keep, means
    if layout.bins is not None:
        remembered = exposed(weights, means, [None] * layout.bins + [memory])
    with Pool(1) as pool:
        new, dispersion = _first_share_out(parts, arrivals, outlook, pool)
        old_mask = gaps_of(training.unobserved, parts.labels).mask()
        prices = updating.prices_of(means, old_mask, pool)
        old = layout.padded(updating.share_out(*remembered, old_mask, prices, pool))
        mask = gaps_of(training.unobserved, layout.labels).mask()
        updated = updating.update(old, layout.summed(new), coords, values, mask, prices, pool)

    factors = list(updated.factors)
    if (mode := layout.bins) is not None:  # Old bins keep their loadings, however forgotten.
        loadings = factors[mode] * updated.weights
        loadings[: memory.size] = means[mode] * weights
        weights, factors[mode] = loadings.sum(axis=0), as_shares(loadings)
        memory = np.append(memory, np.ones(len(loadings) - memory.size))
    else:
        weights = updated.weights
        if clock:
            before, memory = (
                memory / keep,
                memory + clock.tally(layout.added, clock.coverage(layout.added, schema)),
            )
            exposure = _grown(exposure, clock, before, memory)
    rates = unexposed(weights, factors, exposure)

    share = values.size / (values.size + keep * training.nnz)
    keys, modes = training.combinations, label_modes(parts.labels, training.schema)
    training = Training(
        training.nnz + values.size,
        training.total + float(values.sum()),
        tuple(map(np.add, layout.padded(list(training.marginals)), totals)),
        schema,
        training.options,
        training.unobserved,
        exposure,
        Dispersion(float(training.dispersion) ** (1 - share) * dispersion**share),
        None if keys is None else combinations.remember(coords, modes, keys),
        memory if clock else training.memory,
        batches,
    )
    converged, seconds = updated.change <= updating.TOL, perf_counter() - started
    reason: Any = "converged" if converged else "max_iter"
    info = FitInfo(UPDATED, converged, reason, updated.steps, np.nan, updated.change, seconds)
    return Parts(rates[0], tuple(rates[1]), tuple(layout.labels), info, training)


class _Layout:
    """Where the new events go in the model's modes. `bins` is the mode of time bins, if any."""

    def __init__(self, parts: Parts, arrivals: Arrivals) -> None:
        self._arrivals, self._training = arrivals, parts.training
        self.labels, self.batches = arrivals.grown(parts.labels), parts.training.batches
        self.bins: int | None = None
        self.added, self._rows = np.zeros(0, np.int64), dict[int, Ints]()
        if (clock := arrivals.clock) is None:
            if clock_of(parts.labels, parts.training.schema):
                raise InvalidDataError(
                    "update needs the events' times, not their phases. Pass their table."
                )
            self.batches += (self._digest(),)
            return
        held = clock.held(parts.labels, parts.training.schema)
        used = arrivals.coords[:, arrivals.time]
        first = arrivals.starts[used.min() if used.size else 0]
        if first <= held[-1]:
            ours, theirs = clock.labels(np.array([held[-1], first]))
            is_late = clock.coverage(np.array([first]), parts.training.schema)[0] == 0
            late = ", which went unrecorded but cannot be filled in" if is_late else ""
            raise InvalidDataError(
                f"The model already holds the bins up to that of {ours}, and the events begin in "
                f"that of {theirs}{late}. Nothing was added. Pass only later events, or fit again; "
                "if a wrong date stretched the model, with an end that leaves it out."
            )
        self.added = clock.bins(int(held[-1]), int(arrivals.starts[-1]))[1:]
        if clock.cycles:
            self._rows = dict(zip(clock.modes, clock.phases(arrivals.starts), strict=True))
        else:
            self.bins, starts = clock.modes[0], np.append(held, self.added)
            self.labels[self.bins] = clock.labels(starts)
            self._rows = {self.bins: np.searchsorted(starts, arrivals.starts)}

    def _digest(self) -> str:
        arrivals = self._arrivals
        digest = hashlib.sha256(arrivals.coords.tobytes() + arrivals.values.tobytes()).hexdigest()
        if digest in self.batches:
            raise InvalidDataError(_HELD)
        return digest

    def _axis(self, mode: int) -> int:
        time = self._arrivals.time
        return time if time is not None and mode in self._rows else self._arrivals.modes.index(mode)

    def moved(self, coords: Ints) -> Ints:
        """Coordinates on the axes, as those in the modes."""
        columns = [coords[:, self._axis(mode)] for mode in range(len(self.labels))]
        return np.column_stack(
            [self._rows[m][c] if m in self._rows else c for m, c in enumerate(columns)]
        )

    def summed(self, by_axis: list[Floats]) -> list[Floats]:
        """Events by label on the axes, as those in the modes."""
        by_mode = [by_axis[self._axis(mode)] for mode in range(len(self.labels))]
        for mode, rows in self._rows.items():
            summed = np.zeros((len(self.labels[mode]), by_mode[mode].shape[1]))
            np.add.at(summed, rows, by_mode[mode])
            by_mode[mode] = summed
        return by_mode

    def padded(self, by_mode: list[Floats]) -> list[Floats]:
        """With zeros for the new labels."""
        return [
            np.concatenate([old, np.zeros((len(index) - len(old), *old.shape[1:]))])
            for old, index in zip(by_mode, self.labels, strict=True)
        ]

    def exposure(self) -> tuple[Floats | None, ...]:
        """New labels get their mode's usual exposure."""
        return tuple(
            None if old is None else np.append(old, [usual(old)] * (len(index) - old.size))
            for old, index in zip(self._training.exposure, self.labels, strict=False)
        )


def _first_share_out(
    parts: Parts, arrivals: Arrivals, outlook: Outlook, pool: Pool
) -> tuple[list[Floats], float]:
    """The new events by component under the old factors, and their dispersion about those."""
    factors, coords, values, gaps = outlook.factors, outlook.coords, outlook.values, outlook.gaps
    dispersion = float(parts.training.dispersion)
    if not values.size:
        return [np.zeros(factor.shape) for factor in factors], dispersion
    if (time := arrivals.newcomers(parts.labels)) is not None:  # Such as next year, as a number.
        factors = [*factors[:time], factors[time] * outlook.weights + 1e-9, *factors[time + 1 :]]
    elif (time := arrivals.time) is None:  # The events get a bin of their own.
        time, gaps = len(factors), Gaps([*gaps.shape, 1], gaps.blocks)
        factors = [*factors, outlook.weights[None] + 1e-9 * parts.training.total]
        coords = np.c_[coords, np.zeros(len(coords), np.int64)]
    factors = updating.rough_loadings(factors, time, coords, values, gaps.mask(), pool)
    means = model_values(np.ones(parts.weights.size), factors, coords)
    totals = [
        np.bincount(coords[:, axis], values, len(factor))
        if axis == time
        else _smoothed_totals(parts.training, arrivals.modes[axis], len(factor))
        for axis, factor in enumerate(factors)
    ]
    usual_rates = updating.with_background(means, coords, values, totals)
    if pattern := updating.missing_pattern(usual_rates, coords, values, dispersion):
        leaders = zip(arrivals.labels, pattern.leaders, strict=False)
        where = ", ".join(f"{index.name} {_spelled(index[at])}" for index, at in leaders)
        warn(
            f"About {pattern.events:,.0f} of the {values.sum():,.10g} new events form a pattern "
            f"that the model lacks, led by {where}. They were shared out among its components; to "
            "give them one of their own, fit again at a higher rank.",
            PatternWarning,
        )
    else:
        dispersion = estimate_dispersion(values, means, float((values - means).sum()))
    return attribute(factors, coords, values, pool), dispersion


def _digest_of_totals(totals: Sequence[NDArray[Any]]) -> str:
    """Labels that were added later, and have no events here, do not change it."""
    trimmed = [np.trim_zeros(each.astype(np.float64), "b").tobytes() for each in totals]
    return hashlib.sha256(b"|".join(trimmed)).hexdigest()


def _smoothed_totals(training: Training, mode: int, size: int) -> Floats:
    """Each label's events in the model, and one more, so that new labels have a share too."""
    totals = training.marginals[mode]
    return np.pad(totals, (0, size - totals.size)) + training.unit


def _note_skipped(clock: Clock, added: Ints, arrivals: Arrivals, can_record: bool) -> None:
    """So long a time without events is most likely a run that was missed."""
    skipped = plural(int(np.searchsorted(added, arrivals.starts[0])), "bin")
    problem = f"The events skip {skipped} after the model's last"
    cure = f'If that time really was silent, give start="{clock.spell(added[0])}".'
    if not can_record:
        raise InvalidDataError(
            f"{problem}, and a model of a tensor file cannot mark bins as unrecorded. Nothing was "
            f"added. Add the events of that time first. {cure}"
        )
    warn(f"{problem}, which count as unrecorded. {cure}")


def _grown(
    exposure: tuple[Floats | None, ...], clock: Clock, before: Floats, after: Floats
) -> tuple[Floats | None, ...]:
    """A cycle's exposure grows as its phases come up again."""
    grown = list(exposure)
    for mode, old, new in zip(clock.modes, margins(before), margins(after), strict=True):
        if grown and (amounts := grown[mode]) is not None:
            grown[mode] = amounts * np.divide(new, old, np.ones(old.size), where=old > 0)
    return tuple(grown)


def _spelled(label: object) -> str:
    return repr(label) if isinstance(label, str) else str(label)


def _schema(parts: Parts, arrivals: Arrivals, has_skipped: bool) -> EventSchema | None:
    """With the new gaps, and the time of the last event, or the last bin's start if later."""
    schema, clock = parts.training.schema, arrivals.clock
    if schema is None or clock is None or (record := schema.time_column(clock.column)) is None:
        return schema
    held, span = clock.held(parts.labels, schema), clock.span(arrivals.schema)
    seam = int(clock.following(held[-1:])[0])
    gaps = [(low, high or clock.spell(seam)) for low, high in record.gaps]
    if not clock.cycles and all(high for _, high in record.gaps):
        totals = parts.training.marginals[clock.modes[0]]
        if recorded(clock, held, totals, schema)[-1] < clock.coverage(held[-1:], schema)[0]:
            gaps.append((clock.spell(clock.reach(schema)), clock.spell(seam)))
    later = arrivals.schema.time_column(clock.column) if arrivals.schema else None
    added = [(low or clock.spell(seam), high) for low, high in (later.gaps if later else ())]
    if has_skipped:
        added.insert(0, (clock.spell(seam), clock.spell(arrivals.starts[0])))
    if not arrivals.values.size:  # Counting left no record of the bounds.
        first, end = arrivals.starts[0], clock.following(arrivals.starts[-1:])[0]
        added = [(clock.spell(seam), clock.spell(first)), (clock.spell(end), "")]
    latest = np.append(arrivals.starts[-1:], arrivals.starts[:0] if span is None else span).max()
    ends = [
        (a, b) for a, b in [*gaps, *added] if not (a and b) or pd.Timestamp(a) < pd.Timestamp(b)
    ]
    step = math.gcd(record.step, later.step if later else 0)
    record = dataclasses.replace(record, last=clock.spell(latest), gaps=tuple(ends), step=step)
    times = (record if each.column == clock.column else each for each in schema.times)
    return dataclasses.replace(schema, times=tuple(times))
