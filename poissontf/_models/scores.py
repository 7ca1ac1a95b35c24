"""The table of scores, and the arguments that shape it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._analysis.tails import surprise
from poissontf._arrays import Floats, Ints
from poissontf._checks import check_number
from poissontf._plots.words import amount

DIRECTIONS = ("both", "excess", "deficit")
FIGURES = ("observed", "expected", "score", "log_p", "reason")
REASON_WORDS = {
    "deficit": "too few",
    "excess": "too many",
    "new_combination": "new combination",
    "unseen_label": "unseen label",
}


class Compared(NamedTuple):
    """Rows of labels' positions, what they hold and expect, and which of them are novel."""

    rows: Ints
    observed: Floats
    expected: Floats
    is_new: NDArray[np.bool_]
    is_unseen: NDArray[np.bool_]


def check_scoring(direction: object, dispersion: object) -> float | None:
    """Return the dispersion, if one is given."""
    if not isinstance(direction, str) or direction not in DIRECTIONS:
        choices = ", ".join(map(repr, DIRECTIONS))
        raise ValueError(f"direction must be one of {choices}, not {direction!r}.")
    if dispersion is not None and check_number("dispersion", dispersion) < 1:
        raise ValueError(f"dispersion must be at least 1, which is Poisson; not {dispersion!r}.")
    return None if dispersion is None else check_number("dispersion", dispersion)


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


def axes_of(by: Any, order: int, find: Callable[[object, str], int]) -> list[int]:
    """The axes that `by` keeps, in their own order."""
    if by is None:
        return list(range(order))
    names = by if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not (axes := sorted({find(name, "by") for name in names})):
        raise ValueError("by must name at least one mode, or be None for single cells.")
    return axes


def score_table(
    labels: Sequence[pd.Index], compared: Compared, dispersion: float, direction: str
) -> pd.DataFrame:
    """Most surprising first. `labels` has an index for each column of the rows."""
    is_excess = compared.observed > compared.expected
    keep = np.flatnonzero(np.where(is_excess, direction != "deficit", direction != "excess"))
    log_p, score = surprise(compared.observed[keep], compared.expected[keep], dispersion)
    order = np.argsort(-score, kind="stable")
    rows, observed, expected, is_new, is_unseen = Compared._make(c[keep[order]] for c in compared)
    reasons = np.where(is_unseen, 3, (observed > expected) * (1 + is_new))
    columns: dict[str, Any] = {
        f"{index.name}{'_' * (index.name in FIGURES)}": index.take(column).array
        for index, column in zip(labels, rows.T, strict=True)
    }
    figures = (
        observed,
        expected,
        score[order],
        log_p[order],
        pd.Index(list(REASON_WORDS)).take(reasons).array,
    )
    table = pd.DataFrame(columns | dict(zip(FIGURES, figures, strict=True)))
    table.attrs["dispersion"] = dispersion
    return table
