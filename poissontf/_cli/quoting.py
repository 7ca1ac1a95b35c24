"""Quoting for the commands that we suggest, so that a name is never taken for a flag or code."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Sequence

from poissontf._report import printable
from sparse_io import without_secrets


def file_word(name: str) -> str:
    """A file's name, which argparse will not take for a flag; or a URL without its secrets."""
    return f"./{name}" if name.startswith("-") and name != "-" else without_secrets(name)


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
    escaped = "".join(map(_for_printf, word))
    return f'"$(printf %b {shlex.quote(escaped)})"'


def _for_printf(character: str) -> str:
    """Write a control character or a backslash as the octal escapes of its bytes."""
    if character != "\\" and printable(character) == character:
        return character
    return "".join(f"\\0{byte:03o}" for byte in _bytes(character))


def _bytes(character: str) -> bytes:
    try:
        return os.fsencode(character)
    except UnicodeEncodeError:
        return character.encode(errors="surrogatepass")
