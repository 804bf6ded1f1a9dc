"""The public ask/tell interface."""

from __future__ import annotations

from typing import Any

from ..report.progress import Progress
from ..search import optimizer
from ..search.options import SEARCH


class Optimizer(optimizer.Optimizer):
    """Search for the minimum of a function that you evaluate yourself.

    >>> while not optimizer.done:
    ...     designs = optimizer.ask()
    ...     optimizer.tell(designs, [simulate(x) for x in designs])

    It shows a bar only with `progress=True`, and calls `callback` after each `tell`.
    """

    option_names = SEARCH | {"progress", "callback"}

    def __init__(self, x0: Any, *, bounds: Any = None, constraints: Any = (), **options: Any):
        super().__init__(
            x0, bounds=bounds, constraints=constraints, **{"progress": False} | options
        )
        self._progress, self._dismissed = Progress(self.options), False

    def tell(self, designs: Any, values: Any, constraints: Any = None) -> None:
        before = len(self.history)
        super().tell(designs, values, constraints)
        self._progress.advance(len(self.history) - before, self.history)
        self._dismissed = self._dismissed or not self.options.allowed_on(self.result)
        if self.done:
            self._progress.close()

    tell.__doc__ = optimizer.Optimizer.tell.__doc__

    @property
    def stop_reason(self) -> str | None:
        return "Stopped by the callback." if self._dismissed else super().stop_reason
