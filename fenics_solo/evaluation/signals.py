"""Stop cleanly on Ctrl-C and SIGTERM."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StopRequest:
    """Notes a stop signal. It also raises `KeyboardInterrupt`, but only inside `interruptible`.

    Everything else, above all the storing of a finished solve, runs to its end.
    """

    def __init__(self) -> None:
        self.signal_name: str | None = None
        self._interruptible = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> StopRequest:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in STOP_SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            # None stands for a handler that C code set, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: object) -> None:
        self.signal_name = signal.Signals(number).name
        if self._interruptible:
            self._interruptible = False
            raise KeyboardInterrupt

    def raise_if_noted(self) -> None:
        if self.signal_name is not None:
            raise KeyboardInterrupt

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        try:
            self._interruptible = True
            self.raise_if_noted()
            yield
        finally:
            self._interruptible = False


@contextmanager
def signals_blocked() -> Iterator[None]:
    """Hold stop signals back, in this thread and in any child that it forks."""
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
