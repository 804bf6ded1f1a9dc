"""The ask/tell loop on which every entry point is built."""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError
from ..history import Evaluation, Loop, Outcome
from ..types import Array
from .isolation import isolated
from .ledger import Ledger
from .strategy import Batch, Sample, Strategy, StrategyFactory, fingerprint
from .task import Earlier, Task

FIRST_FAILURES = 20  # stop if this many fail before any succeeds
FAILURE_WINDOW, FEWEST_SUCCESSES = 100, 5


class _Asked(NamedTuple):
    design: Array
    loop: int
    origin: str
    first: bool


class _Idle:
    """The strategy for a problem in which nothing is free to change."""

    converged = False

    def propose(self, batch: Batch) -> None: ...

    def observe(self, samples: Sequence[Sample]) -> None: ...


class SearchLoop:
    """Hands out designs, takes in their outcomes, and says when to stop."""

    def __init__(self, task: Task, factory: StrategyFactory, seed: int | None) -> None:
        self.options, self.space, self.constraints = task.options, task.space, task.constraints
        self.seed = int(np.random.default_rng().integers(2**32) if seed is None else seed)
        self.ledger = Ledger(task, self.seed)
        self.history, self.starts = self.ledger.history, task.starts
        self._rng = np.random.default_rng(self.seed)
        self._exact = {fingerprint(self.space.to_point(x)): x for x in self.starts}
        with isolated(self._rng):
            self._strategy: Strategy = (
                factory(
                    self.space,
                    self.space.to_point(self.starts[0]),
                    self.options.batch_size,
                    self._rng,
                )
                if self.space.size
                else _Idle()
            )
        self._seen: set[bytes] = set()
        self._pending: dict[bytes, _Asked] = {}
        self._queue: deque[tuple[Array, str]] = deque()
        self._constraint_counts: tuple[int, int] | None = None
        self._exhausted = False
        self._learn_earlier(task.earlier)

    def ask(self) -> Array:
        """New designs, one a row. Never more than the budget allows, so possibly none."""
        budget = self.options.max_evaluations
        room = math.inf if budget is None else budget - len(self.history) - len(self._pending)
        if room > 0 and not self._queue:
            self._propose()
        designs: list[Array] = []
        while self._queue and len(designs) < room:
            design, origin = self._queue.popleft()
            self._pending[fingerprint(design)] = _Asked(
                design, len(self.history.loops) - 1, origin, not designs
            )
            designs.append(design)
        return np.array(designs).reshape(-1, self.space.lower.size)

    def record(self, designs: Sequence[Array], outcomes: Sequence[Outcome]) -> None:
        """Take in the outcomes of `designs`, asked for or not."""
        evaluations = [self.annotate(*pair) for pair in zip(designs, outcomes, strict=True)]
        for evaluation in evaluations:
            self.history.append(evaluation)
            if (asked := self._pending.pop(fingerprint(evaluation.x), None)) is not None:
                self.history.loops[evaluation.loop].count(
                    evaluation, len(self.history), asked.first
                )
        self._observe(evaluations)

    def annotate(self, design: Array, outcome: Outcome) -> Evaluation:
        """Add to `outcome` where its design came from, and how feasible it is."""
        asked = self._pending.get(fingerprint(design))
        loop, origin = (
            (asked.loop, asked.origin) if asked else (len(self.history.loops) - 1, "told")
        )
        if not outcome.failed:
            counts = outcome.inequalities.size, outcome.equalities.size
            self._constraint_counts = self._constraint_counts or counts
            if counts != self._constraint_counts:
                outcome = Outcome(error="the number of constraint values has changed")
        violation = self.ledger.violation(design, outcome, admissible=asked is not None)
        return outcome.at(np.array(design), loop, origin, violation)

    def restore(self, loop: Loop, evaluations: Sequence[Evaluation]) -> None:
        """Take in a stored loop, in place of whatever was asked for and is still waiting."""
        self._seen -= {self._place(x) for x, _ in self._queue}
        self._seen -= {self._place(asked.design) for asked in self._pending.values()}
        self._queue.clear()
        number = evaluations[0].loop
        self._pending = {
            fingerprint(e.x): _Asked(e.x, number, e.origin, e is evaluations[0])
            for e in evaluations
        }
        self.history.loops[number:] = [loop]
        self.record([e.x for e in evaluations], evaluations)

    def check_failures(self) -> None:
        """Raise `EvaluationError` if nothing, or lately next to nothing, has succeeded."""
        recent = self.history[-FAILURE_WINDOW:]
        causes = Counter(e.error for e in recent if e.failed)
        if not causes:
            return
        if self.history.best is None and (len(self.history) >= FIRST_FAILURES or self.done):
            raise EvaluationError(
                f"All of the first {len(self.history)} evaluations failed. "
                f"The first cause: {self.history[0].error}"
            )
        if causes.total() > FAILURE_WINDOW - FEWEST_SUCCESSES:
            raise EvaluationError(
                f"{causes.total()} of the last {len(recent)} evaluations failed. "
                f"The commonest cause: {causes.most_common(1)[0][0]}"
            )

    @property
    def stop_reason(self) -> str | None:
        options = self.options
        if reason := self.ledger.limit_reached():
            return reason
        if self._exhausted and not self._pending:
            return "No design is left to evaluate."
        unlimited = options.max_evaluations is None and options.max_time is None
        return "Converged." if unlimited and self._strategy.converged else None

    @property
    def done(self) -> bool:
        return self.stop_reason is not None

    @property
    def result(self) -> OptimizeResult:
        """The best feasible design evaluated so far, or else the least infeasible."""
        return self.ledger.result(self.stop_reason)

    def _propose(self) -> None:
        began = time.perf_counter()
        batch = Batch(self._claim)
        if not self.history.loops:
            for start in self.starts:
                batch.add(self.space.to_point(start), "start")
        with isolated(self._rng):
            self._strategy.propose(batch)
        self._exhausted = not batch.points
        if batch.points:
            self._queue.extend(zip(map(self._design, batch.points), batch.origins, strict=True))
            loop = Loop(len(self.history), self.options.sign * batch.prediction)
            loop.training_time = batch.training_time
            loop.search_time = time.perf_counter() - began - batch.training_time
            self.history.loops.append(loop)

    def _design(self, point: Array) -> Array:
        """A start reaches the solver bit for bit, whatever the unit cube's rounding does."""
        exact = self._exact.get(fingerprint(point))
        return self.space.to_design(point) if exact is None else exact

    def _place(self, design: Array) -> bytes:
        """Designs that differ only by rounding, as after a projection, count as one."""
        return fingerprint(self.space.to_point(design).round(9) + 0.0)

    def _claim(self, point: Array) -> bool:
        key = self._place(self._design(point))
        if key in self._seen:
            return False
        self._seen.add(key)
        return True

    def _observe(self, evaluations: Sequence[Evaluation]) -> None:
        self._seen.update(self._place(e.x) for e in evaluations)
        sign, to_point = self.options.sign, self.space.to_point
        if evaluations:
            self._strategy.observe([Sample(to_point(e.x), sign * e.value, e) for e in evaluations])

    def _learn_earlier(self, earlier: Earlier) -> None:
        """Train on evaluations from before this run. They cost nothing, so they do not count."""
        evaluations = [self.annotate(x, outcome) for x, outcome in earlier]
        for evaluation in evaluations:
            self.history.consider(evaluation)
        self._observe(evaluations)
