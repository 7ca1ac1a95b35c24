"""`poissontf update`."""

from __future__ import annotations

import argparse
import warnings
from contextlib import nullcontext

from poissontf import _models
from poissontf._cli import arguments, outputs, reading, summary
from poissontf._cli.outputs import Kind
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Add later events to a model, without the old ones."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    reading.add_flags_for_model(parser)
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
    arguments.add_top(parser)


def run(args: argparse.Namespace) -> Status:
    """Load, update and save."""
    outputs.check_paths([args.output], [*args.files, args.config])
    outputs.check_kinds(args, {Kind.MODEL: args.output})
    from poissontf._cli.models import load_poisson
    from poissontf._warnings import PatternWarning
    from sparse_io import expanded, locking, real

    source = expanded(args.model)
    is_in_place = source.is_file() and real(source) == real(expanded(args.output))
    with locking.locked(source) if is_in_place else nullcontext():
        version = locking.version(source)
        old = load_poisson(args.model, "An update")
        with warnings.catch_warnings(record=True) as notes, reading.open_logs(args) as logs:
            warnings.simplefilter("always", PatternWarning)
            model = old.update(logs, **arguments.given(args, ("forget", "start", "end")))
        for note in notes:
            warnings.showwarning(note.message, note.category, note.filename, note.lineno)
        if is_in_place and locking.version(source) != version:  # A fit takes no lock.
            raise ValueError(
                f"Another program replaced {args.model!r} during this update, so nothing was "
                "added. Run the update again."
            )
        model.save(args.output)
    added = _models.state_of(model).training.total - _models.state_of(old).training.total
    new = {n: a - b for n, a, b in zip(model.mode_names, model.shape, old.shape, strict=True)}
    if args.json:
        has_pattern = any(note.category is PatternWarning for note in notes)
        news = {"added": added, "new_labels": new, "new_pattern": has_pattern}
        print_json(summary.as_json(model, args.top) | news)
    else:
        labels = ", ".join(f"{count:,} of {name}" for name, count in new.items() if count)
        print_lines([f"Added {added:,.10g} events. New labels: {labels or 'none'}."])
        print_lines(summary.describe(model, args.top))
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED
