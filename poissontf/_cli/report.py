"""`poissontf report`."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

from poissontf import _models
from poissontf._cli import arguments, outputs, reading, summary
from poissontf._cli.outputs import Kind
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines
from poissontf._report import printable

if TYPE_CHECKING:
    from poissontf._models import PoissonModel
    from poissontf._report import Anomalies

SUMMARY = "Write a web page about a model and, given events, their anomalies."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    reading.add_flags_for_model(parser, needs_files=False)
    add = parser.add_argument
    add("-o", "--output", type=arguments.path, required=True, metavar="PAGE", help="an .html file")
    outputs.add_overwrite(parser)
    add("--title", help="default: the model file's name")
    add(
        "--anomalies",
        type=arguments.positive_integer,
        default=25,
        metavar="N",
        help="rows in each table of anomalies (default: %(default)s)",
    )
    arguments.add_top(parser)


def run(args: argparse.Namespace) -> Status:
    """Load, score and write."""
    outputs.check_paths([args.output], [args.model, *args.files, args.config])
    outputs.check_kinds(args, {Kind.PAGE: args.output})
    from poissontf._cli.models import load_cp, load_poisson
    from poissontf._report import render_page
    from sparse_io import atomic_write

    load, use = (load_poisson, "Finding anomalies") if args.files else (load_cp, "A report")
    model = load(args.model, use)
    found = list(_anomalies(model, args)) if args.files else []
    title, lines = args.title or os.path.basename(args.model), summary.overview(model)
    text = render_page(_models.state_of(model), title, map(printable, lines), args.top, found)
    with atomic_write(args.output) as file:
        file.write(text.encode(errors="backslashreplace"))
    if args.json:
        rows = sum(len(each.table) for each in found)
        print_json({"output": args.output, "rank": model.rank, "anomalies": rows})
    else:
        print_lines([f"Wrote {args.output}"])
    return Status.DONE


def _anomalies(model: PoissonModel, args: argparse.Namespace) -> Iterator[Anomalies]:
    """Like the fit, this leaves out what came before its `start`."""
    from poissontf._events import count_new_events, since_fitted_start
    from poissontf._report import Anomalies
    from poissontf._scoring import check_times, has_seen, score_counted

    state = _models.state_of(model)
    with reading.open_logs(args) as logs:
        new, n_early = count_new_events(state, logs, args.start, args.end), 0.0
        if args.start is None:
            new, n_early = since_fitted_start(state, new)
        check_times(state, new)
    dropped = new.n_rare + n_early
    basis = "models that have not seen it" if has_seen(state, new) else "the model"
    tables: list[tuple[str, str, list[int] | None]] = [("Unusual cells", "Each cell", None)]
    if new.time is not None:
        tables.insert(0, ("Unusual times", "Each time bin's total", [new.time]))
    for title, rows, by in tables:
        table = score_counted(state, new, by)
        note = f"{rows} against {basis}; {len(table):,} were scored."
        if dropped >= 1:
            note += f" Like the fit, this leaves out {dropped:,.0f} of the events."
        yield Anomalies(title, note, table[: args.anomalies])
