"""Ending promptly and quietly on Ctrl-C, whatever the process is doing.

Python raises KeyboardInterrupt only between bytecodes, so a long sort or compile delays it; and
raised inside an import or a callback from LLVM, it may be turned into another error or swallowed.
A watchdog therefore ends the process if the exception has not done so shortly after the signal.
"""

from __future__ import annotations

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from types import FrameType

from poissontf.cli.status import Status

_GRACE_SECONDS = 0.5


def run_interruptibly(command: Callable[[], int]) -> int:
    """Return the command's exit status, or `Status.INTERRUPTED` after Ctrl-C."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        return command()  # The signal is ignored, or is the host program's to handle.

    interrupted = threading.Event()
    finished = threading.Event()

    def on_signal(number: int, frame: FrameType | None) -> None:
        if not interrupted.is_set():  # A second Ctrl-C must not break the cleaning up.
            interrupted.set()
            sys.unraisablehook = lambda unraisable: None
            raise KeyboardInterrupt

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=_watch, args=(reader, finished), daemon=True).start()
    old_hook = sys.unraisablehook
    old_wakeup = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    try:
        signal.signal(signal.SIGINT, on_signal)
        status = command()
    except KeyboardInterrupt:
        interrupted.set()
    except Exception:
        if not interrupted.is_set():
            raise
    finally:
        finished.set()
        signal.set_wakeup_fd(old_wakeup)
        writer.close()
        sys.unraisablehook = old_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
    return Status.INTERRUPTED if interrupted.is_set() else status


def _watch(signals: socket.socket, finished: threading.Event) -> None:
    with signals:
        while numbers := signals.recv(64):
            if signal.SIGINT in numbers and not finished.wait(_GRACE_SECONDS):
                os._exit(Status.INTERRUPTED)
