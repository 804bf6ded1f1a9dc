"""How far an estimate is followed before the next solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...types import Array
from . import constants as c
from .stored import Stored


@dataclass(frozen=True, eq=False)
class TrustRegion(Stored):
    """A `radius` up to 1 shortens one step. A larger one allows that many, up to `largest`.

    `margins` are how far inside each learned constraint the steps aim.
    """

    NAMES = "radius", "margins"

    radius: float
    largest: float
    margins: Array

    def scaled(self, factor: float) -> TrustRegion:
        return self.with_radius(self.radius * factor)

    def with_radius(self, radius: float) -> TrustRegion:
        return replace(self, radius=float(np.clip(radius, c.LEAST_RADIUS, self.largest)))

    def updated(self, rise: float, predicted: bool, grow: float, shrink: float) -> TrustRegion:
        """Shrink where the merit rose, and grow where its fall was predicted.

        The test is on rho = actual / predicted (Nocedal and Wright 2006, algorithm 4.1).
        """
        if rise >= 0:
            return self.scaled(shrink)
        return self.scaled(grow) if predicted else self

    def aimed(self, values: Array, active: Array, uncertainty: Array) -> TrustRegion:
        """Follow by how much the `active` constraints, now at `values`, were overshot."""
        overshoot = np.maximum(self.margins - values, 0) * active
        wanted = c.MARGIN * np.minimum(overshoot, uncertainty)
        return replace(
            self, margins=c.MARGIN_MEMORY * self.margins + (1 - c.MARGIN_MEMORY) * wanted
        )
