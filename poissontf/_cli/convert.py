"""`poissontf convert`."""

from __future__ import annotations

import argparse
import os
from contextlib import suppress
from typing import TYPE_CHECKING

from poissontf._cli import arguments, reading
from poissontf._cli.status import Status
from poissontf._cli.summary import modes_and_sizes, rank_of
from poissontf._cli.terminal import print_json, print_lines, tell

if TYPE_CHECKING:
    from sparse_io._files.inputs import Input

SUMMARY = "Write event tables, a tensor or a model in another format."

_MODEL, _STDOUT = "ptf", "/dev/stdout"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    reading.add_flags(parser)
    parser.add_argument(
        "target",
        type=arguments.path,
        metavar="OUT",
        help="for a tensor .tns, .csv, .tsv, .parquet, .npz, .mtx or .sptensor; for a model .csv, "
        ".tsv, .parquet, .xlsx, .ktensor or .ptf; a further .gz, .bz2, .xz or .zst compresses; "
        "- is standard output",
    )
    parser.add_argument(
        "--to",
        metavar="FORMAT",
        help="the output's format, if its name does not tell: one of those, or a text dialect "
        "(toolbox, pyttb, sparten, genten)",
    )


def run(args: argparse.Namespace) -> Status:
    """Read, write and say what was written."""
    args.target = _STDOUT if args.target == "-" else args.target
    if args.target == _STDOUT and args.json:
        raise ValueError("The output and --json cannot both go to standard output. Name a file.")
    if args.target == _STDOUT and os.isatty(1):  # Labels may hold control characters.
        raise ValueError("The output is not for a terminal. Pipe it on, or name a file.")
    arguments.check_outputs([args.target], [*args.files, args.config])
    from poissontf._models import exporting
    from sparse_io import SparseTensor, write
    from sparse_io._files import writing

    is_ours = (args.to or args.target.rpartition(".")[2]).lower() == _MODEL
    if not is_ours:  # Before the reading, which may be long.
        either = list(dict.fromkeys(writing.FORMATS + exporting.FORMATS))
        writing.output_format(args.target, args.to, either)
    with reading.open_files(args) as files:
        if args.to is None and _is_like(files, args):
            raise ValueError(
                f"The output {args.target!r} has the columns of the input, and may be one. Name "
                "the output after the inputs; to replace this file, name its format with --to."
            )
        content = reading.tensor_or_model(files, args)
    result: dict[str, object] = {"output": args.target, "shape": content.shape}
    result["modes"] = content.mode_names
    if isinstance(content, SparseTensor):
        if is_ours:
            raise ValueError("A .ptf file holds a model. To make one of this data, run fit.")
        write(content, args.target, args.to)
        result |= {"kind": "tensor", "nnz": content.nnz, "total": float(content.values.sum())}
        size = f"{content.nnz:,} nonzeros"
    else:
        if is_ours:
            content.save(args.target)
        elif hasattr(content, "core"):
            raise ValueError(
                "These formats hold CP models, and this is a Tucker model. For its components, "
                "use 'poissontf show --json'."
            )
        else:
            content.export(args.target, args.to)
        result |= {"kind": "model", "rank": rank_of(content)}
        size = f"rank {rank_of(content)}"
    line = f"Wrote {args.target}: {modes_and_sizes(content.mode_names, content.shape)}, {size}"
    if args.json:
        print_json(result)
    elif args.target == _STDOUT:
        tell(line)
    else:
        print_lines([line])
    return Status.DONE


def _is_like(files: Input, args: argparse.Namespace) -> bool:
    """Whether the output is one more log, as after `convert logs/*.csv`."""
    from sparse_io._core.table import matching_columns
    from sparse_io._files.inputs import VALUE_COLUMN, wanted_columns
    from sparse_io._system.paths import expanded, is_stream

    if not files.holds_events or is_stream(expanded(args.target)):
        return False
    target = argparse.Namespace(**vars(args) | {"files": [args.target]})
    wanted = wanted_columns(args.modes or ())
    with suppress(ValueError, OSError), reading.open_files(target) as existing:
        if not existing.holds_events:
            return False
        ours, theirs = (each.tables(wanted)[0].columns for each in (files, existing))
        if not wanted:
            return files.formats == existing.formats and len(ours) == len(theirs)
        is_written = theirs[-1] == VALUE_COLUMN and list(ours) != list(theirs)
        has_modes = all(any(matching_columns(theirs, name) for name in each) for each in wanted)
        return has_modes and not is_written
    return False
