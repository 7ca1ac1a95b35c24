"""`poissontf convert`."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING

from poissontf import _exchange
from poissontf._cli import arguments, outputs, reading
from poissontf._cli.outputs import Kind
from poissontf._cli.status import Status
from poissontf._cli.summary import modes_and_sizes, rank_of
from poissontf._cli.terminal import print_json, print_lines, tell

if TYPE_CHECKING:
    from sparse_io import Input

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
    outputs.add_overwrite(parser)


def run(args: argparse.Namespace) -> Status:
    """Read, write and say what was written."""
    args.target = _STDOUT if args.target == "-" else args.target
    if args.target == _STDOUT and args.json:
        raise ValueError("The output and --json cannot both go to standard output. Name a file.")
    if args.target == _STDOUT and os.isatty(1):  # Labels may hold control characters.
        raise ValueError("The output is not for a terminal. Pipe it on, or name a file.")
    outputs.check_paths([args.target], [*args.files, args.config])
    from sparse_io import SparseTensor, write, writing

    is_ours = (args.to or args.target.rpartition(".")[2]).lower() == _MODEL
    format = None
    if not is_ours:  # Before the reading, which may be long.
        either = list(dict.fromkeys(writing.FORMATS + _exchange.EXPORT_FORMATS))
        format = writing.output_format(args.target, args.to, either)
    with reading.open_files(args) as files:
        content = reading.tensor_or_model(files, args)
        if format and isinstance(content, SparseTensor):
            _check_replaces_tensor(files, format, args)
        else:
            outputs.check_kinds(args, {Kind.FACTORS if format else Kind.MODEL: args.target})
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


def _check_replaces_tensor(files: Input, format: str, args: argparse.Namespace) -> None:
    """After `convert logs/*.csv`, the output is one more log, which may look like a tensor."""
    from sparse_io import DIALECTS, fold, wanted_columns

    if args.overwrite or not outputs.has_content(args.target):
        return
    found, _, columns = outputs.describe(args.target)
    families = {format}, {"csv", "tsv"}, set(DIALECTS)
    is_same_format = any({found, format} <= family for family in families)
    if is_same_format and args.to is not None:
        return
    outputs.check_kinds(args, {Kind.TENSOR: args.target})
    if not is_same_format:
        fault = f"is in the format {found}, not {format}"
    elif columns and files.holds_events:
        table = files.tables(wanted_columns(args.modes or ()))[0]
        if set(map(fold, table.columns)) != set(map(fold, columns)):
            return
        fault = "has the columns of the input, and may be one"
    else:
        return
    raise ValueError(
        f"The output {args.target!r} {fault}. Name the output after the inputs; to replace this "
        "file, give --overwrite."
    )
