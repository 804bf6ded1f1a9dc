"""Descend by what the fields teach and, where that gains less, search on values."""

from __future__ import annotations

import itertools
import json
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ...history import Evaluation
from ...space.parts import Part
from ...space.space import Space
from ...types import Array
from ..auto.local import BATCH_SIZE
from ..strategy import REMEMBERED, Batch, Memory, Sample, Strategy
from .coarse import value_search
from .model import as_text
from .restarts import RestartingDescent
from .turns import Turns
from .veto import Veto

_MOST_PASSED_ON = 700  # evaluations at a time: the search on values would forget the rest


class FieldStrategy:
    """`wish` is the user's start before it was made admissible, as a design."""

    def __init__(
        self,
        parts: Sequence[Part],
        wish: Array,
        space: Space,
        start: Array,
        batch_size: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._start, self._batch_size = space, start, batch_size
        # With its own generator, the descent need not be replayed for the other search to be.
        self._own_rng = np.random.default_rng(rng.integers(2**63))
        self._descent, self._veto = RestartingDescent(space, parts, self._own_rng), Veto(space)
        self._value_search = lambda start: value_search(parts, space, start, batch_size, rng)
        self._values: Strategy | None = None
        self._turns = Turns(space.size, pace=(1 + (batch_size or 1)) / 2)
        wish = np.clip(space.to_point(wish), 0, 1)
        # A grey start says more about a discrete design than its rounding does.
        grey = np.abs(space.snap(wish) - wish)[space.discrete].any()
        self._wish = wish if grey or (space.sizing and not np.array_equal(wish, start)) else start
        self._best: Sample | None = None
        self._unseen: deque[tuple[float, Evaluation]] = deque(maxlen=_MOST_PASSED_ON)

    @property
    def converged(self) -> bool:
        return self._turns.converged or (self._values is not None and self._values.converged)

    def propose(self, batch: Batch) -> None:
        size, turns = self._batch_size or 1, self._turns
        if not turns.count and batch.points:
            self._descent.nudge(batch, self._wish, size)
            return
        # The fields' turn ends on a whole default batch, so that counts stay round.
        whole = self._batch_size or not turns.on_fields or turns.count % BATCH_SIZE == 0
        if whole and not batch.replaying:
            turns.review(self._descent.indulgence)
        if turns.on_fields and not batch.replaying:
            self._propose_by_fields(batch, size)
            if batch.points:
                return
            turns.switch()
        self._propose_by_values(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        inside = [s for s in samples if np.all(np.abs(s.point - 0.5) <= 0.5)]
        if (centre := self._descent.centre) is not None and any(
            s.fields is not None and s.fields.shape != centre.fields.shape for s in inside
        ):  # a resumed run has been given other fields
            self._descent.forget()
            self._veto = Veto(self._space)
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
        if self._space.discrete.all() and before and best and (centre := self._descent.centre):
            for sample in inside:
                self._veto.learn(
                    centre, sample, before.cost, max(self._turns.first_cost - best.cost, 0)
                )
        if best is not before and best is not None and best.evaluation.origin != REMEMBERED:
            self._descent.lost = best.fields is None or self._is_rounded_start(best)
            if not self._descent.lost:
                self._descent.move_to(best)
        self._descent.observe(inside)
        for rank in ranks:
            self._turns.record(rank, self._descent.foretold)

    def memory(self) -> Memory:
        return self._descent.memory() | {"turns": as_text(self._turns), "moves": self._veto.moves}

    def recall(self, memory: Memory) -> None:
        self._turns = Turns(**json.loads(str(memory["turns"])) | {"pace": self._turns.pace})
        self._veto.moves = memory["moves"]
        self._descent.recall(memory)

    def _is_rounded_start(self, sample: Sample) -> bool:
        return self._wish is not self._start and np.array_equal(sample.point, self._start)

    def _propose_by_fields(self, batch: Batch, size: int) -> None:
        best = self._best
        if best is None:
            if not self._turns.count:  # else all have failed, and it is time to look elsewhere
                self._descent.nudge(batch, self._wish, size)
        elif self._descent.lost:
            self._descent.nudge(
                batch, self._wish if self._is_rounded_start(best) else best.point, size
            )
        else:
            if not self._turns.spent:
                self._descent.consider_survey(self._turns.count)
            self._descent.propose(batch, best.point, size, self._turns.count)

    def _propose_by_values(self, batch: Batch) -> None:
        if self._values is None:
            self._values = self._value_search(
                self._start if self._best is None else self._best.point
            )
        unseen, best = list(self._unseen), self._best
        if (
            best
            and len(unseen) == _MOST_PASSED_ON
            and all(e is not best.evaluation for _, e in unseen)
        ):
            unseen[0] = best.cost, best.evaluation
        self._unseen.clear()
        for _, loop in itertools.groupby(unseen, key=lambda pair: pair[1].loop):
            self._values.observe([Sample(self._space.to_point(e.x), cost, e) for cost, e in loop])
        if not batch.replaying and (centre := self._descent.centre) is not None:
            batch.veto = self._veto.test(centre, self._own_rng)
        self._values.propose(batch)
        if not batch.points and batch.veto is not None:
            batch.veto = None
            self._values.propose(batch)
