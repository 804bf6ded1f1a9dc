"""How far, and how often, to follow the model."""

from __future__ import annotations

import numpy as np

from ...space.space import Space
from ..strategy import Sample
from . import constants as c


class TrustRegion:
    """A ball whose `radius` follows the steps that work. `success` is their recent share.

    After Conn, Gould and Toint (2000), but judged by success alone, as values may be rough.
    """

    def __init__(self, space: Space) -> None:
        self.radius = self._first = c.FIRST_STEP * space.size**0.5
        self.success = 0.5
        self._least = 0.0
        if space.discrete.all():
            self._least = min(np.diff(levels.units).min() for levels in space.levels)

    def update(self, before: Sample, after: Sample, step: Sample | None) -> None:
        """The best went from `before` to `after`, in a loop whose best model step was `step`."""
        if step is not None:
            self._adapt(before, step)
        moved = float(np.linalg.norm(after.point - before.point))
        widest = max(c.WIDEST * self._first, self._least)
        self.radius = min(max(self.radius, c.FOLLOW * moved, self._least), widest)
        if self.radius < c.NARROWEST:
            self.radius = self._first

    def _adapt(self, before: Sample, step: Sample) -> None:
        length, worked = float(np.linalg.norm(step.point - before.point)), step.rank < before.rank
        self.success += c.SUCCESS_MEMORY * (worked - self.success)
        if worked:
            wanted = min(c.HEADROOM * length, c.MOST_CHANGE * self.radius)
            self.radius = max(c.FOLLOW * self.radius, wanted)
        elif step.cost < before.cost:
            self.radius *= c.SHRINK_INFEASIBLE
        else:
            used = np.clip(c.MOST_CHANGE * length, self.radius / c.MOST_CHANGE, self.radius)
            self.radius = c.SHRINK * float(used)
