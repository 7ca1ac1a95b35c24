"""`poissontf compile`.

It runs up to three processes, prints the folder of the cache, and ends with the status 1 if it
cannot save there. NUMBA_CPU_NAME=generic makes a cache that runs anywhere, more slowly. Older
releases of numba, such as 0.61, also compare the times of the source files, so a copy of the
installation must keep those.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

if TYPE_CHECKING:
    from poissontf._kernels import KernelStatus

SUMMARY = "Compile all solvers now and cache them, so that no later run waits for that."

_PACKAGE = Path(__file__).parents[2]
_CURE = "Set NUMBA_CACHE_DIR to a writable folder with free space."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no flags of its own."""


def run(args: argparse.Namespace) -> Status:
    """Fill the cache on all cores, and say where it is."""
    from poissontf._cli.warmup import fill_cache  # It loads the compiler.

    used = fill_cache()
    folders = sorted({_cache_root(status) for status in used})
    kernels = len({status.name for status in used})
    compiled = len({status.name for status in used if status.was_compiled})
    if args.json:
        print_json({"folders": folders, "kernels": kernels, "compiled": compiled})
    else:
        print_lines([f"{kernels} kernels are cached in {' and '.join(folders)}; {compiled} new."])
    return Status.DONE


def _cache_root(status: KernelStatus) -> str:
    """The package or the cache's folder, in which numba has a folder for each of ours."""
    if status.folder is None:
        raise OSError(f"No folder for the cache is writable. {_CURE}")
    if status.error:
        raise OSError(f"Cannot write to {status.folder}: {status.error}. {_CURE}")
    folder = Path(status.folder).absolute()
    return str(_PACKAGE if folder.name == "__pycache__" else folder.parent)
