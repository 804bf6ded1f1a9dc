"""Search coarse versions of the variables first, and finer ones as evaluations accumulate."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import ProblemError
from ..history import Evaluation
from ..space.repair import nearest_admissible
from ..space.space import Space
from ..types import Array, Matrix
from .strategy import REMEMBERED, Batch, Sample, StrategyFactory

_EVALUATIONS_PER_VARIABLE = 8  # by then a stage has made most of its gain
_CARRIED_SAMPLES = 500  # about what the next stage's network can use
_SAME_POINT = 1e-6


def stage_budget(variables: int) -> int:
    """How long a stage lasts. It ignores the run's budget, so that a run can be extended."""
    return _EVALUATIONS_PER_VARIABLE * variables


class Refining:
    """Runs `factory`'s strategy on each of `stages` in turn.

    A stage is a matrix of convex rows from its few variables to all the space's variables.
    """

    def __init__(
        self,
        factory: StrategyFactory,
        stages: Sequence[Matrix],
        space: Space,
        start: Array,
        batch_size: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._factory, self._space, self._batch_size, self._rng = factory, space, batch_size, rng
        self._start = start
        self._stages = deque(_Stage(sparse.csr_matrix(stage)[space.free]) for stage in stages)
        # Points are not kept, as on a large design they would double the run's memory.
        self._recent: deque[tuple[float, Evaluation]] = deque(maxlen=_CARRIED_SAMPLES)
        self._best: Sample | None = None
        self.stage, self._remaining = -1, 0
        self._advance()

    @property
    def converged(self) -> bool:
        return not self._stages and self._inner.converged

    def propose(self, batch: Batch) -> None:
        if self._stages and (self._remaining <= 0 or self._inner.converged):
            self._advance()
        coarse = Batch(lambda point: self._offer(batch, self._refined(point)))
        known = len(batch)
        coarse.points = [self._coarsened(point) for point in batch.points]
        self._inner.propose(coarse)
        batch.origins[known:] = coarse.origins
        batch.prediction, batch.training_time = coarse.prediction, coarse.training_time
        if not batch.points and self._stages:
            self._remaining = 0
            self.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        # A resumed run may be told of designs from a stage that it has not reached again.
        for sample in samples:
            if sample.evaluation.origin not in ("start", REMEMBERED) and not self._grid.holds(
                sample.point
            ):
                finer = [stage.holds(sample.point) for stage in self._stages]
                for _ in range(finer.index(True) + 1 if any(finer) else 0):
                    if self._stages and not self._grid.holds(sample.point):
                        self._advance()
        self._recent.extend((s.cost, s.evaluation) for s in samples)
        self._best = min(
            [*samples, *filter(None, [self._best])], key=lambda s: s.rank, default=None
        )
        self._remaining -= sum(s.evaluation.origin != REMEMBERED for s in samples)
        self._pass_on(samples)

    def _offer(self, batch: Batch, point: Array) -> bool:
        return bool(self._space.rows.met(point)) and batch.add(point, "")

    def _pass_on(self, samples: Iterable[Sample]) -> None:
        """Only samples that this stage can express are true of it."""
        exact = []
        for sample in samples:
            coarse = self._coarsened(sample.point)
            if np.abs(self._refined(coarse) - sample.point).max() < _SAME_POINT:
                exact.append(replace(sample, point=coarse))
        if exact:
            self._inner.observe(exact)

    def _advance(self) -> None:
        while True:
            self.stage += 1
            self._grid = self._stages.popleft()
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
        carried, best = list(self._recent), self._best
        if best is not None and all(e is not best.evaluation for _, e in carried):
            carried.insert(0, (best.cost, best.evaluation))
        self._pass_on(Sample(self._space.to_point(e.x), cost, e) for cost, e in carried)

    def _coarse_space(self) -> Space:
        space, matrix = self._space, self._grid.matrix
        count, places = matrix.shape[1], space.coordinates
        allowed = {i: levels.units for levels in space.levels for i in levels.columns}
        return Space(
            (np.zeros(count), np.ones(count)),
            [allowed.get(i) for i in np.ravel(matrix.argmax(axis=0))],
            (space.rows.matrix @ matrix, space.rows.lower, space.rows.upper),
            None if places is None else self._grid.fitted(places),
        )

    def _coarsened(self, point: Array) -> Array:
        return self._coarse.snap(self._grid.fitted(point).round(12))

    def _refined(self, point: Array) -> Array:
        return self._space.snap(self._grid.matrix @ point)


class _Stage:
    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self.matrix = matrix[:, np.flatnonzero(abs(matrix).sum(axis=0))]

    @cached_property
    def _inverse_gram(self) -> Matrix:
        gram = self.matrix.T @ self.matrix
        if gram.nnz == gram.shape[0]:
            return sparse.diags(1 / gram.diagonal()).tocsr()
        return np.linalg.pinv(gram.toarray(), rcond=1e-13, hermitian=True)

    def fitted(self, fine: Array) -> Array:
        """By least squares."""
        return self._inverse_gram @ (self.matrix.T @ fine)

    def holds(self, point: Array) -> bool:
        return bool(np.abs(self.matrix @ self.fitted(point) - point).max() < _SAME_POINT)
