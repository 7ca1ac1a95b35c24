"""Commands and flags to suggest, in which a name stays a name whatever it holds."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Sequence

from poissontf._report import printable


def file_word(name: str) -> str:
    """A file's name, which argparse will not take for a flag."""
    return f"./{name}" if name.startswith("-") and name != "-" else name


def flag_words(flag: str, values: Sequence[str]) -> list[str]:
    """A flag with its values. Among several, one that starts with a dash gets a space before it."""
    if len(values) == 1 and values[0].startswith("-"):
        return [f"{flag}={values[0]}"]
    return [flag, *(f" {value}" if value.startswith("-") else value for value in values)]


def column(text: str) -> str:
    """Parse one of a flag's columns: the inverse of `flag_words`."""
    return text[1:] if text.startswith(" -") else text


def for_shell(words: Iterable[str]) -> str:
    """A line to paste into a POSIX shell, without control characters."""
    return " ".join(map(_quote, words))


def _quote(word: str) -> str:
    if printable(word) == word:
        return shlex.quote(word)
    spelled = "".join(
        character if _is_plain(character) else "".join(map("\\0{:03o}".format, _bytes(character)))
        for character in word
    )
    return f'"$(printf %b {shlex.quote(spelled)})"'


def _is_plain(character: str) -> bool:
    return character != "\\" and printable(character) == character


def _bytes(character: str) -> bytes:
    try:
        return os.fsencode(character)
    except UnicodeEncodeError:
        return character.encode(errors="surrogatepass")
