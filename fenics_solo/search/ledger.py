"""The rules that every method shares: what is feasible, when to stop, and what to report."""

from __future__ import annotations

import math
import time

import numpy as np
from scipy.optimize import OptimizeResult

from ..history import History, Outcome
from ..types import Array
from .task import Task

# On a linear row scaled to range over 1. A gradient method's iterates come this close.
_ROW_TOLERANCE = 1e-8


class Ledger:
    """A run's `history`, and the judgements on it."""

    def __init__(self, task: Task, seed: int | None = None) -> None:
        self.space, self.options, self.seed = task.space, task.options, seed
        self.history = History(task.options.maximize)
        self.extra_solves = 0
        self._began = time.perf_counter()

    def violation(self, design: Array, outcome: Outcome, admissible: bool = False) -> float:
        """0 if feasible. A design that is known to be `admissible` is spared the check."""
        tolerance = self.options.constraint_tolerance
        if admissible:
            return outcome.excess(tolerance)
        if not self.space.allows(design):
            return math.inf
        excess = np.abs(self.space.rows.excess(self.space.to_point(design)))
        return outcome.excess(tolerance) + excess[excess > min(tolerance, _ROW_TOLERANCE)].sum()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def out_of_time(self, seconds: float | None = None) -> bool:
        """Never before the first result, so that there is one to return."""
        limit, seconds = self.options.max_time, self.seconds if seconds is None else seconds
        return bool(limit and self.history and seconds >= limit)

    def limit_reached(self, seconds: float | None = None) -> str | None:
        """Which of the target and the budgets, if any, ends the run."""
        options, best, target = self.options, self.history.best, self.options.target
        if (
            target is not None
            and best
            and best.feasible
            and options.sign * (best.value - target) <= 0
        ):
            return "Reached the target."
        if options.max_evaluations is not None and len(self.history) >= options.max_evaluations:
            return "Used all of max_evaluations."
        return "Used all of max_time." if self.out_of_time(seconds) else None

    def callback_verdict(self, message: str | None = None) -> str | None:
        """Show the callback the result so far. Returns a reason to stop, if it gives one."""
        try:
            if self.options.callback is not None:
                self.options.callback(self.result(message))
        except StopIteration:
            return "Stopped by the callback."
        return None

    def result(self, message: str | None, completed: bool = True) -> OptimizeResult:
        result = self.history.result(message or "Still running.", completed)
        result.update(seed=self.seed, extra_solves=self.extra_solves, shape=self.options.shape)
        return result
