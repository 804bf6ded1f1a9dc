"""How far, and how often, to follow the model."""

from __future__ import annotations

import numpy as np

from ..space import Space
from ..strategy import Sample


class TrustRegion:
    """A ball whose `radius` follows the steps that work. `success` is their recent share."""

    def __init__(self, space: Space) -> None:
        self.radius = self._first = 0.1 * space.size**0.5
        self.success = 0.5
        self._least = 0.0
        if space.discrete.all():
            self._least = min(np.diff(levels.units).min() for levels in space.levels)

    def update(self, before: Sample, after: Sample, step: Sample | None) -> None:
        """The best went from `before` to `after`, in a loop whose best model step was `step`."""
        if step is not None:
            length, worked = (
                float(np.linalg.norm(step.point - before.point)),
                step.rank < before.rank,
            )
            self.success += 0.1 * (worked - self.success)
            if worked:
                self.radius = max(0.7 * self.radius, min(1.5 * length, 2 * self.radius))
            elif step.cost < before.cost:  # good but infeasible: the constraints are at fault
                self.radius *= 0.9
            else:
                self.radius = 0.85 * float(np.clip(2 * length, self.radius / 2, self.radius))
        moved = float(np.linalg.norm(after.point - before.point))
        self.radius = min(
            max(self.radius, 0.7 * moved, self._least), max(5 * self._first, self._least)
        )
        if self.radius < 1e-5:
            self.radius = self._first
