"""A champion local search and, once that slows, challengers from elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.geometry import Geometry
from ...space.repair import repair
from ...space.space import Space
from ...types import Array
from ..strategy import Batch, Sample
from .local import LocalSearch
from .moves import Moves

BATCH_SIZE = 4  # one step of the model, and three samples to improve it
_SLOW, _STALLED, _HOPELESS = 1e-2, 1e-6, 5e-2  # levels of `Trail.progress`
_SHARE_IF_SLOW, _SHARE_IF_STALLED = 0.5, 0.8  # of the loops go to a challenger
_KICK = 0.3  # of the way to a random design: out of a basin, but keeping most of what was learned
_KICKED_SHARE = 0.2  # likewise for discrete variables, which go all the way
_SURVEY = 3  # a survey takes a third of the patience


class AutoStrategy:
    """`without` names parts to leave out, for the ablations in benchmarks/."""

    def __init__(
        self,
        space: Space,
        start: Array,
        batch_size: int | None,
        rng: np.random.Generator,
        without: frozenset[str] = frozenset(),
    ) -> None:
        self._moves = Moves(space, Geometry(space), rng)
        self._space, self._rng, self._without = space, rng, without
        self._batch_size = batch_size or BATCH_SIZE
        self._champion = LocalSearch(self._moves, start, self._batch_size, without)
        self._challenger: LocalSearch | None = None
        self._active = self._champion
        self._challenges = self._defeats = 0

    @property
    def converged(self) -> bool:
        return self._defeats > 0 and self._champion.trail.progress() <= _STALLED

    def propose(self, batch: Batch) -> None:
        progress = 1.0 if "restarts" in self._without else self._champion.trail.progress()
        share = (
            0.0
            if progress > _SLOW
            else _SHARE_IF_SLOW
            if progress > _STALLED
            else _SHARE_IF_STALLED
        )
        self._active = self._champion
        if self._rng.random() < share:
            self._active = self._challenger = self._challenger or self._new_challenger()
        self._active.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        # The network is defined on the cube only, and users may tell of designs outside it.
        inside = [s for s in samples if np.all(np.abs(s.point - 0.5) <= 0.5)]
        if inside:
            self._active.observe(inside)
        if self._active is not self._challenger:
            return
        ours, theirs = self._active.trail.best, self._champion.trail.best
        if ours is not None and (theirs is None or ours.rank < theirs.rank):
            self._champion, self._challenger = self._active, None
        elif self._active.trail.progress() < _HOPELESS:
            self._active, self._challenger = self._champion, None
            self._defeats += 1

    def _new_challenger(self) -> LocalSearch:
        """In turn: from a survey of the whole space, and from a kick to the champion."""
        self._challenges += 1
        space, trail = self._space, self._champion.trail
        points, survey = space.sample(self._rng, 8), trail.patience // _SURVEY
        if trail.best is not None and self._challenges % 2 == 0:
            pull = np.where(space.discrete, self._rng.random(points.shape) < _KICKED_SHARE, _KICK)
            points, survey = trail.best.point + pull * (points - trail.best.point), 0
        start = np.vstack([repair(space, points, self._rng), self._champion.start])[0]
        return LocalSearch(self._moves, start, self._batch_size, self._without, survey)
