"""`poissontf watch`."""

from __future__ import annotations

import argparse

import sparse_io
from poissontf import _fit, _models, _watch
from poissontf._cli import arguments, inputs, jobs, observing, outputs
from poissontf._cli.messages import as_flags, options_of
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines, print_message

SUMMARY = "Take what is new in some logs, alert on each bin that has closed, and learn it."

_SETTINGS = ("budget", "forget", "hold", "keep", "delay", "now", "ignore", "closed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    jobs.add_state(parser)
    add = parser.add_argument
    add("--budget", type=float, metavar="N", help="false alarms to allow in a day (default: 1)")
    arguments.add_ignore(parser)
    add(
        "--delay",
        type=arguments.duration,
        metavar="TIME",
        help="how long after its end a bin's logs are complete, such as 2h (default: 0)",
    )
    add(
        "--hold",
        type=arguments.positive_integer,
        metavar="BINS",
        help="how long an incident stays open (default: 14 days' worth, and at least 7)",
    )
    add(
        "--keep",
        type=arguments.positive_integer,
        metavar="BINS",
        help="the bins kept for late rows and refits (default: 90 days' worth, from 60 to 2000)",
    )
    add(
        "--forget",
        type=float,
        metavar="SHARE",
        help="the share of their weight that earlier events lose in a day (default: 0.02)",
    )
    add("--closed", nargs="+", action="extend", metavar="DATE", help="days without events")
    add("--now", metavar="TIME", help="stands in for the clock, as in 2024-01-31T02:30")
    add("-o", "--output", type=arguments.path, metavar="MODEL", help="also save the present model")
    outputs.add_overwrite(parser)
    arguments.add_progress(parser)
    inputs.add_flags(parser, "logs, or folders or archives of them; those read before do no harm")
    observing.add_flags(parser)

    add = parser.add_argument_group("fitting, as for 'poissontf fit'").add_argument
    add("--rank", type=arguments.rank, metavar="N|auto", help="default: auto, at each fit")
    add("--method", help=_fit.method_help())
    add("--tol", type=float, help="the KKT violation to reach (default: 1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most sweeps per descent")
    add("--max-time", type=float, metavar="SECONDS", help="the most time for a fit")
    add("--search", type=int, metavar="N", help="rounds against local minima; 0 is one descent")
    add("--seed", type=int, metavar="N", help="fixes every random choice (default: 0)")
    add("--threads", type=int, metavar="N", help="default: one per available core")
    add("--max-memory", type=arguments.size, metavar="BYTES", help="refuse a fit that needs more")


def run(args: argparse.Namespace) -> Status:
    """Run the job once, and print the incidents that have not been printed."""
    read = [args.state, *args.files, *observing.files(args), args.ignore, args.config]
    outputs.check_paths([args.output], read)
    outputs.check_contents(args, {Content.MODEL: args.output})
    _watch.Settings(**arguments.given(args, _SETTINGS))  # It checks them, before a state is made.
    _watch.check_state(args.state)
    if args.modes is None and not _watch.is_state(args.state):
        raise ValueError(jobs.NEEDS_MODES)

    with jobs.open_to_change(args.state, may_create=True) as store:
        jobs.merge_options(store, args)
        fit = jobs.fit_options(args) | arguments.given(args, ("threads", "max_memory", "progress"))
        settings = _watch.Settings(fit, **arguments.given(args, _SETTINGS))
        outcome = _watch.watch(store, args.files, jobs.reading(args), settings)
        n_printed = _print_new_incidents(store, args)
        if args.output is not None and store.has_model:
            _models.PoissonModel(store.model).save(args.output)
        if args.progress:
            print_message(_summary(store, outcome, n_printed))
    for error in outcome.errors:
        print_message(f"poissontf: error: {as_flags(error, options_of(args))}")
    if n_printed:
        return Status.ALERTS
    return Status.BAD_INPUT if outcome.errors else Status.DONE


def _print_new_incidents(store: _watch.Store, args: argparse.Namespace) -> int:
    """Each is noted after it is printed, so a kill may repeat one, but never lose one."""
    log = _watch.IncidentLog(store)
    incidents = log.unprinted()
    with store.transaction():
        for incident in incidents:
            record = jobs.incident_record(store, incident)
            if args.json:
                print_json(record)
            else:
                print_lines([jobs.incident_line(record)])
            log.mark_printed(incident)
    return len(incidents)


def _summary(store: _watch.Store, outcome: _watch.Outcome, n_printed: int) -> str:
    plural = sparse_io.plural
    steps = [f"took {plural(outcome.n_new_rows, 'new row')}"]
    if outcome.n_known_rows:
        steps.append(f"skipped {outcome.n_known_rows:,} that were read before")
    if outcome.n_late_bins:
        steps.append(f"added late rows to {plural(outcome.n_late_bins, 'bin')}")
    if outcome.n_bins:
        steps.append(f"closed {plural(outcome.n_bins, 'bin')}")
    if outcome.fits:
        steps.append(f"fitted a model of rank {store.model.rank}, as {outcome.fits[-1]}")
    n_open = len(_watch.IncidentLog(store).open())
    return f"{', '.join(steps)}; {plural(n_printed, 'new incident')}, {n_open:,} open"
