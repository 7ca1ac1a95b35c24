"""`poissontf fit`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from time import perf_counter
from typing import Any

from poissontf._cli import arguments, interrupt, observing, outputs, reading
from poissontf._cli.listing import print_model
from poissontf._cli.outputs import Kind
from poissontf._cli.status import Status
from poissontf._cli.terminal import tell

SUMMARY = "Fit a model to event tables or a tensor file, and list its components."

_SOLVER_OPTIONS = ("method", "tol", "max_iter", "max_time", "search", "seed", "threads")
_OTHER_OPTIONS = ("checkpoint", "checkpoint_every", "max_memory")
_LOSS_OPTIONS = ("loss", "nonnegative", "symmetric", "weights", "cure")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add(
        "--rank",
        type=lambda text: text if text == "auto" else arguments.positive_integer(text),
        metavar="N|auto",
        help="the number of components, or auto to choose it as 'poissontf rank' does",
    )
    add(
        "--tucker",
        type=lambda text: text if text == "whole" else arguments.positive_integer(text),
        nargs="+",
        metavar="R",
        help="in place of --rank, a Tucker model with so many components in each mode; 'whole' "
        "leaves a mode as it is; the loss is Poisson's, or --loss ls",
    )
    add("-o", "--output", type=arguments.path, metavar="MODEL", help="save the model to this file")
    add(
        "--export",
        type=arguments.path,
        metavar="FILE",
        help="also write the factors, as .csv, .tsv, .parquet, .xlsx or .ktensor",
    )
    outputs.add_overwrite(parser)
    arguments.add_top(parser)
    arguments.add_progress(parser)
    reading.add_flags(parser)
    observing.add_flags(parser)
    add = parser.add_argument_group("other losses than Poisson's").add_argument
    add(
        "--loss",
        help="ls, a beta (kl is 1, is 0), rician:SIGMA, correntropy:SIGMA, negative_binomial:R or "
        "bernoulli_odds; --missing drop then leaves out a dense array's NaN cells",
    )
    add(
        "--nonnegative",
        action=argparse.BooleanOptionalAction,
        help="whether the factors must be (default: by the loss)",
    )
    add("--symmetric", action=argparse.BooleanOptionalAction, help="one factor for all modes")
    add("--weights", type=arguments.path, metavar="FILE", help="a tensor of each cell's weight")
    add("--cure", help="for negative curvature: auto, clip, damp, ls, wls, temper or shift")

    add = parser.add_argument_group("fitting").add_argument
    add(
        "--method",
        help="auto (the default), pdnr, pqnr or mu; with --loss ggn or mu; with --loss ls also "
        "als, hals, qals, lm or dgn; with --tucker and --loss ls hosvd, hooi, hals, qals or lm",
    )
    add("--tol", type=float, help="the KKT violation to reach (default: 1e-4; varies with --loss)")
    add(
        "--max-iter",
        type=int,
        metavar="N",
        help="the most sweeps per descent (default: 10000; 1000 with --loss)",
    )
    add("--max-time", type=float, metavar="SECONDS", help="the most time for the fit")
    add(
        "--init",
        type=arguments.path,
        metavar="MODEL",
        help="start from this model, matched by label",
    )
    add("--search", type=int, metavar="N", help="rounds against local minima; 0 is one descent")
    arguments.add_running(add)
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
    from poissontf._models import load
    from sparse_io import expanded

    init = None if args.init is None else load(args.init)
    options = observing.options(args) | arguments.given(args, _SOLVER_OPTIONS + _OTHER_OPTIONS)
    started = perf_counter()
    rank = [None if each == "whole" else each for each in args.tucker or ()] or args.rank
    if args.tucker:
        rank = rank[0] if len(rank) == 1 and rank[0] else rank
        fit, X = _tucker_fit(args, options)
    else:
        fit, X = _poisson_fit(args, options) if args.loss is None else _other_fit(args, options)
    checkpoint = None if args.checkpoint is None else expanded(args.checkpoint)
    if args.progress and hasattr(X, "shape"):
        shape = " x ".join(f"{size:,}" for size in X.shape)
        size = f" with {X.nnz:,} nonzeros" if hasattr(X, "nnz") else ""
        tell(f"read {shape}{size} in {perf_counter() - started:.1f} s")
    if args.progress and checkpoint and checkpoint.exists():
        tell(f"found the checkpoint {checkpoint}")

    with interrupt.patience() if checkpoint else nullcontext():
        model = fit(X, rank, init=init, progress=args.progress, **options)
    if args.output is not None:
        model.save(args.output)
    if args.export is not None:
        model.export(args.export)
    if checkpoint and checkpoint.is_file():
        if model.info.stop_reason == "converged" and (args.output or args.export):
            checkpoint.unlink(missing_ok=True)  # The next run may have new data, and refuse it.
        elif model.info.stop_reason == "max_time":
            tell(f"poissontf: warning: Out of time. The same command goes on from {checkpoint}.")
    print_model(model, args)
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED


def _poisson_fit(
    args: argparse.Namespace, options: dict[str, Any]
) -> tuple[Callable[..., Any], Any]:
    from poissontf._fit import fit

    X, more = reading.read_or_leave(args)
    options |= more
    return fit, X


def _other_fit(args: argparse.Namespace, options: dict[str, Any]) -> tuple[Callable[..., Any], Any]:
    """Also brings `options` into the terms of `fit_cp`."""
    from poissontf._fit import fit_cp
    from sparse_io import EventOptions, FileOptions, open_input

    del options["exposure"]
    options |= arguments.given(args, _LOSS_OPTIONS)
    if args.weights is not None:
        with open_input(args.weights, FileOptions(keeps_dense=True)) as files:
            if files.holds_events:
                raise ValueError(
                    f"weights needs a tensor file, such as .npy or .tns; {files.name} is a table."
                )
            options["weights"] = files.data(None, None, EventOptions())
    if not hasattr(X := reading.read_any(args), "nnz"):
        options |= arguments.given(args, ["missing"])
    return fit_cp, X


def _tucker_fit(
    args: argparse.Namespace, options: dict[str, Any]
) -> tuple[Callable[..., Any], Any]:
    from poissontf._fit import fit_tucker

    del options["exposure"], options["unobserved"]
    options |= {"loss": args.loss or 1, "nonnegative": args.nonnegative}
    return fit_tucker, reading.read(args) if args.loss is None else reading.read_any(args)


def _check_tucker(args: argparse.Namespace) -> Sequence[str]:
    from poissontf._fit import check_tucker_model
    from poissontf._solvers.tucker import METHODS

    others = (
        "rank",
        "export",
        "symmetric",
        "weights",
        "cure",
        "diagonal",
        "unobserved",
        "exposure",
    )
    for name in arguments.given(args, others):
        raise ValueError(f"{name} applies to CP models. Leave out that, or --tucker.")
    if args.loss is None and args.method not in (None, "auto"):
        raise ValueError("With --tucker, --method is for least squares. Give --loss ls too.")
    check_tucker_model(args.loss or 1, **arguments.given(args, ("method", "nonnegative")))
    return METHODS


def _check_loss(args: argparse.Namespace) -> Sequence[str]:
    """Return the methods that it has."""
    if args.scheduler is not None and (args.tucker or args.loss is not None):
        raise ValueError("--scheduler is for the Poisson CP model. Leave out --loss and --tucker.")
    if args.tucker:
        return _check_tucker(args)
    if args.rank is None:
        raise ValueError("Give --rank N or --rank auto; or for a Tucker model, --tucker R1 R2 ...")
    if args.loss is None:
        from poissontf._solvers.poisson import METHODS as POISSON_METHODS

        for name in arguments.given(args, _LOSS_OPTIONS):
            raise ValueError(f"{name} applies to other losses than Poisson's. Give --loss too.")
        return POISSON_METHODS
    from poissontf._fit import CP_METHODS, check_cp_model, read_loss

    if args.exposure or args.rank == "auto":
        chosen = "--exposure" if args.exposure else "--rank auto"
        raise ValueError(f"{chosen} is for the Poisson model. Leave out that, or --loss.")
    check_cp_model(
        *read_loss(args.loss), **arguments.given(args, ("method", "cure", "nonnegative"))
    )
    return CP_METHODS


def _check(args: argparse.Namespace) -> None:
    """Refuse now what would otherwise be refused after the reading or the fit."""
    inputs = [*args.files, *observing.files(args), args.weights, args.config]
    outputs.check_paths([args.output, args.export, args.checkpoint], inputs)
    from poissontf._checks import check_number
    from poissontf._fit import check_options

    check_options(_check_loss(args), **arguments.given(args, _SOLVER_OPTIONS))
    if args.checkpoint_every is not None:
        check_number("checkpoint_every", args.checkpoint_every, infinite=True)
    if args.export is not None:
        from poissontf._exchange import EXPORT_FORMATS
        from sparse_io import output_format

        output_format(args.export, None, EXPORT_FORMATS)
    outputs.check_kinds(args, {Kind.MODEL: args.output, Kind.FACTORS: args.export})
