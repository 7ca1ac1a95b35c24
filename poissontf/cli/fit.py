"""`poissontf fit`."""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from time import perf_counter

from poissontf.cli import arguments, interrupt, observing, reading, summary
from poissontf.cli.status import Status
from poissontf.cli.terminal import print_json, print_lines, tell

SUMMARY = "Fit a model to event tables or a tensor file, and list its components."

_SOLVER_OPTIONS = ("method", "tol", "max_iter", "max_time", "search", "seed", "threads")
_OTHER_OPTIONS = ("checkpoint", "checkpoint_every", "max_memory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add(
        "--rank",
        type=lambda text: text if text == "auto" else arguments.positive_integer(text),
        required=True,
        metavar="N|auto",
        help="the number of components, or auto to choose it as 'poissontf rank' does",
    )
    add("-o", "--output", type=arguments.path, metavar="MODEL", help="save the model to this file")
    add(
        "--export",
        type=arguments.path,
        metavar="FILE",
        help="also write the factors, as .csv, .tsv, .parquet, .xlsx or .ktensor",
    )
    arguments.add_top(parser)
    arguments.add_progress(parser)
    reading.add_flags(parser)
    observing.add_flags(parser)
    add = parser.add_argument_group("fitting").add_argument
    add("--method", help="auto (the default), or the published pdnr, pqnr or mu")
    add("--tol", type=float, help="the KKT violation to reach (default: 1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most sweeps per descent (default: 10000)")
    add("--max-time", type=float, metavar="SECONDS", help="the most time for the fit")
    add(
        "--init",
        type=arguments.path,
        metavar="MODEL",
        help="start from this model, matched by label",
    )
    add("--search", type=int, metavar="N", help="rounds against local minima; 0 is one descent")
    add("--seed", type=int, metavar="N", help="fixes every random choice (default: 0)")
    add("--threads", type=int, metavar="N", help="default: one per available core")
    add(
        "--max-memory",
        type=arguments.size,
        metavar="BYTES",
        help="refuse a fit that needs more, such as 8G (default: the machine's or container's)",
    )
    add(
        "--checkpoint",
        type=arguments.path,
        metavar="FILE",
        help="save the fit at intervals and on SIGTERM or SIGINT; the same command resumes it",
    )
    add("--checkpoint-every", type=float, metavar="SECONDS", help="the interval (default: 60)")


def run(args: argparse.Namespace) -> Status:
    """Read, fit, save and describe."""
    _check(args)
    from poissontf.fitting import fit
    from poissontf.models.poisson import load
    from sparse_io.paths import expanded

    init = None if args.init is None else load(args.init)
    options = observing.options(args) | arguments.given(args, _SOLVER_OPTIONS + _OTHER_OPTIONS)
    started = perf_counter()
    X = reading.read(args)
    checkpoint = None if args.checkpoint is None else expanded(args.checkpoint)
    if args.progress:
        shape = " x ".join(f"{size:,}" for size in X.shape)
        tell(f"read {shape} with {X.nnz:,} nonzeros in {perf_counter() - started:.1f} s")
        if checkpoint and checkpoint.exists():
            tell(f"found the checkpoint {checkpoint}")

    with interrupt.patience() if checkpoint else nullcontext():
        model = fit(X, args.rank, init=init, progress=args.progress, **options)
    if args.output is not None:
        model.save(args.output)
    if args.export is not None:
        model.export(args.export)
    if checkpoint and checkpoint.is_file():
        if model.info.stop_reason == "converged" and (args.output or args.export):
            checkpoint.unlink(missing_ok=True)  # The next run may have new data, and refuse it.
        elif model.info.stop_reason == "max_time":
            tell(f"poissontf: warning: Out of time. The same command goes on from {checkpoint}.")
    if args.json:
        print_json(summary.as_json(model, args.top))
    else:
        print_lines(summary.describe(model, args.top))
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED


def _check(args: argparse.Namespace) -> None:
    """Refuse now what would otherwise be refused after the reading or the fit."""
    inputs = [*args.files, *observing.files(args), args.config]
    arguments.check_outputs([args.output, args.export, args.checkpoint], inputs)
    from poissontf.checks import check_number
    from poissontf.fitting import check_options

    check_options(**arguments.given(args, _SOLVER_OPTIONS))
    if args.checkpoint_every is not None:
        check_number("checkpoint_every", args.checkpoint_every, infinite=True)
    if args.export is not None:
        from poissontf.models.exporting import FORMATS
        from sparse_io.writing import output_format

        output_format(args.export, None, FORMATS)
