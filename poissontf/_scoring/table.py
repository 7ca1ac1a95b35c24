"""The table of scores, and the arguments that shape it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._checks import check_choice, check_number
from poissontf._data import find_rows, group_rows
from poissontf._forecast import Expects, log_tail

DIRECTIONS = ("both", "excess", "deficit")
FIGURES = ("observed", "expected", "score", "log_p", "reason")
"""The columns that follow those of the labels."""

REASONS = ("deficit", "excess", "new_combination", "unseen_label")


class Comparison(NamedTuple):
    """Rows of labels' positions in some modes, with their observed and expected counts."""

    rows: Ints
    observed: Floats
    expected: Floats


class Novelty(NamedTuple):
    """Which rows have a new combination of known labels, and which an unseen label."""

    is_new_combination: Flags
    has_unseen_label: Flags


def check_scoring(direction: object, dispersion: object) -> float | None:
    """Check both arguments, and return the dispersion if one is given."""
    check_choice("direction", direction, DIRECTIONS)
    if dispersion is None:
        return None
    ratio = check_number("dispersion", dispersion)
    if ratio < 1:
        raise ValueError(f"dispersion must be at least 1, which is Poisson; not {dispersion!r}.")
    return ratio


def read_by(by: Any, order: int, find: Callable[[object, str], int]) -> list[int]:
    """The axes that the argument `by` keeps, in their own order. `find` looks up one name."""
    if by is None:
        return list(range(order))
    names = by if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    axes = sorted({find(name, "by") for name in names})
    if not axes:
        raise ValueError("by must name at least one mode, or be None for single cells.")
    return axes


def compare(
    expects: Expects, coords: Ints, values: Floats, by: Sequence[int], with_empty: bool
) -> Comparison:
    """List the rows with events and, `with_empty`, the others that expect at least one."""
    rows, groups = group_rows(coords[:, by])
    observed = np.bincount(groups, values, len(rows)).astype(np.float64)
    if with_empty:
        busy = expects.busy_rows(by)
        rows = np.vstack([rows, busy[find_rows(busy, rows) < 0]])
        observed = np.pad(observed, (0, len(rows) - observed.size))
    expected = expects.at(rows, by)
    is_kept = np.where(observed > 0, expected > 0, expected >= 1)
    return Comparison(rows[is_kept], observed[is_kept], expected[is_kept])


def novelty_within(comparison: Comparison, by: list[int], label_axes: Sequence[int]) -> Novelty:
    """In a data set by itself, a label or a combination is new if no other row has it."""
    rows, observed, expected = comparison

    def is_only_row(axes: list[int]) -> Flags:
        _, groups = group_rows(rows[:, [by.index(axis) for axis in axes]])
        return np.asarray((np.bincount(groups, observed > 0)[groups] == 1) & (observed > expected))

    named = [axis for axis in label_axes if axis in by]
    is_new, is_unseen = np.zeros((2, len(rows)), np.bool_)
    if len(by) > 1:
        for axis in named:
            is_unseen |= is_only_row([axis])
    if 1 < len(named) < len(by):
        is_new = is_only_row(named)
    return Novelty(is_new, is_unseen)


def surprise(counts: Floats, means: Floats, dispersion: float) -> tuple[Floats, Floats]:
    """Return the log-probability of the tail on each count's own side, and a score.

    An excess is surprising in that the cell holds anything, and in its size. The distribution of
    sizes is known least, so the score takes about the root of that part. Large counts in usual
    places then do not drown every event that should not have happened at all.
    """
    over = counts > means
    log_p = np.empty(counts.size)
    log_p[~over] = log_tail(counts[~over], means[~over], dispersion, upper=False)
    log_p[over] = log_tail(counts[over], means[over], dispersion, upper=True)
    log_any = np.zeros(counts.size)
    log_any[over] = log_tail(np.minimum(counts[over], 1), means[over], dispersion, upper=True)
    return log_p, np.sqrt(1 + 2 * np.maximum(log_any - log_p, 0.0)) - 1 - log_any


def score_table(
    labels: Sequence[pd.Index],
    comparison: Comparison,
    novelty: Novelty,
    dispersion: float,
    direction: str,
) -> pd.DataFrame:
    """Score the rows, most surprising first. `labels` has an index for each of their columns."""
    rows, observed, expected = comparison
    is_excess = observed > expected
    kept = np.flatnonzero(np.where(is_excess, direction != "deficit", direction != "excess"))
    log_p, score = surprise(observed[kept], expected[kept], dispersion)
    order = np.argsort(-score, kind="stable")
    kept = kept[order]
    conditions = [novelty.has_unseen_label, is_excess & novelty.is_new_combination, is_excess]
    codes = [REASONS.index(reason) for reason in ("unseen_label", "new_combination", "excess")]
    reasons = np.select(conditions, codes, default=REASONS.index("deficit"))

    columns: dict[str, Any] = {}
    for index, positions in zip(labels, rows[kept].T, strict=True):
        name = f"{index.name}_" if index.name in FIGURES else str(index.name)
        columns[name] = index.take(positions).array
    columns["observed"] = observed[kept]
    columns["expected"] = expected[kept]
    columns["score"] = score[order]
    columns["log_p"] = log_p[order]
    columns["reason"] = pd.Index(REASONS).take(reasons[kept]).array
    table = pd.DataFrame(columns)
    table.attrs["dispersion"] = dispersion
    return table
