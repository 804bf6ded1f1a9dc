"""A champion local search and, once that slows, challengers from elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.geometry import Geometry
from ...space.repair import repair
from ...space.space import Space
from ...types import Array
from ..strategy import Batch, Sample
from .contender import Contender
from .local import BATCH_SIZE, LocalSearch
from .moves import Moves
from .polish import Scan, Trend

_SLOW, _STALLED, _HOPELESS = 1e-2, 1e-6, 5e-2  # levels of `Trail.progress`
_SHARE_IF_SLOW, _SHARE_IF_STALLED = 0.5, 0.8  # of the loops go to a challenger
_SHARE_OF_TREND = 0.85  # on ripples, the champion's is most likely a poor local optimum
_NEARING, _RESTING, _STILL = 5e-2, 3e-4, 1e-5  # levels of `Contender.motion`
_SETTLED = 1e-3  # likewise, for a challenger
_KICK = 0.3  # of the way to a random design: out of a basin, but keeping most of what was learned
_KICKED_SHARE = 0.2  # likewise for discrete variables, which go all the way
_SURVEY = 3  # a survey takes a third of the patience


class AutoStrategy:
    """`without` names parts to leave out, as the ablations in benchmarks/ do."""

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
        self._champion = Contender(LocalSearch(self._moves, start, self._batch_size, without))
        self._challenger: Contender | Scan | Trend | None = None
        self._active: Contender | Scan | Trend = self._champion
        self._challenges = self._defeats = 0
        self._rippled: bool | None = False if "trend" in without else None  # None until a scan

    @property
    def converged(self) -> bool:
        return self._defeats > 0 and self._champion.trail.progress() <= _STALLED

    def propose(self, batch: Batch) -> None:
        share = 0.0 if "restarts" in self._without else self._challengers_share()
        self._active = self._champion
        if self._rng.random() < share:
            self._active = self._challenger = self._challenger or self._new_challenger()
        self._active.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        # The network is defined on the cube only, and users may tell of designs outside it.
        inside = [s for s in samples if np.all(np.abs(s.point - 0.5) <= 0.5)]
        if inside:
            self._active.observe(inside)
        if (active := self._active) is not self._challenger:
            return
        if isinstance(active, Contender):
            self._judge(active)
        elif active.finished:
            self._active, self._challenger = self._champion, self._successor(active)

    def _judge(self, challenger: Contender) -> None:
        ours, theirs = challenger.trail.best, self._champion.trail.best
        if ours is not None and (theirs is None or ours.rank < theirs.rank):
            self._champion, self._challenger = challenger, None
        elif challenger.trail.progress() < _HOPELESS or challenger.motion < _SETTLED:
            self._active, self._challenger = self._champion, None
            self._defeats += 1

    def _challengers_share(self) -> float:
        progress, motion = self._champion.trail.progress(), self._champion.motion
        slow, stalled = progress <= _SLOW, progress <= _STALLED
        if self._champion.polisher is not None:
            if self._rippled is None and (motion < _NEARING or stalled or self._challenger):
                return 1.0
            if self._rippled and self._challenges == 1 and self._challenger:
                return _SHARE_OF_TREND
            slow, stalled = motion < _RESTING or stalled, motion < _STILL
        return _SHARE_IF_STALLED if stalled else _SHARE_IF_SLOW * slow

    def _new_challenger(self) -> Contender | Scan | Trend:
        """In turn: from a survey of the whole space, and from a kick to the champion."""
        space, trail = self._space, self._champion.trail
        if self._rippled is None and self._champion.polisher and trail.best:
            return Scan(space, self._rng, self._batch_size, trail.best)
        self._challenges += 1
        if self._rippled and self._challenges % 2 and trail.best:
            return Trend(space, self._rng, self._batch_size, trail.best)
        points, survey = space.sample(self._rng, 8), trail.patience // _SURVEY
        if trail.best is not None and self._challenges % 2 == 0:
            pull = np.where(space.discrete, self._rng.random(points.shape) < _KICKED_SHARE, _KICK)
            points, survey = trail.best.point + pull * (points - trail.best.point), 0
        return Contender(self._search_from(points, survey))

    def _successor(self, finished: Scan | Trend) -> Contender | Scan | Trend | None:
        if isinstance(finished, Trend):
            return Contender(self._search_from(finished.centre[None]), finished.cloud)
        self._rippled = finished.rippled
        return self._new_challenger() if self._rippled else None

    def _search_from(self, points: Array, survey: int = 0) -> LocalSearch:
        start = np.vstack([repair(self._space, points, self._rng), self._champion.network.start])[0]
        return LocalSearch(self._moves, start, self._batch_size, self._without, survey)
