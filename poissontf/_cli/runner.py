"""Parsing the command line, running a command, and turning its outcome into an exit status."""

from __future__ import annotations

import argparse
import errno
import gc
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NoReturn

from poissontf._cli import arguments, config
from poissontf._cli.commands import COMMANDS
from poissontf._cli.interrupt import run_interruptibly
from poissontf._cli.messages import as_flags, options_of
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_lines, print_message

_EPILOG = (
    "Exit status: 0 done; 2 bad usage or input; 3 stopped before convergence (results are still "
    "written); 4 new incidents from watch, or alerts with --fail-on-alert; "
    "130 or 143 ended by SIGINT or SIGTERM; 1 anything else."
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


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a user's script would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, epilog=_EPILOG, **options)

    def error(self, message: str) -> NoReturn:
        if message.endswith("required: FILE"):
            message += ". Name the files before any flag that takes several words, such as --modes"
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
        print_message(f"poissontf: warning: {as_flags(str(message), options)}")

    try:
        args = config.parse(*_parsers(), sys.argv[1:] if argv is None else argv)
        options = options_of(args)
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            return int(COMMANDS[args.command].run(args))
    except ValueError as error:
        message, status = as_flags(str(error), options), Status.BAD_INPUT
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        status = Status.BAD_INPUT if error.errno in _BAD_PATH else Status.FAILED
    except ImportError as error:
        message, status = str(error), Status.FAILED
    except MemoryError:
        message, status = "Out of memory. Lower the rank, or use fewer labels.", Status.FAILED
    print_message(f"poissontf: error: {message}")
    return status


def _parsers() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """Return the parser of the whole command line, and that of each command."""
    parser = _Parser(
        prog="poissontf",
        description="Find the patterns in sparse counts by Poisson tensor factorization.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        add = command.add_argument
        add("--json", action=argparse.BooleanOptionalAction, help="print JSON")
        add("--config", type=arguments.path, metavar="TOML", help="a file of options; flags win")
    return parser, commands.choices
