"""Saving a fit as it goes, and going on from what an earlier call saved."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import monotonic
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._calls.progress import LOG
from poissontf._calls.starts import Start
from poissontf._kernels import SOURCE_DIGEST
from poissontf._models import resuming, storage
from poissontf._models.labelled import Labelled
from poissontf._models.loading import model_of
from poissontf._models.training import Training
from poissontf._solvers.common import Options, Snapshot, State
from sparse_io import check_writable, warn

M = TypeVar("M", bound=Labelled)

# Copying the state takes at most this share of the fit's time, unless it is quicker than `_BRIEF`.
_COPYING_SHARE, _BRIEF = 0.05, 0.005


class Checkpoint:
    """The file of one fit. It holds the latest state in memory, to write when that is due.

    `arrays` are those that make up the data. A Tucker fit has no `rank`: its options have ranks.
    """

    def __init__(
        self,
        path: Path,
        every: float,
        labels: Sequence[pd.Index],
        arrays: Iterable[NDArray[Any]],
        rank: int | None,
        training: Training,
        start: Start | None,
        fingerprint: Sequence[float],
    ) -> None:
        check_writable(path)
        storage.encode_modes(labels, {})  # Refuses now what a save would refuse later.
        self._path, self._every, self._labels = path, every, tuple(labels)
        self._rank, self._training, self._start = rank, training, start
        init = None if start is None else _digest([start[0], *start[1]])
        hidden = (np.append(modes, coords) for modes, coords in training.unobserved.blocks)
        diagonals = (np.array([-1, *modes]) for modes in training.unobserved.diagonals)
        exposure = (np.append(m, e) for m, e in enumerate(training.exposure) if e is not None)
        data = _digest([*arrays, *hidden, *diagonals, *exposure])
        self._record = resuming.Record(data, init, SOURCE_DIGEST, None, fingerprint)
        self.resumed: State | None = None
        self._latest: Snapshot | None = None
        self._is_saved, self._has_failed = True, False
        self._next_copy, self._next_save = 0.0, monotonic() + every

    def fit(self, run: Callable[[Options, Start | None], M], options: Options) -> M:
        """Run the fit, from the file if there is one."""
        start = self._start
        if self._path.is_file() and self._path.stat().st_size:
            parts, record = self._load()
            LOG.info("going on from the checkpoint %s", self._path)
            is_loss_known = len(record.fingerprint) == len(self._record.fingerprint)
            if record.state is None and is_loss_known:
                ours = self._training
                training = dataclasses.replace(
                    parts.training, options=ours.options, schema=ours.schema
                )
                return cast("M", model_of(parts._replace(labels=self._labels, training=training)))
            options = dataclasses.replace(options, earlier=parts.info.seconds)
            if record.solver == self._record.solver and is_loss_known:
                self.resumed = record.state
            else:
                warn(
                    f"The checkpoint {str(self._path)!r} is from another release. The fit goes on "
                    "from its model, and may end at another minimum than an unbroken run."
                )
                is_default = options.search is None and options.method == "auto" and start is None
                if is_default and self._training.loss is None:
                    options = dataclasses.replace(options, search=1)
                start = parts.weights, list(parts.factors)
        try:
            model = run(dataclasses.replace(options, checkpointer=self), start)
            if model.info.stop_reason in ("converged", "stalled"):
                self._write(model._parts(), None)
            elif state := (self._latest.state if self._latest else self.resumed):
                self._write(model._parts(), state)
        except BaseException:
            self._save_latest()
            raise
        return model

    def offer(self, take: Callable[[], Snapshot]) -> None:
        """Copy the solver's state, and write it if that is due."""
        if (began := monotonic()) < min(self._next_copy, self._next_save):
            return
        self._latest, self._is_saved = take(), False
        if (cost := monotonic() - began) > _BRIEF:
            self._next_copy = began + cost / _COPYING_SHARE
        if began >= self._next_save:
            self._save_latest()
            self._next_save = monotonic() + self._every

    def _save_latest(self) -> None:
        if self._latest is not None and not self._is_saved:
            state, model, info = self._latest
            weights, factors = model()
            if self._training.loss is None:
                # The columns of a start that had loadings on empty slices sum to less than 1.
                sums = [factor.sum(axis=0) for factor in factors]
                factors = [factor / each for factor, each in zip(factors, sums, strict=True)]
                weights = weights * np.prod(sums, axis=0)
            info = dataclasses.replace(info, stop_reason=None)
            parts = storage.Parts(weights, tuple(factors), self._labels, info, self._training)
            self._write(parts, state)

    def _write(self, parts: storage.Parts, state: State | None) -> None:
        """A failure to save must not cost the fit that it was to protect."""
        try:
            resuming.save(self._path, parts, self._record._replace(state=state))
            self._is_saved = True
            LOG.debug("wrote the checkpoint %s", self._path)
        except OSError as error:
            if not self._has_failed:
                self._has_failed = True
                warn(f"Cannot write the checkpoint {str(self._path)!r} ({error.strerror}).")

    def _load(self) -> tuple[storage.Parts, resuming.Record]:
        parts, record = resuming.load(self._path)
        if record is None:
            fault = "is a model but no checkpoint"
        elif differences := self._differences(parts, record):
            fault = f"is the checkpoint of another fit: {'; '.join(differences)}"
        else:
            return parts, record
        raise ValueError(
            f"{str(self._path)!r} {fault}. Remove it to start afresh, or name another file."
        )

    def _differences(self, parts: storage.Parts, record: resuming.Record) -> list[str]:
        found = []
        same_labels = len(parts.labels) == len(self._labels) and all(
            old.name == new.name and (old.equals(new) or old.astype(str).equals(new.astype(str)))
            for old, new in zip(parts.labels, self._labels, strict=True)
        )
        if record.data != self._record.data or not same_labels:
            found.append(
                f"it has other data, unobserved cells or exposure ({parts.training.nnz:,} "
                f"nonzeros with a total of {parts.training.total:,.12g}, against "
                f"{self._training.nnz:,} and {self._training.total:,.12g} now)"
            )
        # A job whose output is its init has replaced that with the checkpoint's own model.
        own = record.init and _digest([parts.weights, *parts.factors])
        if self._record.init not in (record.init, own):
            found.append("it has another init")
        theirs, ours = record.fingerprint, self._record.fingerprint
        if len(theirs) == len(ours) and not np.allclose(theirs, ours, rtol=1e-9, atol=0.0):
            found.append("it has another custom loss")
        rank = parts.weights.size if parts.weights.ndim == 1 else None
        old = {"rank": rank, "loss": parts.training.loss, **parts.training.options}
        new: dict[str, Any] = {"rank": self._rank, "loss": self._training.loss}
        new |= self._training.options
        del new["max_time"]
        first = (record.state or {}).get("first")
        if first and len(first.get("sweeps", ())) < new["max_iter"]:  # It has not bound yet.
            del new["max_iter"]
        return found + [
            f"its {name} is {old.get(name)!r}, not {value!r}"
            for name, value in new.items()
            if old.get(name) != value
        ]


def _digest(arrays: Iterable[NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
