"""One sentence for an incident."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

_LEAST_AMOUNT = 0.1


def about_events(
    kind: str, labels: Mapping[str, Any], new_modes: Sequence[str], observed: float, expected: float
) -> str:
    """Describe a surge, a drop, or something new."""
    who = _who(labels, new_modes) or "The log"
    if kind == "new_label":
        return f"{who} had {_events(observed)}"
    if kind == "new_pair" and len(labels) == 1:
        return f"{who} had {_events(observed)}, some of them with new and unlikely partners"
    if kind == "new_pair":
        return f"{who} had {_events(observed)}; they had never met"
    return f"{who} had {_events(observed)}; the forecast was {_amount(expected)}"


def about_partners(
    labels: Mapping[str, Any], partners: str, comes_first: bool, observed: float, expected: float
) -> str:
    """Describe a spread. The label's mode `comes_first`, as a sender's does, or after the other."""
    who, reached = _who(labels), f"{_amount(observed)} {partners}"
    usual = _amount(expected) if expected >= _LEAST_AMOUNT else "none"
    if comes_first:
        return f"{who} reached {reached}; it usually reaches {usual}"
    return f"{who} was reached by {reached}; usually {usual} reach it"


def about_mix(labels: Mapping[str, Any], partner: str, gained: Any, lost: Any) -> str:
    """Describe a shift, by the partner that gained most and the one that lost most."""
    return (
        f"{_who(labels)} left its usual {partner}, such as {_text(lost)}, "
        f"for others, such as {_text(gained)}"
    )


def _who(labels: Mapping[str, Any], new_modes: Sequence[str] = ()) -> str:
    names = [
        f"new {mode} {_text(label)}" if mode in new_modes else f"{mode} {_text(label)}"
        for mode, label in labels.items()
    ]
    return " with ".join(filter(None, ["".join(names[:1]), " and ".join(names[1:])]))


def _text(label: Any) -> str:
    return "(missing)" if pd.isna(label) is True else str(label)


def _events(count: float) -> str:
    if count == 0:
        return "no events"
    return "1 event" if count == 1 else f"{_amount(count)} events"


def _amount(count: float) -> str:
    if 0 < count < _LEAST_AMOUNT:
        return f"under {_LEAST_AMOUNT}"
    return f"{count:,.0f}" if count >= 9.5 else f"{count:.2g}"
