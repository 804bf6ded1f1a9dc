"""The steps on an estimate that lie between two solves."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ...types import Array
from . import constants as c
from .estimator import Estimate, Sensitivity, violations
from .step import Asymptotes
from .subproblem import Stride, Subproblem


class Walk(NamedTuple):
    """Its last `stride`, and the merit that the estimate has lost by the end of that."""

    stride: Stride
    gain: float


class _Visit(NamedTuple):
    stride: Stride | None  # that led here
    sensitivity: Sensitivity
    excess: Array  # of the linear rows


@dataclass
class Walker:
    """`shown` gives the point that would be solved for the end of a stride, if there is one.

    The estimate is read there, so that it sees what rounding and a feature size do. If they do
    nothing, the walk is `smooth`.
    """

    subproblem: Subproblem
    estimate: Estimate
    shown: Callable[[Stride], Array | None] = Stride.end
    smooth: bool = True

    def walk(
        self, point: Array, first: Sensitivity, asymptotes: Asymptotes, steps: int, size: float
    ) -> Walk:
        """To the least merit within so many `steps` from `point`, where the estimate is `first`."""
        if self.subproblem.estimator.is_noisy:  # and so known only at the centre
            return Walk(self.subproblem.solve(point, first, asymptotes, size), 0.0)
        if self.smooth and not len(self.subproblem.regions.space.rows) + first.values[1:].size:
            return self._quasi_newton(point, first, asymptotes, steps, size)
        return self._moving_asymptotes(point, first, asymptotes, steps, size)

    def _moving_asymptotes(
        self, point: Array, first: Sensitivity, asymptotes: Asymptotes, steps: int, size: float
    ) -> Walk:
        """A smooth step whose merit is above all of the last few is taken again, with nearer
        asymptotes (after Svanberg 2002, and Grippo, Lampariello and Lucidi 1986)."""
        solve, start = self.subproblem.solve, self._visit(None, point, first)
        recent, best, stride = [start], None, solve(point, first, asymptotes, size)
        for left in reversed(range(steps)):
            here = self._reached(stride)
            merit = np.inf if here is None else self._merit(here, stride)
            if best is None or merit < self._merit(best, stride):
                best = here
            if not left:
                break
            if here is None or (
                self.smooth and merit > max(self._merit(it, stride) for it in recent)
            ):
                asymptotes = stride.asymptotes.tightened(stride.move, size)
                stride = solve(stride.origin, stride.sensitivity, asymptotes, size)
            else:
                recent = [*recent, here][-c.MERITS_KEPT :]
                asymptotes = stride.asymptotes.after(stride.move, bold=True, noisy=False)
                stride = solve(stride.end(), here.sensitivity, asymptotes, size)
        if best is None or best.stride is None:
            return Walk(stride, 0.0)
        return Walk(best.stride, self._merit(start, stride) - self._merit(best, stride))

    def _reached(self, stride: Stride) -> _Visit | None:
        with suppress(np.linalg.LinAlgError):
            if (shown := self.shown(stride)) is not None:
                return self._visit(stride, stride.end(), self.estimate(shown))
        return None

    def _visit(self, stride: Stride | None, point: Array, sensitivity: Sensitivity) -> _Visit:
        space, drafts = self.subproblem.regions.space, self.subproblem.drafting.active
        # Any other design that is not smooth has been made to meet the rows.
        excess = space.rows.excess(self.subproblem.outline(point)) * (self.smooth or drafts)
        return _Visit(stride, sensitivity, np.abs(excess))

    def _merit(self, visit: _Visit, stride: Stride) -> float:
        """f + Σ μ_i violation_i, which is exact for μ_i above the multipliers."""
        values = visit.sensitivity.values
        breach = stride.multipliers @ violations(values, self.subproblem.estimator.inequalities)
        return values[0] + c.PENALTY * (breach + stride.row_multipliers @ visit.excess)

    def _quasi_newton(
        self, point: Array, first: Sensitivity, asymptotes: Asymptotes, steps: int, size: float
    ) -> Walk:
        """L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), in the norm that the measures give."""
        roots, (slope,) = np.sqrt(self.subproblem.regions.weights), first.slopes
        unit = np.linalg.norm(slope * roots) / c.FIRST_QUASI_NEWTON_MOVE or 1.0
        least, best = 0.0, np.zeros(point.size)

        def cost(scaled: Array) -> tuple[float, Array]:
            nonlocal least, best
            move = scaled / roots
            values, (slope,) = self.estimate(np.clip(point + move, 0, 1)) if move.any() else first
            if (rise := values[0] - first.values[0]) < least:
                least, best = rise, move
            return rise / unit, slope * roots / unit

        reach = steps * size * c.MOVE_LIMIT
        box = Bounds(-np.minimum(point, reach) * roots, np.minimum(1 - point, reach) * roots)
        options = {"maxfun": steps + 1, "maxcor": c.QUASI_NEWTON_MEMORY, "ftol": 0, "gtol": 0}
        with suppress(np.linalg.LinAlgError):
            minimize(cost, 0 * point, jac=True, method="L-BFGS-B", bounds=box, options=options)
        return Walk(Stride(point, best, asymptotes, first, slope), -least)
