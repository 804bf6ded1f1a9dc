"""One number for a cost and its constraints, so that a step may cross a curved limit a little."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....types import Array
from ...strategy import Sample
from .quadratics import Quadratics

_PRICE = 2.0  # multipliers: above 1, the penalty is exact (Nocedal and Wright 2006, section 17.2)
_LEAST_PRICE = 0.3  # of the ratio of slopes, so that a slack limit is not free to break
_PRICE_MEMORY, _MOST_RISE = 0.7, 10.0  # a price that fell at once would undo the last step
_LARGEST = 1e50  # usual sizes: its powers must not overflow


class Merit:
    """Outputs are the cost, the inequalities (met at >= 0) and the equalities, by usual sizes."""

    def __init__(self, known: Sequence[Sample]) -> None:
        good = [sample.evaluation for sample in known if not sample.evaluation.failed]
        usual = np.quantile([np.abs(e.numbers) for e in good], 0.75, axis=0, method="lower")
        self._units = np.where(usual > 0, usual, 1.0)
        self.equal = np.arange(usual.size) > good[0].inequalities.size
        self._prices = np.zeros(usual.size)

    def outputs(self, sample: Sample) -> Array:
        with np.errstate(over="ignore"):
            outputs = np.r_[sample.cost, sample.evaluation.numbers[1:]] / self._units
        return np.clip(outputs, -_LARGEST, _LARGEST)

    def cost(self, outputs: Array) -> float:
        return float(outputs[0]) * float(self._units[0])

    def __call__(self, outputs: Array) -> float:
        excess = np.where(self.equal, np.abs(outputs), np.maximum(-outputs, 0))
        return float(outputs[0] + self._prices[1:] @ excess[1:])

    def rank(self, sample: Sample) -> tuple[float, float]:
        return (0.0, self(self.outputs(sample))) if self._prices.any() else sample.rank

    def reprice(self, models: Quadratics, step: Array, multipliers: Array) -> None:
        """High enough that `step` is a gain, if it gives up cost to mend a violation."""
        sizes = np.linalg.norm(models.slopes, axis=1) + 1e-100
        prices = _PRICE * np.maximum(np.abs(multipliers), _LEAST_PRICE * sizes[0] / sizes)
        self._prices = np.maximum(prices, _PRICE_MEMORY * self._prices)
        loss = models(step)[0] - models.values[0]
        mended = self(models.values) - self(models(step)) + loss
        if 0 < mended < _PRICE * loss:
            self._prices *= min(_PRICE * loss / mended, _MOST_RISE)
