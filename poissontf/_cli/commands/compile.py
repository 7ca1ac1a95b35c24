"""`poissontf compile`."""

from __future__ import annotations

import argparse
import os

from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Compile all solvers now and cache them, so that no later run waits for that."

_CURE = "Set NUMBA_CACHE_DIR to a writable folder with free space."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no flags of its own."""


def run(args: argparse.Namespace) -> Status:
    """Fill the cache on all cores, and say where it is."""
    from poissontf._cli.warmup import fill_cache  # It loads the compiler.

    used = fill_cache()
    folders = []
    for status in used:
        if status.folder is None:
            raise OSError(f"No folder for the cache is writable. {_CURE}")
        if status.error:
            raise OSError(f"Cannot write to {status.folder}: {status.error}. {_CURE}")
        folders.append(status.folder)
    folder = os.path.abspath(os.path.commonpath(folders))
    kernels = len({status.name for status in used})
    compiled = len({status.name for status in used if status.was_compiled})
    if args.json:
        print_json({"folder": folder, "kernels": kernels, "compiled": compiled})
    else:
        print_lines([f"{kernels} kernels are cached in {folder}; {compiled} new."])
    return Status.DONE
