"""One evaluation: the objective, then its constraints, with any fault recorded."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..search.history import Outcome
from ..search.outcomes import Limits, judge
from ..search.types import Array


@dataclass
class Objective:
    """Constraints run right after `function`, in its process, so they can reuse its solve."""

    function: Callable[[Array], Any]
    constraints: Sequence[Callable[[Array], Any]] = ()
    limits: Sequence[Limits] = ()
    observer: Callable[[Array, Outcome], None] | None = None  # runs before the next solve
    first_exception: BaseException | None = None  # kept for its traceback

    def __call__(self, design: Array) -> Outcome:
        began = time.perf_counter()
        try:
            value = self.function(design.copy())
            outcome = judge(value)
            if self.constraints and not outcome.failed:
                values = [constraint(design.copy()) for constraint in self.constraints]
                outcome = judge(value, values, self.limits)
        except Exception as error:
            self.first_exception = self.first_exception or error
            outcome = judge(error)
        if self.observer is not None:
            self.observer(design, outcome)
        return replace(outcome, seconds=time.perf_counter() - began)
