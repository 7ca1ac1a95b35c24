"""What a run is told: how to read the logs, and how to judge and learn their bins."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from poissontf._data import TimeAxis
from poissontf._watch.store import Store
from sparse_io import DAY, SECOND, Count, EventOptions, FileOptions, check_time

_HELD_DAYS, _LEAST_HELD_BINS = 14, 7
_KEPT_DAYS, _LEAST_KEPT_BINS, _MOST_KEPT_BINS = 90, 60, 2000
_FEWEST_BINS_TO_KEEP = 7


@dataclass(frozen=True)
class Reading:
    """How a log's rows become events."""

    modes: Sequence[str]
    count: Count = None
    events: EventOptions = field(default_factory=EventOptions)
    files: FileOptions = field(default_factory=FileOptions)


@dataclass(frozen=True)
class Settings:
    """How bins are judged and learnt.

    Attributes
    ----------
    fit
        Options of `fit`, for the first fit and each later one.
    budget, forget
        For a day: the false alarms to allow, and the share of their weight that old events lose.
    hold
        The bins for which an incident stays open.
    keep
        The bins whose rows are kept, for late rows and for fitting again.
    delay
        The microseconds after its end at which a bin closes.
    now
        A time that stands in for the clock.
    """

    fit: Mapping[str, Any] = field(default_factory=dict)
    budget: float = 1.0
    forget: float = 0.02
    hold: int | None = None
    keep: int | None = None
    delay: int = 0
    now: str | None = None
    ignore: Any = None
    closed: Any = None

    def __post_init__(self) -> None:
        if not 0 < self.budget < math.inf:
            raise ValueError(f"budget must be a number above 0, not {self.budget!r}.")
        if not 0 <= self.forget < 1:
            raise ValueError(f"forget must be a share from 0 to below 1, not {self.forget!r}.")
        if self.keep is not None and self.keep < _FEWEST_BINS_TO_KEEP:
            raise ValueError(
                f"keep must be at least {_FEWEST_BINS_TO_KEEP} bins, not {self.keep}: the model "
                "is fitted again on those alone."
            )
        if self.now is not None:
            check_time("now", self.now)

    def budget_per_bin(self, axis: TimeAxis) -> float:
        """The false alarms to allow in one bin."""
        return self.budget * axis.bin_length / DAY

    def forget_per_bin(self, axis: TimeAxis) -> float:
        """The share of their weight that earlier events lose to one bin; at most a day's."""
        return float(1 - (1 - self.forget) ** min(axis.bin_length / DAY, 1.0))

    def held_bins(self, axis: TimeAxis) -> int:
        """`hold`, or its default."""
        return self.hold or max(_HELD_DAYS * DAY // axis.bin_length, _LEAST_HELD_BINS)

    def kept_bins(self, axis: TimeAxis) -> int:
        """`keep`, or its default."""
        usual = _KEPT_DAYS * DAY // axis.bin_length
        return self.keep or min(max(usual, _LEAST_KEPT_BINS), _MOST_KEPT_BINS)

    def bin_sizes(self, axis: TimeAxis) -> dict[str, Any]:
        """The arguments `exposure` and `closed` for new bins."""
        amounts = self.fit.get("exposure", {}).get(axis.column)
        exposure = None if amounts is None else {axis.column: amounts}
        return {"exposure": exposure, "closed": self.closed}


@dataclass(frozen=True)
class Clock:
    """The moment at which a run began, in seconds since 1970; or the time that stands in for it."""

    seconds: float
    stand_in: str | None

    def now(self, store: Store) -> int:
        """The time on the logs' own scale. Times without a zone are local, but epochs are UTC."""
        axis = store.axis
        if self.stand_in is not None:
            return axis.parse(check_time("now", self.stand_in))
        record = axis.record(store.schema)
        if axis.zone is None and not (record and record.is_unmarked_utc):
            return axis.parse(pd.Timestamp.fromtimestamp(self.seconds))
        return int(self.seconds * SECOND)
