"""Single steps of NLopt's MMA, under Svanberg's (1987) asymptotes and a move limit.

Left to itself NLopt has no move limit, and takes each step again until its model is conservative.
On a layout the first step then goes to the bounds, and most solves are spent in stepping back. It
puts its asymptotes half a box's width away, so the box that it is given sets them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import ModuleType

import numpy as np

from ..types import Array

_MOVE_LIMIT, _FIRST_ASYMPTOTE, _NEAREST, _FARTHEST = 0.15, 0.5, 1e-3, 10.0  # shares of each range
_RELAX, _TIGHTEN, _RETREAT = 1.3, 0.7, 0.4  # for a variable that goes on or turns; after a failure
_MEAN_GRADIENT = 30.0  # NLopt damps each function as if its gradient were 1
_PASSES = 3  # the first finds which way each variable goes, and the others widen its box behind it


class Stepper:
    """Steps in the unit cube, to the least first function with all others at most zero."""

    def __init__(self, nlopt: ModuleType, size: int) -> None:
        self._nlopt, self._distances, self._last = (
            nlopt,
            np.full(size, _FIRST_ASYMPTOTE),
            np.zeros(size),
        )

    def step(self, point: Array, values: Array, gradients: Array) -> Array:
        reach = np.minimum(_MOVE_LIMIT, self._distances)
        lower, upper = np.maximum(point - reach, 0), np.minimum(point + reach, 1)
        end = self._trial(point, values, gradients, lower, upper)
        for _ in range(_PASSES - 1):
            rising = (end > point) | (point >= 1) & (end == point)
            start = np.minimum(np.where(rising, upper - 2 * self._distances, lower), point)
            end = self._trial(
                point, values, gradients, start, np.maximum(start + 2 * self._distances, point)
            )
        end = end.clip(lower, upper)
        turn, self._last = np.sign((end - point) * self._last).astype(int), end - point
        self._distances = np.clip(
            self._distances * np.array([1, _RELAX, _TIGHTEN])[turn], _NEAREST, _FARTHEST
        )
        return end

    def retreat(self) -> None:
        self._distances = _RETREAT * np.minimum(self._distances, _MOVE_LIMIT)
        self._last = 0 * self._last

    def _trial(
        self, point: Array, values: Array, gradients: Array, lower: Array, upper: Array
    ) -> Array:
        """Return the first point that NLopt asks for. It is shown the linearised functions only."""
        solver, asked = self._nlopt.opt(self._nlopt.LD_MMA, point.size), [point]
        # A function that holds few variables is scaled by those.
        means = np.abs(gradients).sum(axis=1) / np.maximum((gradients != 0).sum(axis=1), 1)
        scales = _MEAN_GRADIENT / np.where(means > 0, means, 1)

        def linearised(k: int) -> Callable[[Array, Array], float]:
            def function(x: Array, gradient: Array) -> float:
                asked.append(x.copy())
                if gradient.size:
                    gradient[:] = scales[k] * gradients[k]
                return float(scales[k] * (values[k] * bool(k) + gradients[k] @ (x - point)))

            return function

        solver.set_lower_bounds(lower)
        solver.set_upper_bounds(upper)
        solver.set_maxeval(2)
        solver.set_min_objective(linearised(0))
        for k in range(1, len(values)):
            solver.add_inequality_constraint(linearised(k), 1e-10)
        with suppress(self._nlopt.RoundoffLimited):
            solver.optimize(point)
        return asked[-1]
