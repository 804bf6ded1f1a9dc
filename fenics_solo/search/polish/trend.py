"""Find the bottom of the bowl that ripples hide, by regression on a cloud that closes in on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.repair import repair
from ...space.space import Space
from ..strategy import Batch, Sample
from .merit import Merit
from .quadratics import Quadratics
from .step import best_step, walls_near

_SAMPLES = 8, 12  # for each variable, and besides
_SPREADS = 0.17, 0.045  # of each variable's range, at the start and at the end
_LEVEL, _BOWL, _OWN_SQUARE = 30.0, 3.0, 0.3  # prior deviations, beside 1 for a slope
_NOISE = 0.25  # its variance for each variable, within the cloud
_FLATTEST = 0.3  # of the mean curvature
_REACH, _DAMPING = 0.5, 0.5  # of the cloud's radius, and of the way to the bowl's bottom


class Trend:
    """`centre` is a model's optimum, never a sample: the best of those is only the luckiest."""

    def __init__(self, space: Space, rng: np.random.Generator, size: int) -> None:
        self._space, self._rng, self._size = space, rng, size
        self.centre = np.full(space.size, 0.5)
        self.samples: list[Sample] = []
        self._length = _SAMPLES[0] * space.size + _SAMPLES[1]

    @property
    def finished(self) -> bool:
        return len(self.samples) >= self._length

    @property
    def spread(self) -> float:
        first, last = _SPREADS
        return float(first * (last / first) ** min(len(self.samples) / self._length, 1))

    def propose(self, batch: Batch) -> None:
        noise = self._rng.standard_normal((2 * self._size, self.centre.size))
        points = repair(self._space, self.centre + self.spread * noise, self._rng)
        batch.fill(points, "trend", self._size)
        batch.fill_at_random(self._space, self._rng, self._size)

    def observe(self, samples: Sequence[Sample]) -> None:
        self.samples += samples
        good, size = [s for s in self.samples if not s.evaluation.failed], self.centre.size
        if len(good) < size + 4:
            return
        merit, reach = Merit(good), _REACH * size**0.5
        models = self._fitted(good, merit).mapped(reach * np.eye(size))
        axes = reach * self.spread * np.eye(size)
        walls = walls_near(self._space.rows, self.centre, axes)
        step = best_step(models, merit.equal, walls)[0]
        self.centre = np.clip(self.centre + _DAMPING * step @ axes, 0, 1)

    def _fitted(self, good: Sequence[Sample], merit: Merit) -> Quadratics:
        """A convex bowl for the cost, and a plane for each constraint, by steps of one spread."""
        steps = (np.array([s.point for s in good]) - self.centre) / self.spread
        outputs, size = np.array([merit.outputs(s) for s in good]), self.centre.size
        outputs[:, 0] -= outputs[:, 0].min()
        outputs = np.arcsinh(outputs / (np.median(np.abs(outputs), axis=0) + 1e-100))
        squares, bowl = steps**2, _BOWL / size**0.5
        features = np.column_stack(
            [np.full(len(good), _LEVEL), steps, _OWN_SQUARE * squares, bowl * squares.sum(axis=1)]
        )
        trusted = features.T / (_NOISE * size * np.maximum(squares.mean(axis=1), 1) ** 2)
        weights = np.linalg.solve(trusted @ features + np.eye(len(trusted)), trusted @ outputs)
        bends = 2 * (_OWN_SQUARE * weights[size + 1 : -1, 0] + bowl * weights[-1, 0])
        curvatures = np.zeros((outputs.shape[1], size, size))
        curvatures[0] = np.diag(np.maximum(bends, max(_FLATTEST * bends.mean(), 0)))
        return Quadratics(_LEVEL * weights[0], weights[1 : size + 1].T, curvatures)
