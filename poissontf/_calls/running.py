"""What surrounds the solver in every fit: the clock, progress, the log and a checkpoint."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, Self, TypeVar

import pandas as pd
from numpy.typing import NDArray

from poissontf._calls.checkpoints import Checkpoint
from poissontf._calls.progress import LOG, reporter
from poissontf._calls.starts import Start
from poissontf._checks import check_flag, check_integer, check_number, check_path
from poissontf._models.labelled import Labelled
from poissontf._models.training import Training
from poissontf._solvers.common import Options

M = TypeVar("M", bound=Labelled)


class Subject(NamedTuple):
    """What is fitted. `arrays` gives those that make up the data; a Tucker fit has no `rank`.

    `fingerprint` identifies a custom loss, which has no name of its own.
    """

    labels: Sequence[pd.Index]
    arrays: Callable[[], Iterable[NDArray[Any]]]
    rank: int | None
    training: Training
    fingerprint: tuple[float, ...] = ()


class Run(NamedTuple):
    """The options that leave a fit's result as it is."""

    started: float
    progress: bool | None
    checkpoint: Path | None
    checkpoint_every: float
    max_memory: int | None

    @classmethod
    def begin(
        cls, progress: object, checkpoint: object, checkpoint_every: object, max_memory: object
    ) -> Self:
        """Check them, and start the clock."""
        return cls(
            perf_counter(),
            check_flag("progress", progress),
            None if checkpoint is None else check_path("checkpoint", checkpoint),
            check_number("checkpoint_every", checkpoint_every, infinite=True),
            None if max_memory is None else check_integer("max_memory", max_memory, 1),
        )

    def fit(
        self,
        subject: Subject,
        solve: Callable[[Options, Start | None], M],
        options: Options,
        start: Start | None,
    ) -> M:
        """Return the model of `solve`, or of a finished checkpoint."""
        labels, arrays, rank, training, fingerprint = subject
        shape = " x ".join(f"{index.name}: {len(index):,}" for index in labels)
        size = f"rank {rank}" if rank else f"ranks {training.options['ranks']}"
        LOG.info(
            "fitting (%s), %d nonzeros, at %s by %s", shape, training.nnz, size, options.method
        )
        with reporter(self.progress, options.tol) as report:

            def run(options: Options, start: Start | None) -> M:
                spent = perf_counter() - self.started
                return solve(dataclasses.replace(options, progress=report, spent=spent), start)

            if self.checkpoint is None:
                model = run(options, start)
            else:
                file = self.checkpoint, self.checkpoint_every
                saved = Checkpoint(*file, labels, arrays(), rank, training, start, fingerprint)
                model = saved.fit(run, options)
        LOG.info("fitted %r in %.3g s", model, model.info.seconds)
        return model
