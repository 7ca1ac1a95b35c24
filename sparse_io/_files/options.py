"""The options for reading files, checked before any is opened."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparse_io._errors import InvalidDataError, check_limit, is_ordered, show

MAX_ORDER = 32
MAX_LINE = 1 << 24
MAX_BYTES = 1 << 38
_LONGEST_LINE = 1 << 30  # Arrow parses at most 2 GiB at a time.


@dataclass(frozen=True)
class FileOptions:
    """The keyword options that `read` has and `from_events` lacks.

    With `keeps_dense`, which is for the command line, a dense array is not made a tensor. With
    `wants_model`, which is for `load`, data that is stored beside a model is passed over.
    """

    format: str | None = None
    encoding: str | None = None
    quotes: bool = True
    names: Sequence[str] | None = None
    sheet: str | Sequence[str] | None = None
    variable: str | None = None
    index_base: int | None = None
    shape: Sequence[int] | None = None
    max_order: int = MAX_ORDER
    max_line: int = MAX_LINE
    max_bytes: int = MAX_BYTES
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    keeps_dense: bool = False
    wants_model: bool = False

    def __post_init__(self) -> None:
        check_limit("max_order", self.max_order)
        check_limit("max_line", self.max_line, _LONGEST_LINE)
        check_limit("max_bytes", self.max_bytes)
        if not isinstance(self.quotes, bool):
            raise InvalidDataError(f"quotes must be True or False; got {show(self.quotes)}.")
        if self.index_base not in (None, 0, 1):
            raise InvalidDataError(f"index_base must be 0 or 1; got {show(self.index_base)}.")
        if self.names is not None:
            object.__setattr__(self, "names", _checked_names(self.names))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)  # Refuses codecs such as "zip" too.
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InvalidDataError(
                    f"{show(self.encoding)} is not an encoding. Use a name such as "
                    'encoding="cp1251", or cp1250, shift_jis, gbk or mac_roman.'
                ) from None

    def check_order(self, order: int, name: str) -> None:
        """Refuse a file that asks for too many modes."""
        if order > self.max_order:
            raise InvalidDataError(
                f"{name} has {order:,} modes, and the limit is {self.max_order:,}. If it is "
                f"indeed such a tensor, give max_order={order}."
            )

    def check_size(self, size: int, name: str) -> None:
        """Refuse a file that is too large once decompressed."""
        if size > self.max_bytes:
            raise InvalidDataError(
                f"{name} decompresses to more than the limit of {self.max_bytes:,} bytes. If "
                f"that is expected, raise the limit, as in max_bytes={2 * size}."
            )


def _checked_names(given: Sequence[str]) -> tuple[str, ...]:
    names = tuple(given) if is_ordered(given) else ()
    are_words = all(isinstance(name, str) and name.strip() for name in names)
    if not (names and are_words and len(set(names)) == len(names)):
        raise InvalidDataError(
            "names must list a name of its own for each column, as in "
            f'names=["source", "target", "time"]; got {show(given)}.'
        )
    return tuple(name.strip() for name in names)
