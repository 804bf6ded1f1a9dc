"""Descend by what the fields teach and, where that gains less, search on values."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...fem.layout import Source
from ...halting import halted
from ...history import CHANGED, Evaluation
from ...memory import Memory, nested, part
from ...options import Options
from ...space.parts import Part
from ...space.space import Space
from ...twin.model import Twin
from ...twin.objective.given import Knowledge
from ...types import Array
from ..coarse import value_search
from ..strategy import PROBE, REMEMBERED, Batch, Sample, Strategy
from ..values.local import BATCH_SIZE
from . import constants as c
from .criteria import Criteria
from .descent import Descent, Phase
from .estimator import Solved
from .regions import Regions
from .restarts import Restarts
from .restoration import DesignLimits
from .schedule import Schedule
from .twin.detours import Tally
from .twin.estimator import TwinEstimator


class FieldStrategy:
    """`wish` is the user's start before it was made admissible, as a design.

    `source` describes the solutions to the twin, or says why there can be none.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        wish: Array,
        source: Source | str,
        knowledge: Knowledge,
        options: Options,
        space: Space,
        start: Array,
        batch_size: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._start, self._batch_size = space, start, batch_size
        wish = np.clip(space.to_point(wish), 0, 1)
        # A grey start says more about a discrete design than its rounding does.
        grey = np.abs(space.snap(wish) - wish)[space.discrete].any()
        self._wish = wish if grey or (space.sizing and not np.array_equal(wish, start)) else start
        # With its own generator, the descent need not be replayed for the other search to be.
        own_rng, regions = np.random.default_rng(rng.integers(2**63)), Regions(space, parts)
        twin, limits = (
            TwinEstimator(regions, source, knowledge, options.sign),
            DesignLimits(regions, knowledge.limits),
        )
        criteria = partial(Criteria, regions, gradients=knowledge.gradients)
        self._descent = Descent(limits, twin, criteria, options.sensitivity != "twin", own_rng)
        self._restarts = Restarts(self._descent, self._wish)
        self._value_search = lambda start: value_search(parts, space, start, batch_size, rng)
        self._values: Strategy | None = None
        self._schedule = Schedule(space.size, pace=(1 + (batch_size or 1)) / 2)
        # Its optimum is local, so the others may use the loops that are granted, or try roundings.
        self._twin_may_stop = not (options.max_iterations or space.levels or space.sizing)
        self._best: Sample | None = None
        self._unseen: deque[tuple[float, Evaluation]] = deque(maxlen=c.MOST_PASSED_ON)

    @property
    def converged(self) -> bool:
        by_twin = self._twin_may_stop and self._descent.twin.has_converged
        by_values = self._values is not None and self._values.converged
        return by_twin or self._schedule.converged or by_values

    def propose(self, batch: Batch) -> None:
        size, schedule, twin = self._batch_size or 1, self._schedule, self._descent.twin
        if not schedule.count and batch.points:
            self._descent.nudge(batch, self._wish, size)
            return
        # The fields' turn ends on a whole default batch, so that counts stay round.
        whole = self._batch_size or not schedule.on_fields or schedule.count % BATCH_SIZE == 0
        if twin.leads and not schedule.on_fields and not batch.replaying:
            schedule.switch()
        elif whole and not batch.replaying:
            schedule.review(self._restarts.indulgence)
        if schedule.on_fields and not batch.replaying:
            self._propose_by_fields(batch, size)
            if batch.points or halted():
                return
            schedule.switch()
        if not batch.replaying:
            twin.give_way()
        self._propose_by_values(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        descent = self._descent
        inside = [s for s in samples if np.all(np.abs(s.point - 0.5) <= 0.5)]
        if (centre := descent.centre) is not None and any(
            s.fields is not None and s.fields.shape != centre.fields.shape for s in inside
        ):  # a resumed run has been given other fields
            descent.forget()
        before, ranks = self._best, []
        for sample in inside:
            if not sample.evaluation.failed and (
                self._best is None or sample.rank < self._best.rank
            ):
                self._best = sample
            if sample.evaluation.loop >= 0:  # an earlier run's are free
                ranks.append((math.inf, math.inf) if self._best is None else self._best.rank)
            self._unseen.append((sample.cost, sample.evaluation))
        best = self._best
        # Probes lie on one line, along which too many objectives agree.
        taught = [it for it in inside if it.evaluation.origin != PROBE]
        descent.twin.learn(
            taught, rivalled=descent.leader is descent.criteria and descent.criteria.gains
        )
        if best is not before and best is not None and best.evaluation.origin != REMEMBERED:
            if best.fields is None or self._is_rounded_start(best):
                descent.phase = Phase.ANCHOR
            else:
                descent.anchor(best, best.point)
        descent.observe(inside)
        for rank in ranks:
            self._schedule.record(rank, descent.progress.predicted)

    def sensitivity(self, best: Evaluation) -> tuple[Array | None, float]:
        """Estimate the cost's derivative at `best` by each variable, and its relative error."""
        descent, point = self._descent, np.clip(self._space.to_point(best.x), 0, 1)
        slope, error = descent.twin.gradient_at(point) or (None, descent.local_error)
        if slope is None and descent.leader is not None:
            own, solved = self._best, None
            if own and own.fields is not None and np.array_equal(own.evaluation.x, best.x):
                solved = Solved.of(own, point)
            criteria = descent.criteria
            if solved is not None and descent.leader is criteria and not criteria.is_exact:
                slope = next(iter(criteria.slopes_at(solved) or ()), None)
            elif not criteria.is_exact:
                slope = descent.local.slope_at(solved)
        if slope is None:
            return None, math.inf
        whole = np.zeros(best.x.size)
        whole[self._space.free] = slope * descent.regions.weights / self._space.span
        return whole, error

    def twin(self) -> Twin | None:
        return self._descent.twin.public()

    def explanation(self, origins: Sequence[str]) -> list[str]:
        """`origins` are those of all evaluations."""
        descent, by_twin = self._descent, self._descent.twin.steps
        by_fields = sum(origin == REMEMBERED for origin in origins)
        by_values = sum(
            origin not in (REMEMBERED, "start", PROBE, "told", CHANGED) for origin in origins
        )
        return [
            f"Of {len(origins)} evaluations, {min(by_twin, by_fields)} were chosen by the twin, "
            f"{max(by_fields - by_twin, 0)} by optimality criteria, the local estimator or "
            f"restarts, and {by_values} by the search on values.",
            *descent.twin.explanation(),
            *descent.local.explanation(),
        ]

    def memory(self) -> Memory:
        return (
            self._descent.memory()
            | nested("restarts", self._restarts.tally.memory())
            | nested("schedule", self._schedule.memory())
        )

    def recall(self, memory: Memory) -> None:
        self._schedule = Schedule.recalled(part(memory, "schedule"), **vars(self._schedule))
        self._restarts.tally = Tally.recalled(part(memory, "restarts"))
        self._descent.recall(memory)

    def inherit(self, earlier: FieldStrategy) -> None:
        descent, best, centre = self._descent, self._best, earlier._descent.centre
        descent.twin.inherit(earlier._descent.twin)
        if best and centre and np.array_equal(best.evaluation.x, centre.design):
            descent.anchor(replace(best, fields=centre.fields), best.point)

    @property
    def is_surprised(self) -> bool:
        return self._descent.twin.is_surprised

    def continue_from(self, earlier: FieldStrategy) -> None:
        self._descent.twin.continue_from(earlier._descent.twin)

    def _is_rounded_start(self, sample: Sample) -> bool:
        rounded = self._wish is not self._start and sample.evaluation.origin != CHANGED
        return rounded and np.array_equal(sample.point, self._start)

    def _propose_by_fields(self, batch: Batch, size: int) -> None:
        best, descent, schedule = self._best, self._descent, self._schedule
        if best is None:
            if schedule.count < c.FIRST_TRIES * size:
                descent.nudge(batch, self._wish, size)
        elif descent.phase is Phase.ANCHOR:
            descent.nudge(batch, self._wish if self._is_rounded_start(best) else best.point, size)
        else:
            self._restarts.propose(batch, best, size)

    def _propose_by_values(self, batch: Batch) -> None:
        if self._values is None:
            self._values = self._value_search(
                self._start if self._best is None else self._best.point
            )
        unseen, best = list(self._unseen), self._best
        if (
            best
            and len(unseen) == c.MOST_PASSED_ON
            and all(e is not best.evaluation for _, e in unseen)
        ):
            unseen[0] = best.cost, best.evaluation
        self._unseen.clear()
        for _, loop in itertools.groupby(unseen, key=lambda pair: pair[1].loop):
            self._values.observe([Sample(self._space.to_point(e.x), cost, e) for cost, e in loop])
        self._values.propose(batch)
