"""A table of scores, for reading."""

from __future__ import annotations

import math

import pandas as pd

from poissontf._report.words import amount

REASON_WORDS = {
    "deficit": "too few",
    "excess": "too many",
    "new_combination": "new combination",
    "unseen_label": "unseen label",
}


def spell_p(log_p: float) -> str:
    """A probability, which may be too small for a float."""
    if log_p > -600:
        return f"{math.exp(log_p):.2g}" if log_p > -7 else f"{math.exp(log_p):.0e}"
    return f"1e{round(log_p / math.log(10))}"


def spelled_figures(table: pd.DataFrame) -> list[tuple[str, bool, list[str]]]:
    """The columns after the labels, for reading: a heading, whether it holds numbers, its cells."""
    return [
        ("observed", True, list(map(amount, table["observed"]))),
        ("expected", True, list(map(amount, table["expected"]))),
        ("score", True, [f"{score:,.1f}" for score in table["score"]]),
        ("p", True, list(map(spell_p, table["log_p"]))),
        ("why", False, [REASON_WORDS[reason] for reason in table["reason"]]),
    ]
