"""The ask/tell loop on which every entry point is built."""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Collection, Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError
from ..halting import halted
from ..history import Evaluation, Loop, Outcome
from ..memory import Memory, fingerprint
from ..outcomes import usable_fields
from ..space.repair import polished
from ..threads import single_threaded
from ..types import Array, Verbatim
from .frames import Frames
from .isolation import isolated
from .ledger import EXHAUSTED, Entry, Ledger
from .orders import Order, Orders, alike
from .strategy import (
    PROBE,
    Batch,
    Explaining,
    Inheriting,
    Remembering,
    Sample,
    Strategy,
    StrategyFactory,
)
from .task import Task

FIRST_FAILURES = 20  # stop if this many fail before any succeeds
FAILURE_WINDOW, FEWEST_SUCCESSES = 100, 5
_HALVINGS = 30  # of the way back from a design that breaks a keep_feasible constraint


def mostly_failed(outcomes: Sequence[Outcome]) -> bool:
    """Whether so many of the latest have failed that a run ends."""
    return sum(o.failed for o in outcomes[-FAILURE_WINDOW:]) > FAILURE_WINDOW - FEWEST_SUCCESSES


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
        self.history, self.starts, self._task = self.ledger.history, task.starts, task
        self._rng = np.random.default_rng(self.seed)
        self._exhausted, self._starts_due = False, True
        earlier = [Entry(x, o, -1, "earlier", getattr(o, "control", None)) for x, o in task.earlier]
        self._frames = Frames(task, self.history, self.ledger.enter(earlier, counted=False))
        self._orders, self._probes = Orders(self._frames.framed(task.space)), deque[Array]()
        self._orders.mark(e.x for e in self.ledger.earlier)
        self.restart(factory)

    def restart(
        self,
        factory: StrategyFactory | None = None,
        latest: Outcome | None = None,
        changed: Strategy | None = None,
    ) -> None:
        """Begin a new strategy, and tell it all that is known. `latest` has the last fields.

        `changed` is the strategy that searched the model until that changed.
        """
        self._factory: StrategyFactory = factory or self._factory
        self._searched = space = self._frames.framed(self.ledger.space)
        self._epoch, best = self.ledger.epoch, self.history.best
        known = [*self.ledger.earlier, *self.history.current]
        origin = best.x if best is not None and self._frames.changes else self.starts[0]
        if self.history.changes:
            origin, self._orders, self._exhausted = (best or known[0]).x, Orders(space), False
            self._orders.mark(e.x for e in known)
        start = space.to_point(origin).clip(0, 1)
        with isolated(self._rng):
            arguments = space, start, self.options.batch_size, self._rng
            self._strategy: Strategy = self._factory(*arguments) if space.size else _Idle()
        if changed is not None and isinstance(self._strategy, Inheriting):
            self._strategy.continue_from(changed)
        if known:
            self._observe([self._sample(e, latest if e is known[-1] else None) for e in known])

    def ask(self) -> Array:
        """New designs, one a row. Never more than the budget allows, so possibly none."""
        return self.ask_loop(None)

    def ask_loop(self, stored: Collection[bytes] | None) -> Array:
        """With `stored`, a loop from before the strategy's memory is replayed. Only those designs
        are taken, as what else the strategy refused then is no longer known."""
        budget, orders = self.options.max_evaluations, self._orders
        room = math.inf if budget is None else budget - len(self.history) - orders.awaited
        spent = len(self.history.loops) >= (self.options.max_iterations or math.inf)
        if room > 0 and not orders.queue and (not spent or stored is not None):
            self._propose(stored)
        return np.array(self._orders.hand_out(room)).reshape(-1, self.space.lower.size)

    def solved_as(self, design: Array) -> Array:
        """What the objective is to be given for a design that was asked for."""
        control = self._entry(design, Outcome()).control
        return design if control is None else control.view(Verbatim)

    def record(self, designs: Sequence[Array], outcomes: Sequence[Outcome]) -> None:
        """Take in the outcomes of `designs`, asked for or not."""
        entries = [self._entry(*pair) for pair in zip(designs, outcomes, strict=True)]
        orders = [self._orders.close(design) for design in designs]
        total, evaluations = len(self.history), self.ledger.enter(entries)
        self._orders.mark(designs)
        for number, (evaluation, order) in enumerate(zip(evaluations, orders, strict=True), 1):
            if order is not None:
                self.history.loops[order.loop].count(evaluation, total + number, order.first)
        if self.ledger.epoch != self._epoch:
            alone = evaluations[-1:] == self.history.current
            self.restart(None, *((outcomes[-1], self._strategy) if alone else ()))
        elif evaluations:
            began = time.perf_counter()
            self._observe([
                self._sample(e, outcome, order and order.asked)
                for e, outcome, order in zip(evaluations, outcomes, orders, strict=True)
            ])  # fmt: skip
            if self.history.loops and any(o.fields is not None for o in outcomes):
                self.history.loops[-1].training_time += time.perf_counter() - began

    def annotate(self, design: Array, outcome: Outcome) -> Evaluation:
        """Add to `outcome` where its design came from, and how feasible it is."""
        return self.ledger.judge(self._entry(design, outcome))

    def restore(self, loop: Loop, evaluations: Sequence[Evaluation], unasked: bool = False) -> None:
        """Take in a stored loop, in place of whatever was asked for and is still waiting."""
        self._review_frames()
        self._probes = deque(x for x in self._probes if not any(alike(x, e.x) for e in evaluations))
        if unasked:
            with isolated(self._rng):  # the generator moves on as if it had been asked for
                pass
        number, self._starts_due = evaluations[0].loop, False
        self._orders.replace(
            [Order(e.x, number, e.origin, e is evaluations[0]) for e in evaluations]
        )
        self.history.loops[number:] = [loop]
        self.record([e.x for e in evaluations], evaluations)

    def review_starts(self) -> None:
        """Have the next loop solve any start that no evaluation stands for."""
        self._starts_due = True

    def memory(self) -> Memory:
        return self._strategy.memory() if isinstance(self._strategy, Remembering) else {}

    def recall(self, memory: Memory) -> None:
        if isinstance(self._strategy, Remembering):
            with single_threaded():
                self._strategy.recall(memory)

    def check_failures(self) -> None:
        """Raise `EvaluationError` if nothing, or lately next to nothing, has succeeded."""
        recent = self.history[-FAILURE_WINDOW:]
        causes = Counter(e.error for e in recent if e.failed)
        if (
            causes
            and self.history.best is None
            and (len(self.history) >= FIRST_FAILURES or self.done)
        ):
            raise EvaluationError(
                f"All of the first {len(self.history)} evaluations failed. "
                f"The first cause: {self.history[0].error}"
            )
        if mostly_failed(recent):
            raise EvaluationError(
                f"{causes.total()} of the last {len(recent)} evaluations failed. "
                f"The commonest cause: {causes.most_common(1)[0][0]}"
            )

    @property
    def stop_reason(self) -> str | None:
        options = self.options
        if reason := self.ledger.limit_reached(
            idle=not (self._orders.queue or self._orders.awaited)
        ):
            return reason
        if self._exhausted and not self._orders.awaited:
            return EXHAUSTED
        unlimited = options.max_evaluations is None and options.max_time is None
        converged = unlimited and self._strategy.converged and self._frames.settled
        return self.ledger.convergence() if converged else None

    @property
    def is_surprised(self) -> bool:
        return isinstance(self._strategy, Inheriting) and self._strategy.is_surprised

    @property
    def done(self) -> bool:
        return self.stop_reason is not None

    @property
    def result(self) -> OptimizeResult:
        """The best feasible design evaluated so far, or else the least infeasible."""
        return self.explained(self.ledger.result(self.stop_reason))

    def explained(self, result: OptimizeResult) -> OptimizeResult:
        """Give `result` its `sensitivity`, its `twin` and its `explanation`."""
        strategy, best = self._strategy, self.history.best
        if not isinstance(strategy, Explaining):
            result.explanation = (
                "The search used values alone. It was given no fields to learn from."
            )
            return result
        with single_threaded():
            outdated = self.ledger.epoch != self._epoch
            slopes, error = (
                (None, math.inf) if best is None or outdated else strategy.sensitivity(best)
            )
            result.update(sensitivity_error=error, twin=None if outdated else strategy.twin())
            result.explanation = "\n".join(strategy.explanation([e.origin for e in self.history]))
        result.sensitivity = None if slopes is None else self.options.sign * slopes
        return result

    def _propose(self, stored: Collection[bytes] | None) -> None:
        began, starts = time.perf_counter(), self._unsolved_starts()
        if not starts and not self._orders.awaited and (probes := self._next_probes()):
            self._order(probes, [PROBE] * len(probes), [None] * len(probes), Loop())
            return
        space, designs = self._searched, list(starts)

        def claim(point: Array) -> bool:
            design = self._design(point)
            if new := (stored is None or fingerprint(design) in stored) and self._orders.claim(
                design
            ):
                designs.append(design)
            return new

        batch = Batch(claim, self._adjusted)
        batch.replaying = stored is not None
        batch.points, batch.origins = [space.to_point(x) for x in starts], ["start"] * len(starts)
        with isolated(self._rng):
            self._strategy.propose(batch)
        self._exhausted = not (batch.points or halted())
        if batch.points:
            loop = Loop(prediction=self.options.sign * batch.prediction)
            loop.training_time = batch.training_time
            loop.search_time = time.perf_counter() - began - batch.training_time
            self._order(designs, batch.origins, list(map(fingerprint, batch.points)), loop)

    def _order(
        self, designs: list[Array], origins: list[str], asked: list[bytes | None], loop: Loop
    ) -> None:
        number, loop.evaluations = len(self.history.loops), len(self.history)
        for design, origin, key in zip(designs, origins, asked, strict=True):
            self._orders.queue.append(Order(design, number, origin, False, key))
        self.history.loops.append(loop)

    def _review_frames(self) -> bool:
        """Returns whether there are probes to solve."""
        changes = self._frames.changes
        self._probes = self._probes or deque(self._frames.review())
        if self._frames.changes != changes:
            self._orders = Orders(self._frames.framed(self.space))
            self._orders.mark(e.x for e in (*self.ledger.earlier, *self.history))
            earlier = self._strategy
            self.restart()
            if isinstance(self._strategy, Inheriting):
                with single_threaded():
                    self._strategy.inherit(earlier)
        return bool(self._probes)

    def _next_probes(self) -> list[Array]:
        probes: list[Array] = []
        while not probes and self._review_frames():
            while self._probes and len(probes) < (self.options.batch_size or math.inf):
                x, known = self._probes.popleft(), (*self.ledger.earlier, *self.history)
                if (
                    not self.space.shaping
                    and self.constraints.kept_feasible(x)
                    and not any(np.array_equal(x, e.x) for e in known)
                ):
                    probes.append(x)
        return probes

    def _unsolved_starts(self) -> list[Array]:
        """They reach the solver bit for bit, whatever the unit cube's rounding would do."""
        due, self._starts_due = self.starts if self._starts_due else [], False
        solved = [(e.x, e.control) for e in (*self.ledger.earlier, *self.history)] if due else []
        unsolved = []
        for start in due:
            control = self._task.controls.get(fingerprint(start))
            if not any(alike(start, x) and alike(control, other) for x, other in solved):
                unsolved.append(start)
                solved.append((start, control))
        self._orders.mark(unsolved)
        return unsolved

    def _design(self, point: Array) -> Array:
        return polished(self._searched, self._searched.to_design(point))

    def _adjusted(self, point: Array, draft: bool) -> Array | None:
        space, sizing = self._searched, self._searched.sizing
        if sizing is not None and not draft and sizing.excess(space.to_design(point)):
            if (formed := sizing.formed(space, point)) is None:
                return None
            point = formed
        if space.shaping is not None:
            if (shaped := space.shaping.admissible(space, point)) is None:
                return None
            point = shaped
        kept = any(np.any(limit.kept) for limit in self.constraints.limits)
        return self._kept_feasible(point) if kept else point

    def _kept_feasible(self, point: Array) -> Array | None:
        """Draw `point` back towards the best design until it may be solved."""
        space, best = self._searched, self.history.best

        def allowed(trial: Array) -> bool:
            return self.constraints.kept_feasible(self._design(trial))

        if allowed(point):
            return point
        home = inside = space.to_point(self.starts[0] if best is None else best.x)
        if np.any((point != home) & space.discrete):
            return None
        for _ in range(_HALVINGS):
            middle = (inside + point) / 2
            inside, point = (middle, point) if allowed(middle) else (inside, middle)
        return None if inside is home else inside

    def _entry(self, design: Array, outcome: Outcome) -> Entry:
        order, rounded = self._orders.find(design)
        if order is None:
            return Entry(design, outcome, len(self.history.loops) - 1, "told")
        if isinstance(outcome, Evaluation):  # a stored one
            return Entry(design, outcome, order.loop, order.origin, outcome.control)
        control = self._task.controls.get(fingerprint(design)) if order.origin == "start" else None
        return Entry(design, outcome, order.loop, order.origin, control, rounded)

    def _sample(
        self, evaluation: Evaluation, outcome: Outcome | None = None, asked: bytes | None = None
    ) -> Sample:
        space, x = self._searched, evaluation.x
        point, cost = space.to_point(x), self.options.sign * evaluation.value
        if math.isfinite(evaluation.violation) and self._frames.holds(x):  # but for rounding
            point = np.clip(point, 0, 1)
        solved = outcome or evaluation
        fields, solution = usable_fields(solved), None if solved.failed else solved.solution or None
        return Sample(point, cost, self.ledger.as_learned(evaluation), fields, asked, solution)

    def _observe(self, samples: Sequence[Sample]) -> None:
        with single_threaded():
            self._strategy.observe(samples)
