"""One counter for every method, so that all are judged alike."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from fenics_solo import Optimizer
from fenics_solo.evaluation.objective import Objective
from fenics_solo.history import Outcome
from fenics_solo.space.repair import admissible_design
from models.problems import Problem

_MOST_REPEATS = 20_000


class Finished(BaseException):
    """A limit is reached or the last target met. Not an `Exception`, so that no peer hides it."""


class Scorer:
    """Counts each distinct design once, failed or not. A repeat is free."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        parsed = Optimizer(
            problem.start,
            bounds=problem.bounds,
            constraints=problem.constraints,
            values=problem.values,
        )
        self.space = parsed.space
        self._objective = Objective(
            problem.objective, parsed.constraints.functions, parsed.constraints.limits
        )
        self._outcomes: dict[bytes, Outcome] = {}
        self._repeats = 0
        self.trace: list[tuple[int, float]] = []  # each improvement, with the count so far
        self.best_design: Any = None
        self.seconds = 0.0
        self._deadline = time.process_time() + problem.seconds

    @property
    def count(self) -> int:
        return len(self._outcomes)

    def __call__(self, design: Any) -> Outcome:
        problem, design = self.problem, np.array(design, dtype=float) + 0.0
        if (known := self._outcomes.get(design.tobytes())) is not None:
            self._repeats += 1
            if self._repeats > _MOST_REPEATS:
                raise Finished
            return known
        best = self.trace[-1][1] if self.trace else math.inf
        reached = problem.targets and best <= problem.targets[-1]
        began = time.process_time()
        if reached or self.count >= problem.budget or began > self._deadline:
            raise Finished
        outcome = self._outcomes[design.tobytes()] = self._objective(design)
        self.seconds += time.process_time() - began
        if outcome.value < best and self._is_feasible(design, outcome):
            self.trace.append((self.count, outcome.value))
            self.best_design = design
        return outcome

    def _is_feasible(self, design: Any, outcome: Outcome) -> bool:
        excess = np.abs(self.space.rows.excess(self.space.to_point(design)))
        hidden, tolerance = self.problem.feasible, self.problem.tolerance
        within = not outcome.excess(tolerance) and (excess <= tolerance).all()
        return within and (not hidden or hidden(design))

    def scaled(self, value: float) -> float:
        return math.log(value) if self.problem.logarithm else value

    def admissible(self, point: Any) -> Any:
        return admissible_design(self.space, self.space.to_design(np.clip(point, 0, 1)))

    def merit(self, point: Any) -> float:
        """For peers that take only a box: round, repair linear constraints, penalise the rest."""
        outcome = self(self.admissible(point))
        if outcome.failed:  # worse than anything so far, without wrecking a model's scale
            values = [o.value for o in self._outcomes.values() if not o.failed]
            return self.scaled(max(values, default=1e9))
        penalty = abs(outcome.value) * ((1 + outcome.excess(self.problem.tolerance)) ** 2 - 1)
        return self.scaled(outcome.value + penalty)
