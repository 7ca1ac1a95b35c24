"""`poissontf explain`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import sparse_io
from poissontf import _report, _watch
from poissontf._cli import arguments, jobs
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Show an incident's rows, its labels' history and the components that it was held to."

_SHOWN_BINS = 10
_FIGURES = ("observed", "expected", "low", "high")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    jobs.add_state(parser)
    parser.add_argument("id", metavar="ID", help="as 'watch' or 'incidents' printed it")
    parser.add_argument(
        "--rows",
        type=arguments.positive_integer,
        default=20,
        metavar="N",
        help="the most rows to show (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> Status:
    """Gather and print."""
    with _watch.open_state(args.state) as store:
        incident = _watch.IncidentLog(store).get(args.id)
        reading = jobs.reading(jobs.stored_options(store))
        rows, n_rows, sighting = _watch.explain(store, incident, reading, args.rows)
        record = jobs.incident_record(store, incident)
    if args.json:
        model = {"history": sighting.history, "components": sighting.components}
        print_json(record | {"n_rows": n_rows, "rows": rows} | model)
    else:
        print_lines([jobs.incident_line(record)])
        if n_rows:
            print_lines(_row_lines(rows, n_rows))
        elif record["observed"]:
            print_lines(["", "Its rows are no longer kept."])
        print_lines(_history_lines(sighting.history[-_SHOWN_BINS:]))
        print_lines(_component_lines(sighting.components))
    return Status.DONE


def _row_lines(rows: list[dict[str, Any]], n_rows: int) -> Iterator[str]:
    yield ""
    yield f"Its {sparse_io.plural(n_rows, 'row')}:"
    for row in rows:
        fields = row["fields"] or {"time": row["time"], **row["labels"], "count": row["count"]}
        text = " ".join(f"{name}={value}" for name, value in fields.items() if value is not None)
        yield f"  {row['file']}:{row['line']}  {text}"
    if n_rows > len(rows):
        yield f"  and {n_rows - len(rows):,} more"


def _history_lines(history: list[dict[str, Any]]) -> list[str]:
    columns = [_report.TextColumn("bin", [jobs.short_time(row["bin"]) for row in history])]
    for name in _FIGURES:
        cells = ["" if row.get(name) is None else f"{row[name]:,.1f}" for row in history]
        if any(cells):
            columns.append(_report.TextColumn(name, cells, is_number=True))
    return ["", "Recent history:", *_report.aligned(columns)] if history else []


def _component_lines(components: list[dict[str, Any]]) -> Iterator[str]:
    if components:
        yield from ("", "The components behind the expectation, at that time:")
    for component in components:
        modes = (f"{mode} {', '.join(map(str, top))}" for mode, top in component["top"].items())
        title = _report.component_title(component["component"], component.get("name"))
        yield f"  {title} ({component['share']:.0%}): {'; '.join(modes)}"
