"""How far, and how often, to follow the model."""

from __future__ import annotations

import numpy as np

from ...space.space import Space
from ..strategy import Sample

_FIRST_STEP = 0.1  # of each variable's range
_WIDEST = 5  # first radii: beyond that the ball holds most of the cube
_NARROWEST = 1e-5  # below it the model fits only round-off, so the radius starts again
_SUCCESS_MEMORY = 0.1  # the weight of the latest step in `success`
_HEADROOM = 1.5  # after a good step, allow one this much longer
_MOST_CHANGE = 2  # one step says little, so it changes the radius by this factor at most
_FOLLOW = 0.7  # the radius sinks towards short steps, and rises to long jumps, only this far
_SHRINK = 0.85  # gently, as a miss also teaches the model
_SHRINK_INFEASIBLE = 0.9  # more gently still: the constraints' model is at fault, not the cost's


class TrustRegion:
    """A ball whose `radius` follows the steps that work. `success` is their recent share.

    After Conn, Gould and Toint (2000), but judged by success alone, as values may be rough.
    """

    def __init__(self, space: Space) -> None:
        self.radius = self._first = _FIRST_STEP * space.size**0.5
        self.success = 0.5
        self._least = 0.0
        if space.discrete.all():
            self._least = min(np.diff(levels.units).min() for levels in space.levels)

    def update(self, before: Sample, after: Sample, step: Sample | None) -> None:
        """The best went from `before` to `after`, in a loop whose best model step was `step`."""
        if step is not None:
            self._adapt(before, step)
        moved = float(np.linalg.norm(after.point - before.point))
        widest = max(_WIDEST * self._first, self._least)
        self.radius = min(max(self.radius, _FOLLOW * moved, self._least), widest)
        if self.radius < _NARROWEST:
            self.radius = self._first

    def _adapt(self, before: Sample, step: Sample) -> None:
        length, worked = float(np.linalg.norm(step.point - before.point)), step.rank < before.rank
        self.success += _SUCCESS_MEMORY * (worked - self.success)
        if worked:
            wanted = min(_HEADROOM * length, _MOST_CHANGE * self.radius)
            self.radius = max(_FOLLOW * self.radius, wanted)
        elif step.cost < before.cost:
            self.radius *= _SHRINK_INFEASIBLE
        else:
            used = np.clip(_MOST_CHANGE * length, self.radius / _MOST_CHANGE, self.radius)
            self.radius = _SHRINK * float(used)
