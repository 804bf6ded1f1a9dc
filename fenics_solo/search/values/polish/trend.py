"""Find the bottom of the bowl that ripples hide, by regression on a cloud that closes in on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....space.repair import repair
from ....space.space import Space
from ...strategy import Batch, Sample
from . import constants as c
from .merit import Merit
from .quadratics import Quadratics
from .step import best_step, limits_near


class Trend:
    """`centre` follows a model's optimum, as the best sample is only the luckiest."""

    def __init__(self, space: Space, rng: np.random.Generator, size: int, start: Sample) -> None:
        self._space, self._rng, self._size, self.centre = space, rng, size, start.point
        self._samples: list[Sample] = []
        self._length = c.TREND_SAMPLES[0] * space.size + c.TREND_SAMPLES[1]

    @property
    def finished(self) -> bool:
        return len(self._samples) >= self._length

    @property
    def cloud(self) -> list[Sample]:
        """The later, closer samples."""
        return self._samples[-c.CLOUD * self.centre.size :]

    @property
    def _spread(self) -> float:
        first, last = c.TREND_SPREADS
        return float(first * (last / first) ** min(len(self._samples) / self._length, 1))

    def propose(self, batch: Batch) -> None:
        noise = self._rng.standard_normal((2 * self._size, self.centre.size))
        if len(self._samples) + self._size >= self._length:
            noise[0] = 0
        points = repair(self._space, self.centre + self._spread * noise, self._rng)
        batch.fill(points, "trend", self._size)
        batch.fill_at_random(self._space, self._rng, self._size)

    def observe(self, samples: Sequence[Sample]) -> None:
        self._samples += samples
        good, size = [s for s in self._samples if not s.evaluation.failed], self.centre.size
        if len(good) < size + 4:
            return
        merit, reach = Merit(good), c.REACH * size**0.5
        models = self._fitted(good, merit).mapped(reach * np.eye(size))
        axes = reach * self._spread * np.eye(size)
        linear = limits_near(self._space.rows, self.centre, axes)
        step = best_step(models, merit.equal, linear)[0]
        self.centre = np.clip(self.centre + c.DAMPING * step @ axes, 0, 1)

    def _fitted(self, good: Sequence[Sample], merit: Merit) -> Quadratics:
        """A convex bowl for the cost, and a plane for each constraint, by steps of one spread."""
        steps = (np.array([s.point for s in good]) - self.centre) / self._spread
        outputs, size = np.array([merit.outputs(s) for s in good]), self.centre.size
        outputs[:, 0] -= outputs[:, 0].min()
        outputs /= np.median(np.abs(outputs), axis=0) + 1e-100
        outputs[:, 0] = np.arcsinh(outputs[:, 0])
        squares, bowl = steps**2, c.BOWL / size**0.5
        features = np.column_stack(
            [np.full(len(good), c.LEVEL), steps, c.OWN_SQUARE * squares, bowl * squares.sum(axis=1)]
        )
        trusted = features.T / (c.NOISE * size * np.maximum(squares.mean(axis=1), 1) ** 2)
        normal, sides = trusted @ features, trusted @ outputs
        firmness = np.r_[np.full(size + 1, c.PLANE**-2), np.ones(size + 1)]
        weights = np.linalg.solve(normal + np.diag(firmness), sides)
        weights[:, 0] = np.linalg.solve(normal + np.eye(len(normal)), sides[:, 0])
        bends = 2 * (c.OWN_SQUARE * weights[size + 1 : -1, 0] + bowl * weights[-1, 0])
        curvatures = np.zeros((outputs.shape[1], size, size))
        curvatures[0] = np.diag(np.maximum(bends, max(c.FLATTEST * bends.mean(), 0)))
        return Quadratics(c.LEVEL * weights[0], weights[1 : size + 1].T, curvatures)
