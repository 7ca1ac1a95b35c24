"""The library's messages in terms of flags."""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Collection
from contextlib import suppress

from poissontf._cli.quoting import flag_words, for_shell

_POSITIONAL = {"command", "files", "model", "target", "state", "ids", "id"}
_VERBS = ("must ", "applies ", "names ", "cannot ", "needs ", "takes ")
# A keyword argument as the library's messages write one: its name, and perhaps its value.
_TEXT = r'"(?:[^"\\]|\\.)*"'
_VALUE = rf"""{_TEXT}|'[^']*'|\[[^\]]*\]|\{{{_TEXT}: {_TEXT}\}}|\.\.\.|False|True|\d+(?:\.\d+)?"""
_KEYWORD = re.compile(rf"""(?<![\w'"/-])(\w+)=({_VALUE})?""")


def options_of(args: argparse.Namespace) -> Collection[str]:
    """Return the names of the options for which the command has a flag."""
    return vars(args).keys() - _POSITIONAL


def flag(option: str) -> str:
    """Return an option's flag."""
    return "--" + option.replace("_", "-")


def as_flags(message: str, options: Collection[str]) -> str:
    """Reword such phrases as `bad_dates="drop"` and `max_iter must`."""

    def reword(found: re.Match[str]) -> str:
        if found[1] not in options:
            return found[0]
        value = found[2] or ""
        if value == "False":
            return flag(f"no_{found[1]}")
        if value == "True":
            return flag(found[1])
        words = list(map(_unquoted, re.findall(f"{_TEXT}|'[^']*'", value)))
        if value.startswith("{"):
            words = ["=".join(words)]
        if words:
            return for_shell(flag_words(flag(found[1]), words))
        return f"{flag(found[1])} {value.strip('[]')}".rstrip()

    first, space, rest = message.partition(" ")
    if first in options and rest.startswith(_VERBS):
        message = flag(first) + space + rest
    return _KEYWORD.sub(reword, message)


def _unquoted(literal: str) -> str:
    with suppress(ValueError):
        return str(json.loads(literal))
    return literal[1:-1]
