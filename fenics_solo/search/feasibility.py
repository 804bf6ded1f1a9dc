"""Whether a solved design meets the user's constraints, whatever their units."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..history import Outcome
from ..outcomes import Limits, levels_of
from ..space.space import Space
from ..types import Array

_EARLY = 8  # successes, whose values set the scale of each nonlinear constraint
_INEQUALITY, _EQUALITY = 1e-7, 1e-6  # of that scale. An equality cannot be met with a margin
_NEAR, _LATEST = 0.1, 64  # of a design's norm: others within it, among so many, give its slopes
_NEAR_INEQUALITY = 1e-9  # of such a slope, as a small limit may be hidden in the function
_ROW = 1e-8  # of a linear row's terms. A gradient method's iterates come this close
_ROUNDED_ROW = 1e-6  # likewise, for a design that has been through a text file
_ROUND_OFF = 1e-12  # of a typical value
_ON_LIMIT = 1e-10  # of a value: what moving a design onto its limit leaves
_LAST_DIGITS = 1e-14  # of a limit
_LOOSEST = 1e-6  # in any units
_BLIND_ROUND_OFF = 1e-15  # while one value is all there is to go by


def scales(table: Array) -> tuple[Array, Array, Array]:
    """For each column: its round-off, its least magnitude beyond that, and a cautious typical one.

    None of them grows with a few outliers, or with values from the far ends of wide bounds.
    """
    sizes = np.abs(table)
    noise = np.minimum(_ROUND_OFF * np.median(sizes, axis=0), _LOOSEST)
    noise = np.maximum(noise, _BLIND_ROUND_OFF * (len(table) == 1))
    real: np.ma.MaskedArray = np.ma.masked_array(sizes, sizes <= noise)
    first = sizes[(sizes > noise).argmax(axis=0), np.arange(sizes.shape[1])]
    runner_up = np.sort(sizes, axis=0)[-2:][0]
    # If every later design was put on the limit, only the first shows what round-off is.
    alone = np.minimum(_ON_LIMIT * first, _LOOSEST) * (runner_up <= _ON_LIMIT * first)
    noise = np.maximum(noise, alone)
    usual = np.minimum(first, np.where(runner_up > noise, runner_up, first))
    return noise, real.min(axis=0).filled(0), usual


class Feasibility:
    """A constraint's first values bound its tolerance. Its own limit narrows that or, if the limit
    is zero, its slope near the design that is judged."""

    def __init__(self, space: Space, limits: Sequence[Limits], tolerance: float | None) -> None:
        self._space, self._limits, self._chosen = space, limits, tolerance
        self._early: list[Array] = []
        self._latest: deque[tuple[Array, Array]] = deque(maxlen=_LATEST)
        self._least = self._most = np.array(tolerance or _BLIND_ROUND_OFF)

    def learn(self, design: Array, outcome: Outcome) -> bool:
        """Take the constraints' scales from a solve. Returns whether they may have changed."""
        values = outcome.numbers[1:]
        if self._chosen or outcome.failed or not values.size:
            return False
        self._latest.append((design, values))
        if len(self._early) >= _EARLY:
            return False
        self._early.append(values)
        noise, _, usual = scales(np.array(self._early))
        equal = np.arange(values.size) >= outcome.inequalities.size
        # Without a scale from the start, the other values may be those of very wide bounds.
        capped, shares = (
            ~equal | (np.abs(self._early[0]) <= noise),
            np.where(equal, _EQUALITY, _INEQUALITY),
        )
        most = np.maximum(noise, np.minimum(shares * usual, np.where(capped, _LOOSEST, np.inf)))
        sides = levels_of(self._limits, values.size)
        levels = np.abs(sides[1]) if sides else 0 * values
        limited = np.clip(most, _LAST_DIGITS * levels, shares * levels)
        self._least, self._most = (np.where(levels > 0, limited, own) for own in (noise, most))
        return True

    def _excess(self, design: Array, outcome: Outcome) -> float:
        if (excess := outcome.excess(self._most)) or not outcome.excess(self._least):
            return excess
        span, values = self._space.upper - self._space.lower, outcome.numbers[1:]
        units, slopes = np.divide(1, span, out=0 * span, where=span > 0), 0 * values
        for other, theirs in self._latest:
            distance = np.linalg.norm((other - design) * units)
            if 0 < distance <= _NEAR * (norm := np.linalg.norm(design * units)):
                slopes = np.maximum(slopes, np.abs(theirs - values) * norm / distance)
        equal = np.arange(values.size) >= outcome.inequalities.size
        near = np.where(equal, _EQUALITY, _NEAR_INEQUALITY) * slopes
        return outcome.excess(np.maximum(near, self._least))

    def violation(self, design: Array, outcome: Outcome, rounded: bool = False) -> float:
        """The summed excess of all constraints, each in its own units, or 0 if feasible."""
        if outcome.failed or not (rounded or self._space.allows(design)):
            return math.inf
        tolerance = _ROUNDED_ROW if rounded else min(self._chosen or _ROW, _ROW)
        rows = self._space.breach(design, tolerance, self._surprise(design, outcome))
        flaws = 0.0 if self._space.sizing is None else self._space.sizing.excess(design)
        return self._excess(design, outcome) + float(np.abs(rows).sum()) + flaws

    def misjudged(self, design: Array, outcome: Outcome) -> Array:
        """Which rows were taken for linear, and have at this design another value."""
        return np.abs(self._surprise(design, outcome)) > self._space.row_slack(design, _ROW)

    def _surprise(self, design: Array, outcome: Outcome) -> Array | float:
        return outcome.levels - self._space.linear[0] @ design if outcome.levels.size else 0.0
