"""Where new events go in a model's modes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis, usual_exposure
from poissontf._events import NewEvents, longest_silence
from poissontf._forecast import Predictor
from poissontf._state import ModelState
from poissontf._update.earlier import reaching_back_to
from sparse_io import InvalidDataError


class Layout:
    """The labels of an updated model, and the way from the axes of new events to its modes.

    Attributes
    ----------
    state
        The old model, with room for any bins before its first.
    labels
        The model's labels and the new ones.
    starts
        The starts of its time bins, those that the events skip included.
    bins
        The position among those of each of the events' bins.
    is_added
        Which of the `starts` the old model did not hold.
    """

    def __init__(self, state: ModelState, new: NewEvents, late: bool) -> None:
        axis, old_bins = new.time_axis, state.held_bins
        if axis is not None:
            _check_bins(state, new, axis, late)
            if new.starts[0] < old_bins[0]:
                state = reaching_back_to(state, axis, _first_time(new, axis))
        self.state, self._new = state, new
        self._exposure = state.training.exposure
        self.labels = new.labels_by_mode(state)
        self.starts = self.bins = state.held_bins
        self._time_rows: dict[int, Ints] = {}  # For each time mode, each new bin's position in it.
        if axis is None:
            if state.time_axis is not None:
                raise InvalidDataError(
                    "update needs the events' times, not their phases. Pass their table."
                )
            return
        held = state.held_bins
        self.starts = np.append(held, axis.bins(int(held[-1]), max(held[-1], new.starts[-1]))[1:])
        self.bins = np.searchsorted(self.starts, new.starts)
        self.is_added = ~np.isin(self.starts, old_bins)
        if axis.cycles:
            self._time_rows = dict(zip(axis.modes, axis.phases(new.starts), strict=True))
        else:
            self.labels[axis.modes[0]] = axis.labels(self.starts)
            self._time_rows = {axis.modes[0]: self.bins}

    def coords_in_memory(self, coords: Ints) -> Ints:
        """Turn coordinates on the axes into those of a `Memory`."""
        new = self._new
        return np.column_stack([new.label_coords(coords), self.bins[coords[:, new.time]]])

    def coords_by_mode(self, coords: Ints) -> Ints:
        """Turn coordinates on the axes into those in the modes."""
        columns = []
        for mode in range(len(self.labels)):
            column = coords[:, self._axis_of(mode)]
            columns.append(self._time_rows[mode][column] if mode in self._time_rows else column)
        return np.column_stack(columns)

    def events_by_mode(self, by_axis: list[Floats]) -> list[Floats]:
        """Turn events by label and component on the axes into those in the modes."""
        by_mode = [by_axis[self._axis_of(mode)] for mode in range(len(self.labels))]
        for mode, rows in self._time_rows.items():
            summed = np.zeros((len(self.labels[mode]), by_mode[mode].shape[1]))
            np.add.at(summed, rows, by_mode[mode])
            by_mode[mode] = summed
        return by_mode

    def padded(self, by_mode: Sequence[Floats]) -> list[Floats]:
        """Extend the old model's arrays with zeros for the new labels."""
        return [
            np.concatenate([old, np.zeros((len(index) - len(old), *old.shape[1:]))])
            for old, index in zip(by_mode, self.labels, strict=True)
        ]

    def exposure(self) -> list[Floats | None]:
        """The old exposures, and their mode's usual one for new labels."""
        return [
            None if old is None else np.append(old, [usual_exposure(old)] * (len(index) - old.size))
            for old, index in zip(self._exposure, self.labels, strict=False)
        ]

    def _axis_of(self, mode: int) -> int:
        time = self._new.time
        return time if time is not None and mode in self._time_rows else self._new.modes.index(mode)


def _check_bins(state: ModelState, new: NewEvents, axis: TimeAxis, late: bool) -> None:
    """Without `late`, events must follow the model's bins, or lead right up to them."""
    used, held = new.coords[:, new.time], state.held_bins
    first = int(new.starts[used.min() if used.size else 0])
    pause = int(held[0]) - axis.end(new.starts)
    if pause > longest_silence(state, axis) and "start" not in new.source.bounds:
        raise new.source.wrong_dates(axis, "start", int(held[0]), first, are_all=True)
    if late or first > held[-1] or pause == 0:
        return
    begin = f"the events begin in that of {axis.timestamp(first)}"
    cure = (
        "Nothing was added. Pass only later events; or give late=True if the model has seen none "
        "of these."
    )
    if first < held[0]:
        raise InvalidDataError(
            f"The model already holds the bins from that of {axis.timestamp(held[0])}, and "
            f"{begin}. {cure}"
        )
    is_unrecorded = Predictor.of(state).timeline.recorded[np.searchsorted(held, first)] == 0
    remark = ", which went unrecorded" if is_unrecorded else ""
    raise InvalidDataError(
        f"The model already holds the bins up to that of {axis.timestamp(held[-1])}, and {begin}"
        f"{remark}. {cure} If a wrong date stretched the model, fit again with an end."
    )


def _first_time(new: NewEvents, axis: TimeAxis) -> int:
    """The time of the first event, or the start of the first bin if that has none."""
    span = axis.event_span(new.schema)
    return span[0] if span and span[0] < axis.end(new.starts[:1]) else int(new.starts[0])
