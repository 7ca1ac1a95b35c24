"""`poissontf update`.

An update that replaces its own model waits for any other that does. It is refused if its events
then come too late, or if a fit replaces the model meanwhile. Of other jobs with one output, the one
that ends last leaves its file.
"""

from __future__ import annotations

import argparse
import warnings

import poissontf as ptf
from poissontf import _models, _report
from poissontf._cli import arguments, inputs, models, observing, outputs
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Add later events to a model, without the old ones."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    inputs.add_flags_for_model(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=arguments.path,
        required=True,
        metavar="MODEL",
        help="where to save the new model; it may replace the old one",
    )
    outputs.add_overwrite(parser)
    add(
        "--forget",
        type=float,
        metavar="SHARE",
        help="the share of their weight that earlier events lose, such as 0.02 (default: 0)",
    )
    add(
        "--late",
        action=argparse.BooleanOptionalAction,
        help="also take events of bins that the model holds; it must have seen none of them",
    )
    arguments.add_memory(parser)
    arguments.add_top(parser)
    observing.add_flags_for_new_bins(parser)


def run(args: argparse.Namespace) -> Status:
    """Load, update and save."""
    outputs.check_paths([args.output], [*args.files, args.exposure, args.config])
    outputs.check_contents(args, {Content.MODEL: args.output})
    options = arguments.given(args, ("forget", "start", "end", "late"))
    options |= observing.options_for_new_bins(args)
    with models.locked_if_replaced(args.model, args.output) as check_unchanged:
        old = models.load_poisson(args.model, "An update")
        with warnings.catch_warnings(record=True) as notes, inputs.open_logs(args) as logs:
            warnings.simplefilter("always", ptf.PatternWarning)
            model = old.update(logs, **options)
        for note in notes:
            warnings.showwarning(note.message, note.category, note.filename, note.lineno)
        check_unchanged()
        model.save(args.output, memory=args.memory)

    summary = models.summary_of(model, args)
    added = summary.model.training.total - _models.state_of(old).training.total
    sizes = zip(model.mode_names, model.shape, old.shape, strict=True)
    new_labels = {mode: now - before for mode, now, before in sizes}
    if args.json:
        has_pattern = any(note.category is ptf.PatternWarning for note in notes)
        news = {"added": added, "new_labels": new_labels, "new_pattern": has_pattern}
        print_json(_report.model_record(summary) | news)
    else:
        listed = ", ".join(f"{n:,} of {mode}" for mode, n in new_labels.items() if n)
        print_lines([f"Added {added:,.10g} events. New labels: {listed or 'none'}."])
        print_lines(_report.describe(summary))
    return models.status_of(model)
