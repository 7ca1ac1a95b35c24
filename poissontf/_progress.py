"""Progress: to the logger, and on standard error as a bar or as occasional plain lines."""

from __future__ import annotations

import logging
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any, TextIO

from poissontf._solvers.common import FitInfo

Report = Callable[[str, FitInfo], None]

LOG = logging.getLogger("poissontf")

_BAR_SECONDS = 0.1
_LINE_SECONDS = 10.0
_NOTEBOOK_DELAY = 1.0  # A closed bar leaves a blank output there, so a quick fit shows none.
_COMPILING = "compiling"


@contextmanager
def reporter(progress: bool | None, tol: float) -> Iterator[Report | None]:
    """Yield what a solver should call after each sweep, or None if nothing is to be shown."""
    with _display(progress, tol) as show:
        yield _Logged(show) if LOG.isEnabledFor(logging.INFO) else show


@contextmanager
def _display(progress: bool | None, tol: float) -> Iterator[Report | None]:
    stream = sys.stderr
    if progress is False or stream is None or stream.closed:
        yield None
    elif stream.isatty() or type(stream).__module__.startswith("ipykernel."):
        bar = _Bar(stream, tol, 0.0 if stream.isatty() or progress else _NOTEBOOK_DELAY)
        try:
            yield bar
        finally:
            bar.close()
    else:
        yield _Lines(stream) if progress else None


@contextmanager
def stages(progress: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the name of a stage, for work that has no figures to show."""
    blank = FitInfo("", False, None, 0, math.nan, math.nan, 0.0)
    with reporter(progress, 0.0) as report:
        yield lambda stage: report(stage, blank) if report else None


def _describe(stage: str, info: FitInfo) -> str:
    if stage == _COMPILING:
        return "compiling the solver (once; later runs reuse it)"
    if not info.method:
        return stage
    return (
        f"{stage}: sweep {info.iterations}, KKT {info.kkt:.1e}, "
        f"objective {info.objective:.9g}, {info.seconds:.1f} s"
    )


class _Logged:
    """Logs the start of each stage as INFO, and its sweeps as DEBUG."""

    def __init__(self, show: Report | None) -> None:
        self._show = show
        self._stage = ""

    def __call__(self, stage: str, info: FitInfo) -> None:
        level = logging.DEBUG if stage == self._stage else logging.INFO
        self._stage = stage
        if LOG.isEnabledFor(level):
            LOG.log(level, "%s", _describe(stage, info))
        if self._show:
            self._show(stage, info)


class _Lines:
    """Writes the first sweep's figures, then a line every few seconds."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._due = -math.inf
        self._said_compiling = False

    def __call__(self, stage: str, info: FitInfo) -> None:
        if stage == _COMPILING:
            if self._said_compiling:
                return
            self._said_compiling = True
        elif monotonic() < self._due:
            return
        else:
            self._due = monotonic() + _LINE_SECONDS
        with suppress(OSError):  # A lost log must not cost the fit.
            print(_describe(stage, info), file=self._stream, flush=True)


class _Bar:
    """Shows how far, on a log scale, the stage has brought the KKT violation towards `tol`."""

    def __init__(self, stream: TextIO, tol: float, delay: float) -> None:
        self._stream = stream
        self._bar: Any = None
        self._goal = max(tol, sys.float_info.epsilon)
        self._stage = ""
        self._worst = 0.0
        self._due = monotonic() + delay

    def __call__(self, stage: str, info: FitInfo) -> None:
        if stage != self._stage:
            self._stage, self._worst = stage, 0.0
        if self._worst < info.kkt < math.inf:
            self._worst = info.kkt
        if stage != _COMPILING:
            if monotonic() < self._due:
                return
            self._due = monotonic() + _BAR_SECONDS
        with suppress(OSError):
            if self._bar is None:
                self._bar = self._open()
            self._bar.n = self._share_done(info.kkt)
            self._bar.set_description_str(_describe(stage, info))

    def _open(self) -> Any:
        from tqdm import tqdm

        # tqdm otherwise leaves a monitor thread and a lock between processes behind.
        private = type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})
        layout = {"leave": False, "dynamic_ncols": True, "bar_format": "|{bar:12}| {desc}"}
        return private(total=1.0, file=self._stream, **layout)

    def _share_done(self, kkt: float) -> float:
        if kkt <= self._goal:
            return 1.0
        if not kkt < self._worst:
            return 0.0
        return math.log(self._worst / kkt) / math.log(self._worst / self._goal)

    def close(self) -> None:
        if self._bar is not None:
            with suppress(OSError):
                self._bar.close()
