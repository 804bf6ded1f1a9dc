"""Solve along one line from the best design, to see whether the objective has ripples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.repair import repair
from ...space.space import Space
from ..strategy import Batch, Sample

_STOPS = np.linspace(0, 0.4, 9)[1:]  # of the way to a random design


class Scan:
    def __init__(self, space: Space, rng: np.random.Generator, size: int, start: Sample) -> None:
        self._space, self._rng, self._size, self._samples = space, rng, size, [start]
        end = np.vstack([repair(space, space.sample(rng, 8), rng), start.point])[0]
        self._way = end - start.point
        self._points = repair(space, start.point + _STOPS[:, None] * self._way, rng)

    @property
    def finished(self) -> bool:
        return len(self._samples) > len(_STOPS)

    @property
    def rippled(self) -> bool:
        """Whether some value is above one before it and one after it, as none is in a bowl."""
        good = [s for s in self._samples[: len(_STOPS) + 1] if not s.evaluation.failed]
        costs = np.array([s.cost for s in sorted(good, key=lambda s: s.point @ self._way)])
        before, after = np.minimum.accumulate(costs), np.minimum.accumulate(costs[::-1])[::-1]
        return bool(np.any(costs > np.maximum(before, after)))

    def propose(self, batch: Batch) -> None:
        batch.fill(self._points, "scan", self._size)
        batch.fill_at_random(self._space, self._rng, self._size)

    def observe(self, samples: Sequence[Sample]) -> None:
        self._samples += samples
