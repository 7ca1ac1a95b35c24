"""The library's messages in terms of flags."""

from __future__ import annotations

import argparse
import re
import shlex
from collections.abc import Collection

_POSITIONAL = {"command", "files", "model", "target"}
_VERBS = ("must ", "applies ", "names ", "cannot ", "needs ", "takes ")
_VALUE = r""""[^"]*"|'[^']*'|\[[^\]]*\]|\{"[^"]*": "[^"]*"\}|\.\.\.|False|\d+(?:\.\d+)?"""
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
        words = [a or b for a, b in re.findall(r""""([^"]*)"|'([^']*)'""", value)]
        words = ["=".join(words)] if value.startswith("{") else words
        return f"{flag(found[1])} {shlex.join(words) if words else value.strip('[]')}".rstrip()

    first, space, rest = message.partition(" ")
    if first in options and rest.startswith(_VERBS):
        message = flag(first) + space + rest
    return _KEYWORD.sub(reword, message)
