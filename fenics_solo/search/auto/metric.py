"""A learned linear map of the variables, under which a narrow, slanting valley becomes round."""

from __future__ import annotations

import numpy as np

from ...types import Array

_RATE, _LONGEST_STEP = 0.5, 0.3  # on the logarithms of the stretches
_MOST_STRETCH = 5.0  # likewise
# A direction that is stretched is then sampled less, and so stretched again. Each step therefore
# undoes this share of the map, times the unknowns that it has for each sample.
_DECAY = 0.03


class Metric:
    """`matrix` is symmetric and keeps volumes. It is None until `begin` is called."""

    def __init__(self) -> None:
        self.matrix: Array | None = None
        self._inverse: Array | None = None

    def begin(self, size: int) -> None:
        if self.matrix is None:
            self.matrix = self._inverse = np.eye(size)

    def lengths(self, moves: Array) -> Array:
        turned = moves if self.matrix is None else moves @ self.matrix
        return np.asarray(np.linalg.norm(turned, axis=-1))

    def unturned(self, moves: Array) -> Array:
        return moves if self._inverse is None else moves @ self._inverse

    def descend(self, slope: Array, samples: int) -> None:
        """`slope` is the loss's, by a further map after this one. A step in such local terms is a
        natural gradient step, as in xNES (Glasmachers et al. 2010)."""
        rates, axes = np.linalg.eigh(-_RATE * (slope + slope.T) / (2 * samples))
        rates -= rates.mean()
        rates *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(rates).max())
        axes, stretches, _ = np.linalg.svd(self.matrix @ axes * np.exp(rates))
        kept = max(1 - _DECAY * slope.size / 2 / samples, 0)
        logs = np.clip(kept * np.log(stretches), -_MOST_STRETCH, _MOST_STRETCH)
        stretches = np.exp(logs - logs.mean())
        self.matrix, self._inverse = axes * stretches @ axes.T, axes / stretches @ axes.T
