"""One sentence for an incident."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def about_events(
    kind: str, labels: Mapping[str, Any], new: list[str], observed: float, expected: float
) -> str:
    """Describe a surge, a drop, or something new. `new` names the modes whose label is."""
    names = [f"{'new ' if mode in new else ''}{mode} {label}" for mode, label in labels.items()]
    who = " with ".join(names) or "The log"
    if kind == "new_label":
        return f"{who} had {_events(observed)}"
    if kind == "new_pair":
        return f"{who} had {_events(observed)}; they had never met"
    return f"{who} had {_events(observed)}; the forecast was {_amount(expected)}"


def about_partners(
    labels: Mapping[str, Any], partners: str, is_first_mode: bool, observed: float, expected: float
) -> str:
    """Describe a spread. `partners` is the other mode's name, perhaps after "new"."""
    ((mode, label),) = labels.items()
    if is_first_mode:
        verbs = "reached", "it usually reaches"
    else:
        verbs = "was reached by", "it usually is by"
    return (
        f"{mode} {label} {verbs[0]} {_amount(observed)} {partners}; {verbs[1]} {_amount(expected)}"
    )


def about_mix(labels: Mapping[str, Any], partner: str, gained: Any, lost: Any) -> str:
    """Describe a shift, by the partner that gained most and the one that lost most."""
    ((mode, label),) = labels.items()
    return f"{mode} {label} left its usual {partner}, such as {lost}, for others, such as {gained}"


def _events(count: float) -> str:
    return "no events" if count == 0 else "1 event" if count == 1 else f"{_amount(count)} events"


def _amount(count: float) -> str:
    if 0 < count < 0.1:
        return "under 0.1"
    return f"{count:,.0f}" if count >= 9.5 else f"{count:.2g}"
