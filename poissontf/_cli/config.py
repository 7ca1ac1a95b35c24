"""Options from a TOML file, whose keys are the names of the flags. The command line wins.

A key may have "-" or "_", and an unknown one is an error. At the top, `top` and `exposure` are the
fit's, so `forecast`, `alerts`, `score` and `update` take them only from their own tables;
`forecast` likewise `start` and `end`. The flags `--no-json` and `--progress` undo the keys
`json = true` and `progress = false`.
"""

from __future__ import annotations

import argparse
import datetime as dt
import glob
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import sparse_io
from poissontf._cli import arguments

Commands = Mapping[str, argparse.ArgumentParser]

# At the top of a file these keys are meant for the fit: `top` counts its labels, and the others
# describe its bins.
_NOT_FROM_THE_TOP = {
    "forecast": {"top", "exposure", "start", "end"},
    "alerts": {"exposure"},
    "score": {"top", "exposure"},
    "update": {"exposure"},
}
_TAKE_IDS = ("explain", "accept")


def parse(
    parser: argparse.ArgumentParser, commands: Commands, words: Sequence[str]
) -> argparse.Namespace:
    """Parse a command line, and fill what it leaves open from its `--config` file."""
    name = _config_named(words)
    if name is None or words[0] not in commands:
        return parser.parse_args(words)
    name = os.path.expanduser(name)
    actions = _actions(commands[words[0]])
    values = {}
    for key, value in _settings(name, words[0], commands).items():
        try:
            values[key] = _convert(actions[key], value, Path(name).parent)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise ValueError(f"In {name}, {key} {error}.") from None
        actions[key].required = False
        actions[key].default = None
    if "files" in values:  # So that a lone name is convert's output.
        actions["files"].nargs = "*"
    if "state" in values and words[0] in _TAKE_IDS and not any(map(os.path.isdir, words[1:])):
        words = [words[0], values["state"], *words[1:]]  # Or the first id would be taken for it.
    args = parser.parse_args(words)
    for key, value in values.items():
        if getattr(args, key) in (None, []):
            setattr(args, key, value)
    return args


def _config_named(words: Sequence[str]) -> str | None:
    finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    finder.add_argument("--config", nargs="?")
    name: str | None = finder.parse_known_args(words)[0].config
    return name


def _actions(command: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """The first flag of each option: `--count`, and not `--no-count`."""
    actions: dict[str, argparse.Action] = {}
    for action in command._actions:
        if action.dest not in ("help", "config"):
            actions.setdefault(action.dest, action)
    return actions


def _settings(name: str, command: str, commands: Commands) -> dict[str, Any]:
    """The file's top-level keys that suit the command, and then those of the command's table."""
    document = _read_toml(name)

    def checked(table: Mapping[str, Any], known: Sequence[str], place: str) -> dict[str, Any]:
        options = {key.replace("-", "_"): value for key, value in table.items()}
        if len(options) < len(table):
            raise ValueError(f"{name} sets an option twice{place}, with - and with _. Remove one.")
        unknown = [key for key in options if key not in known]
        if unknown:
            hint = sparse_io.did_you_mean(unknown[0], [*known, *commands])
            raise ValueError(f"{name} has the unknown option {unknown[0]!r}{place}.{hint}")
        return options

    by_command = {}
    for other, parser in commands.items():
        if isinstance(document.get(other), dict):
            table = document.pop(other)
            by_command[other] = checked(table, list(_actions(parser)), f" in [{other}]")
    all_options = [key for parser in commands.values() for key in _actions(parser)]
    top_level = checked(document, all_options, "")

    suited = set(_actions(commands[command])) - _NOT_FROM_THE_TOP.get(command, set())
    shared = {key: value for key, value in top_level.items() if key in suited}
    return shared | by_command.get(command, {})


def _read_toml(name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(sparse_io.decode_unicode(Path(name).read_bytes()))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not valid TOML in UTF-8: {error}.") from None


def _convert(action: argparse.Action, value: Any, folder: Path) -> Any:
    """What argparse would have stored, had the value come from flags."""
    if action.dest == "count" and value is False:
        return False
    if action.dest == "distinct" and isinstance(value, bool):
        return value
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"must be true or false, not {value!r}")
        return value
    is_repeated = type(action) is argparse._AppendAction
    is_list = action.nargs in ("+", "*")
    if not (is_repeated or is_list):
        return _convert_word(action, value, folder)
    if isinstance(value, dict) and "=" in str(action.metavar):
        value = [f"{key}={item}" for key, item in value.items()]
    items = value if isinstance(value, list) else [value]
    if not items:
        raise ValueError("is empty: give it a value, or remove it")
    if is_repeated and is_list:
        groups = items if all(isinstance(item, list) for item in items) else [items]
        return [[_convert_word(action, item, folder) for item in group] for group in groups]
    if action.type is arguments.path:
        return [
            name
            for item in items
            for name in _matches(item, _convert_word(action, item, folder), folder)
        ]
    return [_convert_word(action, item, folder) for item in items]


def _convert_word(action: argparse.Action, value: object, folder: Path) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float | dt.date):
        raise ValueError(f"must be text or a number, not {value!r}")
    if action.type is arguments.path:
        is_as_given = value in ("-", "") or sparse_io.is_url(value)
        return value if is_as_given else os.path.join(folder, os.path.expanduser(str(value)))
    try:
        converted = action.type(str(value)) if callable(action.type) else str(value)
    except ValueError:
        expected = "an integer" if action.type is int else "a number"
        raise ValueError(f"must be {expected}, not {value!r}") from None
    if action.choices is not None and converted not in action.choices:
        raise ValueError(f"must be one of {', '.join(map(repr, action.choices))}, not {value!r}")
    return converted


def _matches(pattern: object, name: str, folder: Path) -> list[str]:
    """Expand a pattern, as a shell would. One without a match is kept, to be reported later."""
    if name == "-" or os.path.lexists(name):
        return [name]
    found = glob.glob(os.path.expanduser(str(pattern)), root_dir=folder, recursive=True)
    return [os.path.join(folder, each) for each in sorted(found)] or [name]
