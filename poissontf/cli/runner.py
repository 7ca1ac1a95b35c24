"""Parsing the command line, running a command, and turning its outcome into an exit status.

Commands import the library only when they run, so that `--help` is immediate.
"""

from __future__ import annotations

import argparse
import errno
import gc
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NoReturn

from poissontf.cli import demo, fit, show
from poissontf.cli.interrupt import run_interruptibly
from poissontf.cli.status import Status
from poissontf.cli.terminal import print_lines, tell

_COMMANDS = {"demo": demo, "fit": fit, "show": show}
_EPILOG = (
    "Exit status: 0 done; 2 bad usage or input; 3 stopped before convergence (results are still "
    "written); 130 interrupted; 1 anything else."
)
# These say that a path was wrong. Others, such as a full disk, are failures.
_BAD_PATH = {
    errno.EACCES,
    errno.EISDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EPERM,
    errno.EROFS,
}
_KEYWORD = re.compile(r"""(?<![\w'"-])(\w+)=("[^"]*"|'[^']*'|\[[^\]]*\]|\.\.\.|\d+(?:\.\d+)?)?""")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a user's script would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, epilog=_EPILOG, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")

    def print_help(self, file: object = None) -> None:
        print_lines(self.format_help().splitlines())


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **options: Any) -> NoReturn:
        from importlib.metadata import version

        print_lines([f"poissontf {version('poissontf')}"])
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, by default the process's own, and return the exit status."""
    if argv is not None:
        return int(run_interruptibly(lambda: _run(argv)))
    # The process is ours. Collecting the imports' many objects, as they load and again on exit,
    # would take a quarter of a short run.
    gc.set_threshold(100_000)
    status = run_interruptibly(lambda: _run(None))
    gc.freeze()
    return int(status)


def _run(argv: Sequence[str] | None) -> int:
    options: Collection[str] = ()

    def show_warning(message: Warning | str, *unused: object) -> None:
        tell(f"poissontf: warning: {_as_flags(str(message), options)}")

    try:
        args = _parser().parse_args(argv)
        options = vars(args).keys() - {"command", "files", "model"}
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            return int(_COMMANDS[args.command].run(args))
    except ValueError as error:
        message, status = _as_flags(str(error), options), Status.BAD_INPUT
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        status = Status.BAD_INPUT if error.errno in _BAD_PATH else Status.FAILED
    except MemoryError:
        message, status = "Out of memory. Lower the rank, or use fewer labels.", Status.FAILED
    tell(f"poissontf: error: {message}")
    return status


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="poissontf",
        description="Find the patterns in sparse counts by Poisson tensor factorization.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _as_flags(message: str, options: Collection[str]) -> str:
    """Reword the library's `bad_dates="drop"` and `max_iter must` in terms of flags."""

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    def reword(found: re.Match[str]) -> str:
        if found[1] not in options:
            return found[0]
        import shlex

        value = found[2] or ""
        words = [a or b for a, b in re.findall(r""""([^"]*)"|'([^']*)'""", value)]
        return f"{flag(found[1])} {shlex.join(words) if words else value.strip('[]')}".rstrip()

    first, space, rest = message.partition(" ")
    if first in options and rest.startswith(("must ", "applies ")):
        message = flag(first) + space + rest
    return _KEYWORD.sub(reword, message)
