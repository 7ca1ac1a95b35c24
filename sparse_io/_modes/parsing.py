"""The `modes` argument: which column each mode comes from, and how that is binned."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sparse_io._errors import InvalidDataError, is_ordered, show
from sparse_io._schema import ModeSpec
from sparse_io._tables import matching_columns


def parse_modes(modes: Iterable[object], columns: Sequence[str]) -> tuple[ModeSpec, ...]:
    """Read the `modes` argument. A column whose name holds a colon is taken whole."""
    texts = mode_texts(modes)
    specs = tuple(
        ModeSpec(text) if matching_columns(columns, text) else ModeSpec.parse(text)
        for text in texts
    )
    names = [spec.name for spec in specs]
    for name in names:
        if names.count(name) > 1:
            raise InvalidDataError(
                f"Two modes would be named {name!r}. Use a column once, or once with a grain "
                "and again with a cycle, as in 'time:day' and 'time:hour_of_day'."
            )
    return specs


def mode_texts(modes: Iterable[object]) -> list[str]:
    """The `modes` argument as two or more strings."""
    texts = [str(mode) for mode in modes] if is_ordered(modes) else []
    if len(texts) < 2:
        raise InvalidDataError(
            "A tensor needs at least 2 modes: give a list of columns, as in "
            f'modes=["sender", "receiver", "time:day"]; got {show(modes)}.'
        )
    return texts


def wanted_columns(modes: Sequence[str], count: str | None = None) -> list[list[str]]:
    """The names that each needed column may have. A colon or a plus may be part of the name."""
    wanted = []
    for mode in modes:
        column = mode.rpartition(":")[0] or mode
        if "+" in column:
            wanted += [[mode, column, part] for part in column.rsplit("+", 1)]
        else:
            wanted.append([mode, column])
    return wanted if count is None else [*wanted, [count]]
