"""A trust region that takes the shape of the valley it lies in."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from ....space.space import Space
from ....types import Array

_TURN, _MOST_TURN = 0.67, 0.6  # of the way to the curvature's shape, for a sample a variable
_DOUBT = 3.2  # a curvature below so many of the model's deviations may be chance
_MOST_CONTRAST = 4.0  # in the logarithm of the curvature, for one loop
_ROUNDING = 0.006  # a stretched axis is sampled less, and would be stretched without end
_MOST_STRETCH = 6.0  # in its logarithm
_GOOD = 0.6  # of the foretold gain
_GROW, _HOLD, _SHRINK = 2.2, 1.5, 0.48
_WIDEST = 1.0


def free_directions(space: Space) -> Array:
    """Orthonormal rows that span the moves which keep the linear equalities."""
    tied = space.rows.lower == space.rows.upper
    return np.asarray(null_space(space.rows.take(tied)).T) if tied.any() else np.eye(space.size)


class Region:
    """A step is a move in units of `axes`, so that the region is the unit ball."""

    def __init__(self, directions: Array, radius: float) -> None:
        self.radius, self._directions = radius, directions
        self._shape = self._inverse = np.eye(len(directions))

    @property
    def axes(self) -> Array:
        return self.radius * self._shape @ self._directions

    @property
    def dual(self) -> Array:
        """`moves @ dual` are steps."""
        return self._directions.T @ self._inverse / self.radius

    def hit(self, agreement: float, length: float) -> None:
        """After a step of `length` that gave the share `agreement` of its foretold gain."""
        most, wanted = (_GROW, _GROW * length) if agreement > _GOOD else (1.0, _HOLD * length)
        self.scale(min(max(wanted, _SHRINK), most))

    def missed(self, gained: bool) -> None:
        """After a step that was no gain, in a loop whose other samples may have `gained`."""
        self.scale(_SHRINK**0.5 if gained else _SHRINK)

    def scale(self, factor: float) -> None:
        self.radius = min(self.radius * factor, _WIDEST)

    def reshape(self, curvature: Array, deviation: float, samples: int) -> None:
        """Move towards the shape in which `curvature`, by steps, would be the same every way."""
        values, vectors = np.linalg.eigh(curvature)
        logs = np.log(np.hypot(values, _DOUBT * deviation) + 1e-300)
        logs = np.clip(logs - np.median(logs), -_MOST_CONTRAST, _MOST_CONTRAST)
        rate = min(_TURN * samples / len(logs), _MOST_TURN)
        _, lengths, axes = np.linalg.svd((vectors * np.exp(-rate * logs / 2)).T @ self._shape)
        logs = np.log(lengths) * (1 - _ROUNDING) ** samples
        logs = np.clip(logs - logs.mean(), -_MOST_STRETCH, _MOST_STRETCH)
        lengths = np.exp(logs - logs.mean())
        self._shape, self._inverse = lengths[:, None] * axes, axes.T / lengths
