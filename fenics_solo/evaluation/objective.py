"""One evaluation: the objective, then its constraints, with any fault recorded."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from ..history import Outcome
from ..outcomes import Limits, judge
from ..types import Array, Value


@dataclass
class Objective:
    """Constraints run right after `function`, in its process, so they can reuse its solve."""

    function: Callable[[Array], Value]
    constraints: Sequence[Callable[[Array], ArrayLike]] = ()
    limits: Sequence[Limits] = ()
    guard: Callable[[Array], None] | None = None  # raises to reject a solved design
    observer: Callable[[Array, Outcome], None] | None = None  # runs before the next solve
    first_exception: BaseException | None = None  # kept for its traceback

    def __call__(self, design: Array, agree: Callable[[Outcome], Outcome] | None = None) -> Outcome:
        """Ranks that solve together `agree` after each stage, lest one enter the next alone."""
        began = time.perf_counter()
        outcome = Outcome()
        for stage in (self._solve, self._constrain):
            if not outcome.failed:
                try:
                    outcome = stage(design, outcome)
                except Exception as error:
                    self.first_exception = self.first_exception or error
                    outcome = judge(error)
                outcome = replace(outcome, seconds=time.perf_counter() - began)
                outcome = outcome if agree is None else agree(outcome)
        if self.observer is not None:
            self.observer(design, outcome)
        return outcome

    def _solve(self, design: Array, _: Outcome) -> Outcome:
        return judge(self.function(design.copy()))

    def _constrain(self, design: Array, solved: Outcome) -> Outcome:
        if self.guard is not None:
            self.guard(design)
        return judge(solved.value, [c(design.copy()) for c in self.constraints], self.limits)
