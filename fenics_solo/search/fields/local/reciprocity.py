"""Find out how the field under a peak responds, by lowering the design where that peak is felt.

Where the state's equation is reciprocal, a change of material at A moves the energy at B as much
as the same change at B moves it at A (Maxwell and Betti). So the response to one probe, an ordinary
evaluation, shows at every place what material there does to the peak. It is only offered as a
feature: where the equation is of another kind it earns no weight, and the probes thin out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....types import Array
from ..stored import Stored
from . import constants as c


@dataclass(frozen=True)
class Response(Stored):
    """`change` is the field's relative change for a probe of unit mean."""

    NAMES = "change", "wait"

    change: Array
    wait: Array  # steps until the next probe, and since the one before

    @classmethod
    def none(cls, size: int) -> Response:
        return cls(np.zeros(size, dtype=np.float32), np.zeros(2, dtype=int))

    @property
    def due(self) -> bool:
        return bool(self.wait[0] <= 0)

    def aged(self) -> Response:
        return replace(self, wait=self.wait - [1, 0])

    def postponed(self, share: float) -> Response:
        """A probe has been tried. `share` is what the last response came to carry of the slope."""
        interval = (
            c.PROBE_INTERVAL
            if share > c.USEFUL_RESPONSE
            else np.clip(2 * self.wait[1], c.PROBE_INTERVAL, c.RAREST_PROBE)
        )
        return replace(self, wait=np.array([interval, interval]))

    def measured(self, before: Array, after: Array, strength: float) -> Response:
        change = 2 * (after - before) / (after + before + 1e-300)
        return replace(self, change=(change / strength).astype(np.float32))


def probe_shape(emphasis: Array, density: Array) -> Array:
    return emphasis / emphasis.mean() / np.maximum(density, c.THINNEST)
