"""A trust region that takes the shape of the valley it lies in."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from ....space.space import Space
from ....types import Array
from . import constants as c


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
        """After a step of `length` that gave the share `agreement` of its predicted gain."""
        most, wanted = (c.GROW, c.GROW * length) if agreement > c.GOOD else (1.0, c.HOLD * length)
        self.scale(min(max(wanted, c.SHRINK), most))

    def missed(self, gained: bool) -> None:
        """After a step that was no gain, in a loop whose other samples may have `gained`."""
        self.scale(c.SHRINK**0.5 if gained else c.SHRINK)

    def scale(self, factor: float) -> None:
        self.radius = min(self.radius * factor, c.WIDEST)

    def reshape(self, curvature: Array, deviation: float, samples: int) -> None:
        """Move towards the shape in which `curvature`, by steps, would be the same every way."""
        values, vectors = np.linalg.eigh(curvature)
        logs = np.log(np.hypot(values, c.SIGNIFICANT * deviation) + 1e-300)
        logs = np.clip(logs - np.median(logs), -c.MOST_CONTRAST, c.MOST_CONTRAST)
        rate = min(c.TURN * samples / len(logs), c.MOST_TURN)
        _, lengths, axes = np.linalg.svd((vectors * np.exp(-rate * logs / 2)).T @ self._shape)
        logs = np.log(lengths) * (1 - c.ROUNDING) ** samples
        logs = np.clip(logs - logs.mean(), -c.MOST_STRETCH, c.MOST_STRETCH)
        lengths = np.exp(logs - logs.mean())
        self._shape, self._inverse = lengths[:, None] * axes, axes.T / lengths
