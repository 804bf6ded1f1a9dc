"""`min_feature_size`: measure how far a design is from it, and make one that has it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import ProblemError
from ..types import Array
from .brush import Brush
from .parts import Part
from .projection import project
from .space import Space

_GREY = 0.1  # of the range: how far an equality may draw a continuous variable from its bound
_HALVINGS = 9
_MOST_GROWTH = 0.25  # of the range, by which the threshold falls to use up a limit


class Sizing:
    """A variable is solid above the middle of its part's range, and void up to it.

    A grey one has no outline to measure, so continuous variables must also lie at their bounds.
    """

    def __init__(self, space: Space, parts: Sequence[Part], size: float) -> None:
        if space.discrete.all() and np.any(space.rows.lower == space.rows.upper):
            raise ProblemError(
                "With min_feature_size, an equality on discrete variables is rarely attainable: "
                "make it an inequality."
            )
        self._space, self._brushes = space, []
        self._middle, self._range = (space.lower + space.upper) / 2, np.ones(space.lower.size)
        sized = np.zeros(space.lower.size, dtype=bool)
        for part in parts:
            lower, upper = space.lower[part.columns], space.upper[part.columns]
            if (free := lower < upper).any():
                bottom, top = lower[free].min(), upper[free].max()
                self._middle[part.columns] = middle = (bottom + top) / 2
                self._range[part.columns] = top - bottom
                sized[part.columns] = True
                self._brushes.append(Brush(part, size, lower > middle, upper <= middle))
        self._continuous = sized[space.free] & ~space.discrete
        # The points of the cube nearest to the middle that are surely void, and surely solid.
        middle, ones = space.to_point(self._middle), np.ones(space.size)
        near = space.snap(middle)
        below = np.where(near > middle, space.next_level(near, -ones), near)
        self._top_of_void = np.where(space.discrete, below, 0)
        above = np.where(near > middle, near, space.next_level(near, ones))
        self._foot_of_solid = np.where(space.discrete, above, 1)

    def excess(self, design: Array) -> float:
        """The share of the variables that lie in features below the size, or are grey."""
        solid = design > self._middle
        grey = np.abs(self._space.to_point(design)[self._continuous] - 0.5) < 0.5 - _GREY
        flaws = sum(brush.flaws(solid[brush.columns]).sum() for brush in self._brushes)
        return float(flaws + grey.sum()) / design.size

    def blurred(self, point: Array) -> Array:
        space = self._space
        design = space.lower + self._whole(point * space.span)
        return space.to_point(self._each(Brush.blurred, design)).clip(0, 1)

    def unblurred(self, slope: Array) -> Array:
        return self._each(Brush.unblurred, self._whole(slope))[self._space.free]

    def _each(self, operation: Callable[[Brush, Array], Array], whole: Array) -> Array:
        for brush in self._brushes:
            whole[brush.columns] = operation(brush, whole[brush.columns])
        return whole

    def formed(
        self, space: Space, point: Array, lean: Array | None = None, worth: Array | None = None
    ) -> Array | None:
        """A point near `point` that has the size, and meets the rows of `space`, if one is found.

        Moving along `lean` eases the rows that are to be used up. `worth` is what material gains.
        """
        rows, low = space.rows, -_MOST_GROWTH
        found = self._painted(space, point, 0, worth)
        if lean is None or not lean.any():
            if rows.met(found):
                return found
            lean, low = -np.sign(rows.excess(found) @ rows.matrix), 0
        best, high = found if rows.met(found) else None, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            found = self._painted(space, point, middle * lean, worth)
            eased = (rows.excess(found) * (rows.matrix @ lean) >= 0).all()
            low, high = (low, middle) if eased else (middle, high)
            best = found if rows.met(found) else best
        return best

    def _painted(
        self, space: Space, point: Array, shift: Array | float, worth: Array | None
    ) -> Array:
        design = space.lower + self._whole((point + shift) * space.span)
        height = (design - self._middle) / self._range
        worth, laid = None if worth is None else self._whole(worth), np.zeros(design.size)
        for brush in self._brushes:
            own = brush.columns
            laid[own] = 2 * brush.paint(height[own], None if worth is None else worth[own]) - 1
        side = laid[space.free]
        limits = (
            np.where(side > 0, self._foot_of_solid, 0),
            np.where(side < 0, self._top_of_void, 1),
        )
        found = np.clip(space.snap(point), *limits)
        if np.any(space.rows.lower == space.rows.upper):
            evened = project(space.rows, found[None], ~space.discrete)[0]
            return evened if np.all(np.abs(evened - found)[self._continuous] < _GREY) else found
        return found

    def _whole(self, free: Array) -> Array:
        whole = np.zeros(self._space.lower.size)
        whole[self._space.free] = free
        return whole
