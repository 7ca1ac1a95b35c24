"""Loading a model of the kind that a command needs, and printing one."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import sparse_io
from poissontf import _models, _report, _watch
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines


def load(path: str) -> _models.Model:
    """Read a model file, or the present model of a job."""
    if os.path.isdir(os.path.expanduser(path)) and _watch.is_state(path):
        with _watch.open_state(path) as store:
            return _models.PoissonModel(store.model)
    return cast("_models.Model", _models.load(path))


def load_cp(path: str, use: str) -> _models.ComponentModel:
    """Read a model with components. `use` says in an error what needs them."""
    model = load(path)
    if not isinstance(model, _models.ComponentModel):
        raise ValueError(
            f"{use} needs a CP model, and {path!r} is a Tucker model. Fit with --rank, or list "
            "this one with 'poissontf show'."
        )
    return model


def load_poisson(path: str, use: str) -> _models.PoissonModel:
    """Read a Poisson CP model. `use` says in an error what needs one."""
    model = load_cp(path, use)
    if not isinstance(model, _models.PoissonModel):
        raise ValueError(
            f"{use} needs a Poisson model, and {path!r} has the loss "
            f"{_models.state_of(model).loss}. Fit the events without --loss."
        )
    return model


@contextmanager
def locked_if_replaced(model: str, output: str) -> Iterator[Callable[[], None]]:
    """Keep other commands that change a model waiting if the output replaces it.

    A fit takes no lock, so this yields a check that nothing has replaced the file meanwhile.
    """
    path = sparse_io.expand_user(model)
    if not path.is_file() or sparse_io.real_path(path) != sparse_io.real_path(
        sparse_io.expand_user(output)
    ):
        yield lambda: None
        return

    def check_unchanged() -> None:
        if sparse_io.locking.version(path) != version:
            raise ValueError(
                f"Another program replaced {model!r} meanwhile, so nothing was saved. "
                "Run the command again."
            )

    with sparse_io.locking.locked(path):
        version = sparse_io.locking.version(path)
        yield check_unchanged


def summary_of(model: _models.Model, args: argparse.Namespace) -> _report.Summary:
    """Summarize a model by as many labels as `--top` asks for."""
    return _report.Summary(_models.state_of(model), args.top, bool(vars(args).get("relevance")))


def print_model(model: _models.Model, args: argparse.Namespace) -> None:
    """Print a model's summary, as text or for `--json`."""
    summary = summary_of(model, args)
    if args.json:
        print_json(_report.model_record(summary))
    else:
        print_lines(_report.describe(summary))


def status_of(model: _models.Model) -> Status:
    """The exit status of a command that fitted this model."""
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED
