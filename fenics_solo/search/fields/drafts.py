"""What the descent solves under `min_feature_size`, until its layout has set.

Its point is blurred and then sharpened. The limits on volume hold for the outline at one half, but
the draft that is solved is cut further in, so a thin member costs material and carries nothing.
This is the robust formulation of Wang, Lazarov and Sigmund (2011), with its eroded design only.
"""

from __future__ import annotations

import numpy as np

from ...space.space import Sizer
from ...types import Array

OUTLINE, ERODED = 0.5, 0.7  # a ridge that reaches the second is a brush wide at the first


class Drawing:
    def __init__(self, sizing: Sizer, latent: Array, sharpness: float) -> None:
        self._sizing, self._sharpness = sizing, sharpness
        self.height = sizing.blurred(latent)

    def cut(self, level: float) -> Array:
        bottom, top = self._step(np.array([0, 1]), level)
        return (self._step(self.height, level) - bottom) / (top - bottom)

    def by_latent(self, slopes: Array, level: float) -> Array:
        """Turn rows of slopes by the design that is cut at `level` into slopes by the point."""
        bottom, top = self._step(np.array([0, 1]), level)
        rate = self._sharpness * (1 - self._step(self.height, level) ** 2) / (top - bottom)
        return np.array([self._sizing.unblurred(slope * rate) for slope in slopes])

    def _step(self, height: Array, level: float) -> Array:
        return np.tanh(self._sharpness * (height - level))
