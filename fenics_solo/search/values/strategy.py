"""The search on values: a local search, the incumbent, and restarts once that slows.

1. Train the network on the samples near the best design (`model.py`).
2. Step to its optimum within a trust region (`step.py`, `trust.py`).
3. Fill the batch with the moves of the highest expected improvement (`moves.py`, `screening.py`).
4. Solve, and go to 1. On few continuous variables, some loops go to quadratic models (`polish/`).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.geometry import Geometry
from ...space.repair import repair
from ...space.space import Space
from ...types import Array
from ..strategy import Batch, Sample
from . import constants as c
from .local import BATCH_SIZE, LocalSearch
from .moves import Moves
from .polish import Scan, Trend
from .start import Start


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
        self._incumbent = Start(LocalSearch(self._moves, start, self._batch_size, without))
        self._restart: Start | Scan | Trend | None = None
        self._active: Start | Scan | Trend = self._incumbent
        self._restarts = self._lost_restarts = 0
        self._rippled: bool | None = False if "trend" in without else None  # None until a scan

    @property
    def converged(self) -> bool:
        return self._lost_restarts > 0 and self._incumbent.archive.progress() <= c.STALLED

    def propose(self, batch: Batch) -> None:
        share = 0.0 if "restarts" in self._without else self._share_of_restarts()
        self._active = self._incumbent
        if self._rng.random() < share:
            self._active = self._restart = self._restart or self._new_restart()
        self._active.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        # The network is defined on the cube only, and users may tell of designs outside it.
        inside = [s for s in samples if np.all(np.abs(s.point - 0.5) <= 0.5)]
        if inside:
            self._active.observe(inside)
        if (active := self._active) is not self._restart:
            return
        if isinstance(active, Start):
            self._judge(active)
        elif active.finished:
            self._active, self._restart = self._incumbent, self._successor(active)

    def _judge(self, restart: Start) -> None:
        ours, theirs = restart.archive.best, self._incumbent.archive.best
        if ours is not None and (theirs is None or ours.rank < theirs.rank):
            self._incumbent, self._restart = restart, None
        elif restart.archive.progress() < c.HOPELESS or restart.motion < c.SETTLED:
            self._active, self._restart = self._incumbent, None
            self._lost_restarts += 1

    def _share_of_restarts(self) -> float:
        progress, motion = self._incumbent.archive.progress(), self._incumbent.motion
        slow, stalled = progress <= c.SLOW, progress <= c.STALLED
        if self._incumbent.polisher is not None:
            if self._rippled is None and (motion < c.NEARING or stalled or self._restart):
                return 1.0
            if self._rippled and self._restarts == 1 and self._restart:
                return c.SHARE_OF_TREND
            slow, stalled = motion < c.RESTING or stalled, motion < c.STILL
        return c.SHARE_IF_STALLED if stalled else c.SHARE_IF_SLOW * slow

    def _new_restart(self) -> Start | Scan | Trend:
        """In turn: from a survey of the whole space, and from a perturbation to the incumbent."""
        space, archive = self._space, self._incumbent.archive
        if self._rippled is None and self._incumbent.polisher and archive.best:
            return Scan(space, self._rng, self._batch_size, archive.best)
        self._restarts += 1
        if self._rippled and self._restarts % 2 and archive.best:
            return Trend(space, self._rng, self._batch_size, archive.best)
        points, survey = space.sample(self._rng, 8), archive.patience // c.SURVEY
        if archive.best is not None and self._restarts % 2 == 0:
            pull = np.where(
                space.discrete, self._rng.random(points.shape) < c.PERTURBED_SHARE, c.PERTURBATION
            )
            points, survey = archive.best.point + pull * (points - archive.best.point), 0
        return Start(self._search_from(points, survey))

    def _successor(self, finished: Scan | Trend) -> Start | Scan | Trend | None:
        if isinstance(finished, Trend):
            return Start(self._search_from(finished.centre[None]), finished.cloud)
        self._rippled = finished.rippled
        return self._new_restart() if self._rippled else None

    def _search_from(self, points: Array, survey: int = 0) -> LocalSearch:
        start = np.vstack([repair(self._space, points, self._rng), self._incumbent.network.start])[
            0
        ]
        return LocalSearch(self._moves, start, self._batch_size, self._without, survey)
