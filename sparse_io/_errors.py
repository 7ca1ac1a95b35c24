"""The error and the warning for faults in the user's data, their wording, and simple checks."""

from __future__ import annotations

import json
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

_OWN_PACKAGES = ("sparse_io", "poissontf")


class InvalidDataError(ValueError):
    """The data or an option cannot be used; the message names the cause and the cure."""

    __module__ = "sparse_io"  # Tracebacks and pickles name the package, so this file can move.


class NoEventsError(InvalidDataError):
    """A table has no rows, or none that were kept."""


class AllDroppedError(NoEventsError):
    """A table has rows, and none was kept."""


class TooManyBinsError(InvalidDataError):
    """Some times span more bins than are allowed."""


class DataWarning(UserWarning):
    """Something in the data was dropped or guessed."""

    __module__ = "sparse_io"


@contextmanager
def public_errors() -> Iterator[None]:
    """Keep the private subclasses of `InvalidDataError` out of tracebacks and pickles."""
    try:
        yield
    except InvalidDataError as error:
        if type(error) is InvalidDataError:
            raise
        raise InvalidDataError(*error.args) from None


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning, attributed to the first caller outside the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def plural(number: int, noun: str) -> str:
    """A number with its noun: "1 row", "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(value: object) -> str:
    """Quote a value from the data, escaped and cut to a readable length."""
    if type(value).__module__ == "numpy":
        value = getattr(value, "tolist", lambda: value)()
    try:
        text = repr(value)
    except (NotImplementedError, OverflowError):  # A time with a zone, beyond the year 9999.
        text = str(getattr(value, "asm8", "?"))
    return text if len(text) <= 80 else f"{text[:77]}..."


def quoted(name: str) -> str:
    """A name from the data as a string literal, for an option that a message suggests."""
    return json.dumps(name, ensure_ascii=False)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that suggests the nearest choice; or nothing."""
    import difflib

    by_lower_case = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def is_ordered(items: object) -> bool:
    """Whether this is a collection with an order of its own, and not one string."""
    return isinstance(items, Iterable) and not isinstance(items, str | set | frozenset)


def check_limit(name: str, value: object, most: int = 2**63) -> None:
    """Refuse an option that sets a limit unless it is an integer from 1 to `most`."""
    is_in_range = isinstance(value, numbers.Integral) and 0 < int(value) <= most
    if isinstance(value, bool) or not is_in_range:
        raise InvalidDataError(f"{name} must be an integer from 1 to {most:,}; got {show(value)}.")
