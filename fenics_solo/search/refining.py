"""Search coarse versions of the variables first, and finer ones as evaluations accumulate."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import ProblemError
from ..space.repair import nearest_admissible
from ..space.space import Space
from ..types import Array
from .strategy import Batch, Sample, StrategyFactory

_EVALUATIONS_PER_VARIABLE = 8  # by then a stage has made most of its gain
_CARRIED_SAMPLES = 500  # about what the next stage's network can use


def stage_budget(variables: int) -> int:
    """How long a stage lasts. It ignores the run's budget, so that a run can be extended."""
    return _EVALUATIONS_PER_VARIABLE * variables


class Refining:
    """Runs `factory`'s strategy on each of `stages`, and at last on the space itself.

    A stage is a matrix of convex rows from its few variables to the space's points.
    """

    def __init__(
        self,
        factory: StrategyFactory,
        stages: Sequence[Array],
        space: Space,
        start: Array,
        batch_size: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._factory, self._space, self._batch_size, self._rng = factory, space, batch_size, rng
        self._start = start
        free = [stage[space.free] for stage in stages]
        self._stages = deque([*(m[:, m.any(axis=0)] for m in free), np.eye(space.size)])
        self._recent: deque[Sample] = deque(maxlen=_CARRIED_SAMPLES)
        self._best: Sample | None = None
        self.stage, self._remaining = -1, 0
        self._advance()

    @property
    def converged(self) -> bool:
        return not self._stages and self._inner.converged

    def propose(self, batch: Batch) -> None:
        if self._stages and (self._remaining <= 0 or self._inner.converged):
            self._advance()
        coarse = Batch(lambda point: batch.add(self._refined(point), ""))
        known = len(batch)
        coarse.points = [self._coarsened(point) for point in batch.points]
        self._inner.propose(coarse)
        batch.origins[known:] = coarse.origins
        batch.prediction, batch.training_time = coarse.prediction, coarse.training_time
        if not batch.points and self._stages:
            self._remaining = 0
            self.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        self._remaining -= len(samples)
        self._recent.extend(samples)
        self._best = min(
            [*samples, *filter(None, [self._best])], key=lambda s: s.rank, default=None
        )
        self._pass_on(samples)

    def _pass_on(self, samples: Sequence[Sample]) -> None:
        """Only samples that this stage can express are true of it."""
        coarse = [replace(s, point=self._coarsened(s.point)) for s in samples]
        exact = [
            ours
            for ours, theirs in zip(coarse, samples, strict=True)
            if np.abs(self._refined(ours.point) - theirs.point).max() < 1e-6
        ]
        if exact:
            self._inner.observe(exact)

    def _advance(self) -> None:
        while True:
            self.stage += 1
            self._matrix = self._stages.popleft()
            self._inverse = np.linalg.pinv(self._matrix, rcond=1e-8)
            self._coarse = self._coarse_space()
            start = self._coarsened(self._start if self._best is None else self._best.point)
            try:
                start = nearest_admissible(self._coarse, start, self._rng)
                break
            except ProblemError:  # too coarse to meet the constraints
                if not self._stages:
                    raise
        self._inner = self._factory(self._coarse, start, self._batch_size, self._rng)
        self._remaining = stage_budget(self._coarse.size)
        best = [] if self._best is None or self._best in self._recent else [self._best]
        self._pass_on([*best, *self._recent])

    def _coarse_space(self) -> Space:
        space, matrix, count = self._space, self._matrix, self._matrix.shape[1]
        allowed = {i: levels.units for levels in space.levels for i in levels.columns}
        places = space.coordinates
        return Space(
            (np.zeros(count), np.ones(count)),
            [allowed.get(i) for i in matrix.argmax(axis=0)],
            (space.rows.matrix @ matrix, space.rows.lower, space.rows.upper),
            None if places is None else self._inverse @ places,
        )

    def _coarsened(self, point: Array) -> Array:
        return self._coarse.snap((self._inverse @ point).round(12))

    def _refined(self, point: Array) -> Array:
        return self._space.snap(self._matrix @ point)
