"""Solve along one line from the best design, to see whether the objective has ripples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....space.repair import repair
from ....space.space import Space
from ....types import Array
from ...strategy import Batch, Sample
from . import constants as c


class Scan:
    def __init__(self, space: Space, rng: np.random.Generator, size: int, start: Sample) -> None:
        self._space, self._rng, self._size, self._samples = space, rng, size, [start]
        end = np.vstack([repair(space, space.sample(rng, 8), rng), start.point])[0]
        self._way = end - start.point
        self._points = repair(space, start.point + c.STOPS[:, None] * self._way, rng)

    @property
    def finished(self) -> bool:
        return len(self._samples) > len(c.STOPS)

    @property
    def rippled(self) -> bool:
        """Whether the values have a hump or, where a steep bowl hides that, wave about."""
        good = [s for s in self._samples[: len(c.STOPS) + 1] if not s.evaluation.failed]
        places, order = np.unique([s.point @ self._way for s in good], return_index=True)
        costs = np.array([good[i].cost for i in order])
        return len(costs) > 2 and (_has_hump(costs) or _waves(np.diff(costs) / np.diff(places)))

    def propose(self, batch: Batch) -> None:
        batch.fill(self._points, "scan", self._size)
        batch.fill_at_random(self._space, self._rng, self._size)

    def observe(self, samples: Sequence[Sample]) -> None:
        self._samples += samples


def _has_hump(costs: Array) -> bool:
    before, after = np.minimum.accumulate(costs), np.minimum.accumulate(costs[::-1])[::-1]
    return bool(np.any(costs > np.maximum(before, after)))


def _waves(slopes: Array) -> bool:
    bends = np.diff(slopes)
    ways = np.sign(bends[np.abs(bends) > c.LEAST_BEND * np.abs(slopes).mean()])
    return bool(np.count_nonzero(np.diff(ways)) >= c.INFLECTIONS)
