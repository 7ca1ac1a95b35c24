"""The argument `ignore`: rules for the rows that the user knows about and does not want to see.

The label 7 matches "7", and 172.16.0.9 matches 172.016.000.009. A row that spans a rule's mode does
not match, nor does a label such as 10.0.0.0/24 unless the rule's network holds all of it. The kinds
`spread` and `shift` match no score. For the expiry, a total over time goes by its last bin. A mode
takes the column of its name, so beside a mode named `kind`, the kind is `kind_`.

These are errors: an unknown column or kind, a malformed network or date, a network that does not
start at its address (10.1.2.3/8), a rule with neither label nor kind, and an expiry date for a
model without times.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Flags
from poissontf._data import as_pandas
from poissontf._scoring.matching import LabelColumn, read_label
from sparse_io import (
    DAY,
    DateReader,
    InvalidDataError,
    as_text,
    did_you_mean,
    is_frame,
    matching_columns,
    object_index,
    read_table,
    show,
    without_secrets,
)

KIND_OF_REASON = {
    "excess": "surge",
    "deficit": "drop",
    "new_combination": "new_pair",
    "unseen_label": "new_label",
}
"""A score's reason and an incident's kind that mean the same, so that one table serves both."""

_EXPIRY_NAMES = ("expires", "until", "expiry")
_NOTE_NAMES = ("note", "notes", "comment", "comments", "reason")


class _Rule(NamedTuple):
    """Labels or networks by mode, a kind and a last day. What is absent does not matter."""

    labels: dict[str, Any]
    kind: str | None
    last_day: np.datetime64 | None


@dataclass(frozen=True)
class IgnoreRules:
    """Rules, each of which matches the rows that have all that it names."""

    rules: Sequence[_Rule] = ()

    @classmethod
    def read(
        cls, ignore: Any, label_mode_names: Sequence[str], kinds: Sequence[str]
    ) -> IgnoreRules:
        """Read a DataFrame, a list of dicts or the path of a table. None gives no rules."""
        if isinstance(ignore, IgnoreRules):
            return ignore
        if ignore is None:
            return cls()
        return cls(_RuleTable(*_as_table(ignore), label_mode_names).rules(kinds))

    def matches(
        self, labels: pd.DataFrame, kinds: Sequence[str] | None, starts: pd.DatetimeIndex | None
    ) -> Flags:
        """Find the rows that some rule matches.

        `labels` has a column for some or all modes, and is missing where a row spans one. `starts`
        has the rows' bins.
        """
        if starts is None and any(rule.last_day is not None for rule in self.rules):
            raise InvalidDataError(
                "A rule of ignore has an expiry date, but these events have no times to compare it "
                "with. Leave the date out."
            )
        rules = [rule for rule in self.rules if rule.labels.keys() <= set(labels.columns)]
        is_matched = np.zeros(len(labels), np.bool_)
        if not rules or not is_matched.size:
            return is_matched
        columns = {
            mode: LabelColumn(labels[mode], [r.labels[mode] for r in rules if mode in r.labels])
            for mode in labels.columns
        }
        row_kinds = pd.Series(kinds, range(len(labels)), object).replace(KIND_OF_REASON).to_numpy()
        days = None if starts is None else starts.tz_localize(None).to_numpy("datetime64[D]")
        for rule in rules:
            rows = np.flatnonzero(~is_matched)
            for mode, label in rule.labels.items():
                rows = columns[mode].rows_with(label, rows)
            if rule.kind is not None:
                rows = rows[row_kinds[rows] == rule.kind]
            if rule.last_day is not None and days is not None:
                rows = rows[days[rows] <= rule.last_day]
            is_matched[rows] = True
        return is_matched


def _as_table(ignore: Any) -> tuple[pd.DataFrame, str]:
    """The rules as a table, and what messages call it."""
    if isinstance(ignore, str | os.PathLike):
        return read_table(os.fspath(ignore)), without_secrets(os.fspath(ignore))
    if is_frame(ignore):
        return as_pandas(ignore), "ignore"
    if isinstance(ignore, Sequence) and all(isinstance(rule, Mapping) for rule in ignore):
        return pd.DataFrame(list(map(dict, ignore)), dtype=object), "ignore"
    raise ValueError(
        "ignore must be a DataFrame, the path of a table, or a list of dicts such as "
        f"[{{'src': '10.0.0.0/8', 'kind': 'surge'}}]; not {show(ignore)}."
    )


class _RuleTable:
    """The user's table: which column is what, and the filled cells of each row."""

    def __init__(self, table: pd.DataFrame, name: str, modes: Sequence[str]) -> None:
        self._name = name
        self._headings = list(map(str, table.columns))
        self._rows = [_filled_cells(row) for row in table.astype(object).to_numpy()]
        self._unclaimed = dict(enumerate(self._headings))
        self._modes = {mode: self._claim_one([mode]) for mode in modes}
        self._kind = self._claim_one(["kind"])
        self._expiry = self._claim_one(_EXPIRY_NAMES)
        self._claim(_NOTE_NAMES)
        if self._unclaimed:
            heading = next(iter(self._unclaimed.values()))
            known = [*modes, "kind", "expires", "note"]
            raise InvalidDataError(
                f"{name} has a column {show(heading)}, which means nothing in a rule."
                f"{did_you_mean(heading, known)} The columns may be {', '.join(map(repr, known))}."
            )
        self._dates = DateReader("expires", None, None)

    def rules(self, kinds: Sequence[str]) -> list[_Rule]:
        """Read each row that is not empty."""
        dates = [_date_text(row[self._expiry]) for row in self._rows if self._expiry in row]
        self._dates.infer_format(
            pd.Index([text for text in dates if not text.isdigit()], dtype=str)
        )
        rules = []
        for number, row in enumerate(self._rows, 1):
            try:
                if row:
                    rules.append(self._rule(row, kinds))
            except InvalidDataError as error:
                cells = ", ".join(f"{self._headings[k]}={show(cell)}" for k, cell in row.items())
                raise InvalidDataError(f"{self._name}, row {number} ({cells}): {error}") from None
        return rules

    def _claim(self, names: Sequence[str]) -> list[int]:
        """The columns of these names that have no other meaning yet."""
        positions, headings = list(self._unclaimed), list(self._unclaimed.values())
        found = [positions[k] for name in names for k in matching_columns(headings, name)]
        self._unclaimed = {k: heading for k, heading in self._unclaimed.items() if k not in found}
        return found

    def _claim_one(self, names: Sequence[str]) -> int:
        """The one column of these names, or -1."""
        found = self._claim(names)
        if len(found) > 1:
            both = " and ".join(show(self._headings[k]) for k in found)
            raise InvalidDataError(f"The columns {both} of {self._name} mean the same. Keep one.")
        return found[0] if found else -1

    def _rule(self, row: dict[int, Any], kinds: Sequence[str]) -> _Rule:
        if not all(map(pd.api.types.is_scalar, row.values())):
            raise InvalidDataError("A cell must hold one text or number. Write a row for each.")
        labels = {mode: read_label(row[k]) for mode, k in self._modes.items() if k in row}
        kind = _read_kind(row[self._kind], kinds) if self._kind in row else None
        if not labels and kind is None:
            raise InvalidDataError(
                "The rule names no label and no kind, so it would hide everything. Name one, or "
                "delete the row."
            )
        last_day = self._read_day(row[self._expiry]) if self._expiry in row else None
        return _Rule(labels, kind, last_day)

    def _read_day(self, cell: Any) -> np.datetime64:
        text = _date_text(cell)
        micros, is_date = self._dates.read(pd.Index([text]))
        if text == self._dates.ambiguous:
            raise InvalidDataError(
                f"The day or the month may come first in {show(text)}. Write it as year-month-day."
            )
        if not is_date[0]:
            raise InvalidDataError(
                f"{show(text)} is no date. Write the rule's last day as in 2024-01-31, or leave "
                "the cell empty for a rule that never expires."
            )
        return np.datetime64(int(micros[0]) // DAY, "D")


def _filled_cells(row: Sequence[Any]) -> dict[int, Any]:
    cells = {
        k: cell for k, cell in enumerate(row) if pd.isna(cell) is not True and str(cell).strip()
    }
    return {k: cell.strip() if isinstance(cell, str) else cell for k, cell in cells.items()}


def _date_text(cell: Any) -> str:
    return f"{cell:%Y-%m-%d}" if isinstance(cell, date) else str(as_text(object_index([cell]))[0])


def _read_kind(cell: Any, kinds: Sequence[str]) -> str:
    word = "_".join(str(cell).casefold().replace("-", " ").split())
    kind = KIND_OF_REASON.get(word, word)
    if kind not in kinds:
        raise InvalidDataError(
            f"There is no kind {show(cell)}.{did_you_mean(word, kinds)} The kinds are "
            f"{', '.join(kinds)}; an empty cell means any."
        )
    return kind
