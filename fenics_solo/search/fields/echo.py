"""Find out how the field under a peak responds, by tapping the design where that peak is felt.

Where the state's equation is reciprocal, a change of material at A moves the energy at B as much
as the same change at B moves it at A (Maxwell and Betti). So the response to one tap, an ordinary
evaluation, shows at every place what material there does to the peak. It is only offered as a
feature: where the equation is of another kind it earns no weight, and the taps thin out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...types import Array

_INTERVAL, _RAREST = 3, 48  # steps between taps
_USEFUL = 0.1  # the echo's share of the slope at which they stay that frequent
_THINNEST = 0.1  # a thinner density needs a harder tap, but only this far


@dataclass(frozen=True)
class Echo:
    """`response` is the field's relative change for a tap of unit mean."""

    response: Array
    wait: Array  # steps until the next tap, and since the one before

    @classmethod
    def none(cls, size: int) -> Echo:
        return cls(np.zeros(size, dtype=np.float32), np.zeros(2, dtype=int))

    @property
    def due(self) -> bool:
        return bool(self.wait[0] <= 0)

    def aged(self) -> Echo:
        return replace(self, wait=self.wait - [1, 0])

    def postponed(self, share: float) -> Echo:
        """A tap has been tried. `share` is what the last echo came to carry of the slope."""
        interval = _INTERVAL if share > _USEFUL else np.clip(2 * self.wait[1], _INTERVAL, _RAREST)
        return replace(self, wait=np.array([interval, interval]))

    def heard(self, before: Array, after: Array, strength: float) -> Echo:
        change = 2 * (after - before) / (after + before + 1e-300)
        return replace(self, response=(change / strength).astype(np.float32))


def tap_shape(emphasis: Array, density: Array) -> Array:
    return emphasis / emphasis.mean() / np.maximum(density, _THINNEST)
