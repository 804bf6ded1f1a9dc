"""The exact penalty function f + Σ μ_i violation_i, by which a step may cross a curved limit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....types import Array
from ...strategy import Sample
from . import constants as c
from .quadratics import Quadratics


class Merit:
    """Outputs are the cost, the inequalities (met at >= 0) and the equalities, by usual sizes."""

    def __init__(self, known: Sequence[Sample]) -> None:
        good = [sample.evaluation for sample in known if not sample.evaluation.failed]
        usual = np.quantile([np.abs(e.numbers) for e in good], 0.75, axis=0, method="lower")
        self._units = np.where(usual > 0, usual, 1.0)
        self.equal = np.arange(usual.size) > good[0].inequalities.size
        self._penalties = np.zeros(usual.size)

    def outputs(self, sample: Sample) -> Array:
        with np.errstate(over="ignore"):
            outputs = np.r_[sample.cost, sample.evaluation.numbers[1:]] / self._units
        return np.clip(outputs, -c.LARGEST, c.LARGEST)

    def cost(self, outputs: Array) -> float:
        return float(outputs[0]) * float(self._units[0])

    def __call__(self, outputs: Array) -> float:
        excess = np.where(self.equal, np.abs(outputs), np.maximum(-outputs, 0))
        return float(outputs[0] + self._penalties[1:] @ excess[1:])

    def rank(self, sample: Sample) -> tuple[float, float]:
        return (0.0, self(self.outputs(sample))) if self._penalties.any() else sample.rank

    def update_penalties(self, models: Quadratics, step: Array, multipliers: Array) -> None:
        """High enough that `step` is a gain, if it gives up cost to mend a violation."""
        sizes = np.linalg.norm(models.slopes, axis=1) + 1e-100
        penalties = c.PENALTY * np.maximum(np.abs(multipliers), c.LEAST_PENALTY * sizes[0] / sizes)
        self._penalties = np.maximum(penalties, c.PENALTY_MEMORY * self._penalties)
        loss = models(step)[0] - models.values[0]
        mended = self(models.values) - self(models(step)) + loss
        if 0 < mended < c.PENALTY * loss:
            self._penalties *= min(c.PENALTY * loss / mended, c.MOST_RISE)
