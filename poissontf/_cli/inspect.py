"""`poissontf inspect`."""

from __future__ import annotations

import argparse
import math
import shlex
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from poissontf._cli import arguments, quoting, reading, summary
from poissontf._cli.rewording import as_flags, flag, options_of
from poissontf._cli.status import Status
from poissontf._cli.tables import aligned
from poissontf._cli.terminal import print_json, print_lines
from poissontf._report import printable, shortened

if TYPE_CHECKING:
    from sparse_io import ColumnSurvey, Input, SparseTensor

SUMMARY = "Describe a file's columns and oddities, and suggest a fit command."

Report = dict[str, Any]

_RANK, _FLOOD_SHARE, _EXAMPLES, _EXAMPLE_WIDTH = 10, 0.1, 3, 24
_PASSED_ON = ("modes", "count", *reading.EVENT_OPTIONS, *reading.FILE_OPTIONS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    reading.add_flags(parser)


def run(args: argparse.Namespace) -> Status:
    """Survey the columns, count the suggested tensor, and describe both."""
    from sparse_io import SparseTensor

    args = argparse.Namespace(**vars(args))
    with reading.open_files(args) as files:
        report: Report = {"formats": files.formats, "files": len(files.files), "rows": None}
        report |= {"columns": [], "tensor": None, "oddities": [], "command": None}
        X = (
            _count(files, args, report)
            if files.holds_events
            else reading.tensor_or_model(files, args)
        )
    names, command = list(map(quoting.file_word, args.files)), []
    if isinstance(X, SparseTensor):
        report["tensor"] = _figures(X)
        report["oddities"] += _odd_cells(X)
        if X.nnz and X.values.min() > 0:
            command = ["poissontf", "fit", *names, *_flags(args), "--rank", str(min(_RANK, X.nnz))]
    elif X is not None:
        report["model"] = {"modes": X.mode_names, "shape": X.shape, "rank": summary.rank_of(X)}
        command = ["poissontf", "show", *names]
    report["command"] = shlex.join(command) or None
    report["oddities"] = [as_flags(line, options_of(args)) for line in report["oddities"]]
    if args.json:
        print_json(report)
    else:
        print_lines(_describe(report, command))
    return Status.DONE


def _count(files: Input, args: argparse.Namespace, report: Report) -> SparseTensor | None:
    """Survey the tables, put the suggested options into `args`, and count the events so."""
    from sparse_io import (
        DataWarning,
        InvalidDataError,
        advice,
        find_column,
        parse_modes,
        survey,
        wanted_columns,
    )

    tables = files.tables(wanted_columns(args.modes) if args.modes else ())
    specs = parse_modes(args.modes, tables[0].columns) if args.modes else ()
    for name in filter(None, [*(spec.column for spec in specs), args.count]):
        find_column(tables[0], name)  # A mistyped flag is no oddity of the file.
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", DataWarning)
        n_rows, columns = survey.survey_columns(tables, reading.event_options(args))
    odd = [line for column in columns for line in advice.oddities(column, n_rows)]
    report["oddities"] += dict.fromkeys([*(str(note.message) for note in notes), *odd])
    report["rows"], report["columns"] = n_rows, list(map(_column, columns))
    if args.modes is None and not _is_written(files, columns):
        if (suggested := advice.suggest(columns, n_rows)) is None:
            report["oddities"].append("No two columns suit a mode. Name them with modes=...")
            return None
        vars(args).update({k: value for k, value in suggested.items() if getattr(args, k) is None})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # They repeat the oddities.
        try:
            return files.tensor(args.modes, args.count, reading.event_options(args))
        except InvalidDataError as error:
            report["oddities"].append(str(error))
            return None


def _is_written(files: Input, columns: Sequence[ColumnSurvey]) -> bool:
    """Whether this is a list of cells, as `write` makes, whose times need no bins."""
    from sparse_io import VALUE_COLUMN, holds_tensor

    if files.formats == ["parquet"] and len(files.files) == 1:
        return holds_tensor(files.files[0].source)
    is_plain = not any(column.times or column.n_empty for column in columns)
    return is_plain and len(columns) > 2 and columns[-1].name == VALUE_COLUMN


def _column(column: ColumnSurvey) -> Report:
    span = [] if column.times is None else [time.isoformat() for time in column.times.span()]
    examples = column.commonest(_EXAMPLES) if column.kind != "nested" else []
    return {
        "name": column.name,
        "kind": column.kind,
        "labels": len(column.labels),
        "more_labels": column.is_partial,
        "empty": column.n_empty,
        "commonest": list(map(summary.json_value, examples)),
        "first": span[0] if span else None,
        "last": span[1] if span else None,
    }


def _figures(X: SparseTensor) -> Report:
    figures = {"modes": X.mode_names, "shape": X.shape, "nnz": X.nnz}
    return figures | {
        "total": summary.json_value(X.values.sum()),
        "density": X.nnz / math.prod(X.shape),
    }


def _odd_cells(X: SparseTensor) -> Iterator[str]:
    import numpy as np

    values = X.values
    if n_negative := int((values < 0).sum()):
        yield f"The value is negative in {n_negative:,} cells, so it is no tensor of counts."
    elif n_fractional := int((values != np.rint(values)).sum()):
        yield f"The value is fractional in {n_fractional:,} cells; they are fitted as weights."
    if X.nnz > 100 and not n_negative and (share := values.max() / values.sum()) > _FLOOD_SHARE:
        cell = ", ".join(
            str(i[at]) for i, at in zip(X.labels, X.coords[values.argmax()], strict=True)
        )
        yield f"One cell holds {share:.0%} of the total: {values.max():,.10g} at ({cell})."
    for name, size, column in zip(X.mode_names, X.shape, X.coords.T, strict=True):
        if n_empty := size - np.unique(column).size:
            yield f"Mode {name!r} has no event at {n_empty:,} of its {size:,} labels."


def _flags(args: argparse.Namespace) -> Iterator[str]:
    for name, value in arguments.given(args, _PASSED_ON).items():
        if isinstance(value, bool):
            yield flag(name if value else f"no_{name}")
            continue
        if name == "min_count":
            value = [f"{mode}={least}".removeprefix("=") for mode, least in value]
        for item in value if name in ("shared", "sheet", "split", "min_count") else [value]:
            values = item if isinstance(item, list) else [item]
            yield from quoting.flag_words(flag(name), list(map(str, values)))


def _describe(report: Report, command: Sequence[str]) -> Iterator[str]:
    source = (
        f"{' and '.join(report['formats'])}, {report['files']:,} file{'s' * (report['files'] > 1)}"
    )
    yield f"Read as {source}" + (f": {report['rows']:,} rows" if report["columns"] else "")
    if report["columns"]:
        yield ""
        yield from _table(report["columns"])
    if model := report.get("model"):
        modes = summary.modes_and_sizes(model["modes"], model["shape"])
        yield f"A model of rank {model['rank']}: {modes}"
    if tensor := report["tensor"]:
        yield ""
        yield (
            f"As {summary.modes_and_sizes(tensor['modes'], tensor['shape'])}: "
            f"{tensor['nnz']:,} nonzero cells, density {100 * tensor['density']:.3g}%, "
            f"total {float(tensor['total']):,.10g}"
        )
    if report["oddities"]:
        yield from ("", "Oddities:", *(f"  {line}" for line in report["oddities"]))
    if command:
        yield from ("", "Try:", f"  {quoting.for_shell(command)}")


def _table(columns: list[Report]) -> Iterator[str]:
    rows = [("Column", "Kind", "Labels", "Empty", "Span, or commonest")]
    for column in columns:
        examples = [shortened(label, _EXAMPLE_WIDTH) for label in column["commonest"]]
        content = (
            f"{column['first']} to {column['last']}" if column["first"] else ", ".join(examples)
        )
        labels = f"{'over ' * column['more_labels']}{column['labels']:,}"
        rows.append(
            (printable(column["name"]), column["kind"], labels, f"{column['empty']:,}", content)
        )
    return aligned(rows, (2, 3))
