"""Turn a continuous point into an admissible one that behaves like it."""

from __future__ import annotations

import numpy as np

from ...space.repair import repair
from ...types import Array
from . import constants as c
from .regions import Regions


class Rounding:
    """Dithers discrete variables against fixed blue noise (Ulichney 1988).

    Local means are kept, so a filter sees the continuous design. As the noise is fixed, a small
    step changes few variables.
    """

    def __init__(self, regions: Regions, rng: np.random.Generator) -> None:
        self._space = space = regions.space
        if space.levels:
            noise = rng.random(space.size)
            for _ in range(c.WHITENINGS):
                noise = (noise - regions.smoothed(noise, 1)).argsort().argsort() / space.size
            self._noise = noise

    def __call__(
        self, point: Array, rng: np.random.Generator, lean: Array | None, draw: int
    ) -> Array:
        """One admissible point as a row, or none. Moving along `lean` eases the active rows.

        Each `draw` has other noise.
        """
        space = self._space
        if not space.levels:
            return repair(space, point[None], rng)
        near = space.snap(point)
        below = np.where(near > point, space.next_level(near, -np.ones(point.size)), near)
        above = space.next_level(below, np.ones(point.size))
        thresholds = 0.5 + c.DITHER * ((self._noise + c.GOLDEN_SHIFT * draw) % 1 - 0.5)
        height = (point - below) / np.maximum(above - below, 1e-300) - thresholds

        def rounded(shift: Array | float) -> Array:
            return np.where(space.discrete, np.where(height + shift > 0, above, below), point)

        if lean is None or not lean.any():
            return repair(space, rounded(0)[None], rng, np.abs(height)[None])
        low, high = -1.0, 1.0
        for _ in range(c.FILL_BISECTIONS):
            middle = (low + high) / 2
            eased = (
                space.rows.excess(rounded(middle * lean)) * (space.rows.matrix @ lean) >= 0
            ).all()
            low, high = (low, middle) if eased else (middle, high)
        return repair(space, rounded(high * lean)[None], rng, np.abs(height + high * lean)[None])
