"""Labels and numbers as text for people. It imports nothing heavy, as `--help` loads it."""

from __future__ import annotations

import re

NEGLIGIBLE = 5e-4  # A smaller share would be printed as 0.0%.

# C0 and C1 controls, line and paragraph separators, and the marks that reorder text.
_CONTROLS = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: str) -> str:
    """Spell out control characters, newlines included, as Python escapes."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def shortened(label: object, longest: int = 60) -> str:
    """A label or name, printable and of a readable length."""
    text = printable(str(label))
    return text if len(text) <= longest else text[: longest - 3] + "..."


def percent(share: float) -> str:
    """With about two digits."""
    if share >= 0.0995:
        return f"{share:.0%}"
    return f"{share:.1%}" if share >= NEGLIGIBLE or share == 0 else "<0.1%"


def loading(value: complex) -> str:
    """An entry of a column of length 1."""
    is_real = abs(value.imag) <= 1e-9 * abs(value)
    return f"{value.real if is_real else value:.2g}"


def amount(events: float) -> str:
    """A number of events, with at least three digits."""
    return f"{events:,.0f}" if 100 <= events < 1e15 else f"{events:.3g}"
