"""`poissontf fit`."""

from __future__ import annotations

import argparse
from time import perf_counter

from poissontf.cli import arguments, summary
from poissontf.cli.status import Status
from poissontf.cli.terminal import print_json, print_lines, tell

SUMMARY = "Fit a model to event tables or a tensor file, and list its components."

_FIT_OPTIONS = ("method", "tol", "max_iter", "max_time", "search", "seed", "threads")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add(
        "--rank",
        type=arguments.positive_integer,
        required=True,
        metavar="N",
        help="the number of components",
    )
    add("-o", "--output", metavar="MODEL", help="save the model to this file")
    arguments.add_top(parser)
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="show progress on standard error (default: on)",
    )
    arguments.add_input(parser)
    add = parser.add_argument_group("fitting").add_argument
    add("--method", help="auto (the default), or the published pdnr, pqnr or mu")
    add("--tol", type=float, help="the KKT violation to reach (default: 1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most sweeps per descent (default: 10000)")
    add("--max-time", type=float, metavar="SECONDS", help="the most time for the fit")
    add("--init", metavar="MODEL", help="start from this model, matched by label")
    add("--search", type=int, metavar="N", help="rounds against local minima; 0 is one descent")
    add("--seed", type=int, metavar="N", help="fixes every random choice (default: 0)")
    add("--threads", type=int, metavar="N", help="default: one per available core")


def run(args: argparse.Namespace) -> Status:
    """Read, fit, save and describe."""
    if args.output is not None:
        arguments.check_output(args.output, args.files)

    from poissontf.fitting import check_options, fit
    from poissontf.models.poisson import load

    options = {name: value for name in _FIT_OPTIONS if (value := getattr(args, name)) is not None}
    check_options(**options)  # Before the reading, which may be long.
    init = None if args.init is None else load(args.init)
    started = perf_counter()
    X = arguments.read_input(args)
    if args.progress:
        shape = " x ".join(f"{size:,}" for size in X.shape)
        tell(f"read {shape} with {X.nnz:,} nonzeros in {perf_counter() - started:.1f} s")

    model = fit(X, args.rank, init=init, progress=args.progress, **options)
    if args.output is not None:
        model.save(args.output)
    if args.json:
        print_json(summary.as_json(model, args.top))
    else:
        print_lines(summary.describe(model, args.top))
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED
