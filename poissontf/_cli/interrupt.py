"""Ending promptly and quietly on Ctrl-C or SIGTERM, whatever the process is doing.

Python raises KeyboardInterrupt only between bytecodes, so a long sort or compile delays it; and
raised inside an import or a callback from LLVM, it may be turned into another error or swallowed.
A watchdog therefore ends the process if the exception has not done so shortly after the signal.
"""

from __future__ import annotations

import _thread
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from poissontf._cli.status import Status

_GRACE_SECONDS, _PATIENT_SECONDS = 0.5, 60.0
_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_STATUSES: dict[int, int] = {signal.SIGINT: Status.INTERRUPTED, signal.SIGTERM: Status.TERMINATED}
_patient = threading.Event()


@contextmanager
def patience() -> Iterator[None]:
    """Within this, the exception has work to save, and the watchdog waits longer for it."""
    _patient.set()
    try:
        yield
    finally:
        _patient.clear()


def run_interruptibly(command: Callable[[], int]) -> int:
    """Return the command's exit status, or that of the signal which ended it."""
    # Other signals are ignored, or are the host program's to handle.
    ours = {number: old for number, old in _DEFAULTS.items() if signal.getsignal(number) is old}
    if threading.current_thread() is not threading.main_thread() or not ours:
        return command()

    received: list[int] = []
    is_raising, finished = threading.Event(), threading.Event()

    def on_signal(number: int, frame: FrameType | None) -> None:
        if not is_raising.is_set() and not finished.is_set():  # Cleaning up must not be broken.
            is_raising.set()
            received.append(number)
            sys.unraisablehook = lambda swallowed: is_raising.clear()
            raise KeyboardInterrupt

    def watch() -> None:
        with reader:
            while numbers := reader.recv(64):
                if caught := [number for number in numbers if number in ours]:
                    _see_it_end(caught[0], finished)

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=watch, daemon=True).start()
    old_hook = sys.unraisablehook
    old_wakeup = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    try:
        for number in ours:
            signal.signal(number, on_signal)
        status = command()
    except KeyboardInterrupt:
        received.append(signal.SIGINT)
    except Exception:
        if not received:
            raise
    finally:
        finished.set()
        signal.set_wakeup_fd(old_wakeup)
        writer.close()
        sys.unraisablehook = old_hook
        for number, old in ours.items():
            signal.signal(number, old)
    return _STATUSES[received[0]] if received else status


def _see_it_end(number: int, finished: threading.Event) -> None:
    deadline = time.monotonic() + _PATIENT_SECONDS
    while not finished.wait(_GRACE_SECONDS):
        if not _patient.is_set() or time.monotonic() > deadline:
            os._exit(_STATUSES[number])
        _thread.interrupt_main(signal.Signals(number))  # In case the exception was swallowed.
