"""`poissontf inspect`.

Without `--modes`, the modes are a guess from the columns' names and contents. It describes up to
2,000 columns, and follows up to 200,000 labels of each.
"""

from __future__ import annotations

import argparse
import math
import shlex
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import sparse_io
from poissontf import _models, _report
from poissontf._cli import arguments, inputs, quoting
from poissontf._cli.messages import as_flags, flag, options_of
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Describe a file's columns and oddities, and suggest a fit command."

Findings = dict[str, Any]
"""What `--json` prints."""

_SUGGESTED_RANK = 10
_OUTLIER_SHARE = 0.1
_FEW_CELLS = 100  # Among so few, one cell may well hold that share.
_N_EXAMPLES = 3
_EXAMPLE_WIDTH = 24
_READING_OPTIONS = ("modes", "count", *inputs.EVENT_OPTIONS, *inputs.FILE_OPTIONS)
_REPEATED_OPTIONS = ("shared", "sheet", "split", "min_count", "date_format", "where")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    inputs.add_flags(parser)


def run(args: argparse.Namespace) -> Status:
    """Survey the columns, count the suggested tensor, and describe both."""
    args = argparse.Namespace(**vars(args))  # A copy, which receives the suggested options.
    with inputs.open_files(args) as files:
        findings: Findings = {
            "formats": files.formats,
            "files": files.n_files,
            "rows": None,
            "columns": [],
            "tensor": None,
            "oddities": [],
            "command": None,
        }
        content: sparse_io.SparseTensor | _models.Model | None
        content = _stored_content(files, args, findings)
        if content is None:
            content = _survey_and_count(files, args, findings)
        findings["formats"] = files.formats

    names = list(map(quoting.file_word, args.files))
    command = []
    if isinstance(content, sparse_io.SparseTensor):
        findings["tensor"] = _tensor_findings(content)
        findings["oddities"] += _odd_cells(content)
        if content.nnz and content.values.min() > 0:
            rank = min(_SUGGESTED_RANK, content.nnz)
            command = ["poissontf", "fit", *names, *_flags(args), "--rank", str(rank)]
    elif content is not None:
        model = _models.state_of(content)
        findings["model"] = {"modes": model.mode_names, "shape": model.shape, "rank": model.rank}
        command = ["poissontf", "show", *names]
    findings["command"] = shlex.join(command) or None
    findings["oddities"] = [as_flags(line, options_of(args)) for line in findings["oddities"]]

    if args.json:
        print_json(findings)
    else:
        print_lines(_describe(findings, command))
    return Status.DONE


def _stored_content(
    files: sparse_io.Input, args: argparse.Namespace, findings: Findings
) -> sparse_io.SparseTensor | _models.Model | None:
    """The file's tensor or model; None for a table, which a text that is no tensor may yet be."""
    if args.modes is not None:
        files.expect_events()
    if files.holds_events:
        return None
    try:
        return inputs.read_tensor_or_model(files, args)
    except sparse_io.InvalidDataError as error:
        files.expect_events()
        if not files.holds_events:
            raise
        findings["oddities"].append(str(error))
        return None


def _survey_and_count(
    files: sparse_io.Input, args: argparse.Namespace, findings: Findings
) -> sparse_io.SparseTensor | None:
    """Survey the tables, put the suggested options into `args`, and count the events by them."""
    tables = files.tables_for(args.modes)
    for names in sparse_io.wanted_columns(args.modes or (), args.count or None):
        if set(names).isdisjoint(tables[0].columns):
            sparse_io.find_column(tables[0], names[-1])  # A mistyped flag is no oddity of the file.
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", sparse_io.DataWarning)
        n_rows, columns = sparse_io.survey_columns(tables, inputs.event_options(args))
    oddities = [str(note.message) for note in notes]
    oddities += [line for column in columns for line in sparse_io.column_oddities(column, n_rows)]
    findings["oddities"] += dict.fromkeys([*_odd_header(files, args, columns), *oddities])
    findings["rows"] = n_rows
    findings["columns"] = list(map(_column_findings, columns))

    if args.modes is None and not _lists_cells(files, columns):
        suggested = sparse_io.suggest_options(columns, n_rows)
        if suggested is None:
            findings["oddities"].append("No two columns suit a mode. Name them with modes=...")
            return None
        for option, value in suggested.items():
            if getattr(args, option) is None:
                setattr(args, option, value)
    try:
        # The warnings would repeat the oddities.
        with warnings.catch_warnings(action="ignore", category=sparse_io.DataWarning):
            return files.tensor(args.modes, args.count, inputs.event_options(args))
    except sparse_io.InvalidDataError as error:
        findings["oddities"].append(str(error))
        return None


def _odd_header(
    files: sparse_io.Input, args: argparse.Namespace, columns: Sequence[sparse_io.ColumnSurvey]
) -> Iterator[str]:
    has_only_words = all(column.kind == "label" for column in columns)
    is_guessed = not (args.modes or args.names) and set(files.formats) <= {"csv", "tsv", "xlsx"}
    if columns[0].is_unnamed:
        yield "There is no header, so the columns go by position. To name them, give names=..."
    elif has_only_words and is_guessed:
        yield "The first row was taken for a header. If it is an event, give names=..."


def _lists_cells(files: sparse_io.Input, columns: Sequence[sparse_io.ColumnSurvey]) -> bool:
    """Whether the table is a tensor as `write` saves one, whose times need no bins."""
    if files.formats == ["parquet"] and files.n_files == 1:
        return files.is_parquet_tensor()
    is_plain = not any(column.times or column.n_empty for column in columns)
    return is_plain and len(columns) > 2 and columns[-1].name == sparse_io.VALUE_COLUMN


def _column_findings(column: sparse_io.ColumnSurvey) -> Findings:
    span = [] if column.times is None else [time.isoformat() for time in column.times.span()]
    first, last = span or (None, None)
    examples = column.commonest(_N_EXAMPLES) if column.kind != "nested" else []
    return {
        "name": column.name,
        "kind": column.kind,
        "labels": len(column.labels),
        "more_labels": column.is_partial,
        "empty": column.n_empty,
        "commonest": list(map(_report.json_value, examples)),
        "first": first,
        "last": last,
    }


def _tensor_findings(X: sparse_io.SparseTensor) -> Findings:
    return {
        "modes": X.mode_names,
        "shape": X.shape,
        "nnz": X.nnz,
        "total": _report.json_value(X.values.sum()),
        "density": X.nnz / math.prod(X.shape),
    }


def _odd_cells(X: sparse_io.SparseTensor) -> Iterator[str]:
    import numpy as np

    values = X.values
    n_negative = int((values < 0).sum())
    n_fractional = int((values != values.round()).sum())
    if n_negative:
        yield f"The value is negative in {n_negative:,} cells, so it is no tensor of counts."
    elif n_fractional:
        yield f"The value is fractional in {n_fractional:,} cells; they are fitted as weights."
    if X.nnz > _FEW_CELLS and not n_negative and values.max() > _OUTLIER_SHARE * values.sum():
        place = zip(X.labels, X.coords[values.argmax()], strict=True)
        cell = ", ".join(str(labels[position]) for labels, position in place)
        share = values.max() / values.sum()
        yield f"One cell holds {share:.0%} of the total: {values.max():,.10g} at ({cell})."
    for name, size, positions in zip(X.mode_names, X.shape, X.coords.T, strict=True):
        if n_empty := size - np.unique(positions).size:
            yield f"Mode {name!r} has no event at {n_empty:,} of its {size:,} labels."


def _flags(args: argparse.Namespace) -> Iterator[str]:
    """The flags by which `fit` reads the files as they were read here."""
    for name, value in arguments.given(args, _READING_OPTIONS).items():
        if isinstance(value, bool):
            yield flag(name if value else f"no_{name}")
            continue
        if name == "min_count":
            value = [f"{mode}={least}".removeprefix("=") for mode, least in value]
        is_repeated = name in _REPEATED_OPTIONS and not isinstance(value, str)
        for item in value if is_repeated else [value]:
            values = item if isinstance(item, list) else [item]
            yield from quoting.flag_words(flag(name), list(map(str, values)))


def _describe(findings: Findings, command: Sequence[str]) -> Iterator[str]:
    formats, n_files = " and ".join(findings["formats"]), findings["files"]
    source = f"Read as {formats}, {sparse_io.plural(n_files, 'file')}"
    if findings["columns"]:
        yield from (f"{source}: {findings['rows']:,} rows", "", *_table(findings["columns"]))
    else:
        yield source
    if model := findings.get("model"):
        modes = _report.modes_and_sizes(model["modes"], model["shape"])
        yield f"A model of rank {model['rank']}: {modes}"
    if tensor := findings["tensor"]:
        yield ""
        yield (
            f"As {_report.modes_and_sizes(tensor['modes'], tensor['shape'])}: "
            f"{tensor['nnz']:,} nonzero cells, density {100 * tensor['density']:.3g}%, "
            f"total {float(tensor['total']):,.10g}"
        )
    if findings["oddities"]:
        yield from ("", "Oddities:", *(f"  {line}" for line in findings["oddities"]))
    if command:
        yield from ("", "Try:", f"  {quoting.for_shell(command)}")


def _table(columns: list[Findings]) -> list[str]:
    def n_labels(column: Findings) -> str:
        return f"over {column['labels']:,}" if column["more_labels"] else f"{column['labels']:,}"

    def content(column: Findings) -> str:
        if column["first"]:
            return f"{column['first']} to {column['last']}"
        return ", ".join(_report.shortened(label, _EXAMPLE_WIDTH) for label in column["commonest"])

    return _report.aligned(
        [
            _report.TextColumn("Column", [_report.printable(each["name"]) for each in columns]),
            _report.TextColumn("Kind", [each["kind"] for each in columns]),
            _report.TextColumn("Labels", list(map(n_labels, columns)), is_number=True),
            _report.TextColumn("Empty", [f"{each['empty']:,}" for each in columns], is_number=True),
            _report.TextColumn("Span, or commonest", list(map(content, columns))),
        ]
    )
