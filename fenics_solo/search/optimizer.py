"""The ask/tell loop on which every entry point is built."""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError, ProblemError
from .auto import AutoStrategy
from .history import Evaluation, History, Loop, Outcome
from .inputs import MOST_VARIABLES, read_constraints, read_design, read_space
from .isolation import isolated
from .options import SEARCH, Options, parse_options
from .outcomes import judge
from .repair import admissible_design
from .strategy import Batch, Sample, Strategy, fingerprint
from .types import Array

FIRST_FAILURES = 20  # stop if this many fail before any succeeds
FAILURE_WINDOW, FEWEST_SUCCESSES = 100, 5


def strategy_factory(options: Options) -> Callable[..., Strategy]:
    if not isinstance(options.strategy, str):
        return options.strategy
    if options.strategy == "auto":
        return AutoStrategy
    from ..paper import PaperSettings  # here, as that package is built on this one

    return PaperSettings(greedy=options.strategy == "paper-greedy")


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


class Optimizer:
    """Hands out designs, takes in their outcomes, and says when to stop."""

    option_names = SEARCH

    def __init__(self, x0: Any, *, bounds: Any = None, constraints: Any = (), **options: Any):
        self.options: Options = parse_options(options, self.option_names, "Optimizer")
        chosen = self.options
        start = read_design(x0, "x0")
        self.constraints = read_constraints(constraints, start.size)
        self.space = read_space(start.size, bounds, self.constraints, chosen)
        if self.space.size > MOST_VARIABLES:
            raise ProblemError(
                f"There are {self.space.size} free variables, and the limit is {MOST_VARIABLES}. "
                "Describe the design by fewer, or use a gradient method."
            )
        self.history = History(chosen.maximize)
        self.seed = int(
            np.random.default_rng().integers(2**32) if chosen.seed is None else chosen.seed
        )
        self._rng = np.random.default_rng(self.seed)
        known = () if chosen.initial_designs is None else chosen.initial_designs
        self.starts = [
            admissible_design(self.space, read_design(design, "An initial design", start.size))
            for design in (start, *known)
        ]
        self._exact = {fingerprint(self.space.to_point(x)): x for x in self.starts}
        with isolated(self._rng):
            self._strategy: Strategy = (
                strategy_factory(chosen)(
                    self.space, self.space.to_point(self.starts[0]), chosen.batch_size, self._rng
                )
                if self.space.size
                else _Idle()
            )
        self._seen: set[bytes] = set()
        self._pending: dict[bytes, _Asked] = {}
        self._queue: deque[tuple[Array, str]] = deque()
        self._constraint_counts: tuple[int, int] | None = None
        self._exhausted = False
        self._began = self._asked = time.perf_counter()
        if chosen.initial_evaluations is not None:
            self._learn_earlier(chosen.initial_evaluations)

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
        self._asked = time.perf_counter()
        return np.array(designs).reshape(-1, self.space.lower.size)

    def tell(self, designs: Any, values: Any, constraints: Any = None) -> None:
        """Report results, in any order. A failure is NaN, None or the exception itself.

        `constraints` has, for each design, the values of the `NonlinearConstraint` (a list of
        them if there are several). Without it their functions are called here.
        """
        size = self.space.lower.size
        rows = [read_design(x, "A design", size) for x in np.atleast_2d(designs)]
        if np.ndim(designs) == 1 and not isinstance(values, list | tuple):
            values, constraints = [values], None if constraints is None else [constraints]
        if len(values) != len(rows) or (constraints is not None and len(constraints) != len(rows)):
            raise ProblemError(f"tell() needs one result for each of its {len(rows)} designs.")
        limits = self.constraints.limits
        if constraints is not None and not limits:
            raise ProblemError("tell() got constraint values, but no NonlinearConstraint is set.")
        seconds = (time.perf_counter() - self._asked) / max(len(rows), 1)
        outcomes = []
        for i, (x, value) in enumerate(zip(rows, values, strict=True)):
            outcome = judge(value)
            if limits and not outcome.failed:
                if constraints is None:
                    given = [function(x.copy()) for function in self.constraints.functions]
                else:
                    given = constraints[i] if len(limits) > 1 else [constraints[i]]
                outcome = judge(value, given, limits)
            outcomes.append(replace(outcome, seconds=seconds))
        self._asked = time.perf_counter()
        self.record(rows, outcomes)
        self.check_failures()

    def record(self, designs: Sequence[Array], outcomes: Sequence[Outcome]) -> None:
        """`tell` for outcomes that are already judged."""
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
        violation = outcome.excess(self.options.constraint_tolerance)
        if asked is None and not self.space.contains(design):
            violation = math.inf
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
    def out_of_time(self) -> bool:
        """Never before the first result, so that there is one to return."""
        limit = self.options.max_time
        return bool(limit and self.history and time.perf_counter() - self._began >= limit)

    @property
    def stop_reason(self) -> str | None:
        options = self.options
        if reason := options.limit_reached(self.history, time.perf_counter() - self._began):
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
        result = self.history.result(self.stop_reason or "Still running.")
        result.seed = self.seed
        return result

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

    def _learn_earlier(self, earlier: Any) -> None:
        """Train on evaluations from before this run. They cost nothing, so they do not count."""
        if isinstance(earlier, History):
            pairs: list[tuple[Any, Outcome]] = [(e.x, e) for e in earlier]
        else:
            try:
                pairs = [(x, judge(value)) for x, value in earlier]
            except (TypeError, ValueError):
                raise ProblemError(
                    "initial_evaluations must be a result's history, or (design, value) pairs."
                ) from None
        bare = any(not o.failed and not o.inequalities.size + o.equalities.size for _, o in pairs)
        if self.constraints.limits and bare:
            raise ProblemError(
                "With nonlinear constraints, initial_evaluations must hold their values too: "
                "pass the history of an earlier result."
            )
        size = self.space.lower.size
        evaluations = [
            self.annotate(read_design(x, "An earlier design", size), outcome)
            for x, outcome in pairs
        ]
        for evaluation in evaluations:
            self.history.consider(evaluation)
        self._observe(evaluations)
