"""What the descent solves under `min_feature_size`, until its layout has set.

Its point is blurred and then projected. The limits on volume hold for the outline at one half, but
the draft that is solved is cut further in, so a thin member costs material and carries nothing.
This is the robust formulation of Wang, Lazarov and Sigmund (2011), with its eroded design only.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...space.space import Sizer
from ...types import Array
from . import constants as c
from .stored import Stored


@dataclass
class Drafting(Stored):
    """While `active`, the designs are drafts. Afterwards each is made to size."""

    NAMES = "active", "sharpness", "steps", "unproved"

    active: bool
    sharpness: int = 1
    steps: int = -c.YOUTH  # at that sharpness, not counting those that find the law
    unproved: int = 0  # drafts since one was last made to size

    @property
    def level(self) -> float:
        return c.ERODED if self.active else c.OUTLINE

    def note(self, steps: int) -> None:
        self.steps, self.unproved = self.steps + steps, self.unproved + 1

    def sharpen(self, settled: bool) -> bool:
        """Go on to sharper drafts, if that is due."""
        due = (settled or self.steps >= c.STAGE) and self.active and self.sharpness < c.SHARPEST
        if due:
            self.sharpness, self.steps = 2 * self.sharpness, 0
        return due


class Drawing:
    """The blurred point h, and its projection at a level η with a sharpness β:

    (tanh βη + tanh β(h - η)) / (tanh βη + tanh β(1 - η))
    """

    def __init__(self, sizing: Sizer, latent: Array, sharpness: float) -> None:
        self._sizing, self._sharpness = sizing, sharpness
        self.height = sizing.blurred(latent)

    def cut(self, level: float) -> Array:
        bottom, top = self._step(np.array([0, 1]), level)
        return (self._step(self.height, level) - bottom) / (top - bottom)

    def rate(self, level: float) -> Array:
        bottom, top = self._step(np.array([0, 1]), level)
        return self._sharpness * (1 - self._step(self.height, level) ** 2) / (top - bottom)

    def by_latent(self, slopes: Array, level: float) -> Array:
        """Turn rows of slopes by the design that is cut at `level` into slopes by the point."""
        rate = self.rate(level)
        return np.array([self._sizing.unblurred(slope * rate) for slope in slopes])

    def _step(self, height: Array, level: float) -> Array:
        return np.tanh(self._sharpness * (height - level))
