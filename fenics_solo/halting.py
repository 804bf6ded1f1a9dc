"""Let long work between two solves see that the run is to end, by a signal or by the clock.

Such work then returns the best that it has. None of that is stored, so a resumed run does it whole.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_condition: ContextVar[Callable[[], bool]] = ContextVar("condition", default=bool)


def halted() -> bool:
    return _condition.get()()


@contextmanager
def halting(condition: Callable[[], bool]) -> Iterator[None]:
    """Within this, work is `halted` while `condition` holds, or that of an outer block does."""
    outer = _condition.get()
    token = _condition.set(lambda: outer() or condition())
    try:
        yield
    finally:
        _condition.reset(token)
