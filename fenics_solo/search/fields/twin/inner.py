"""The steps on the twin that lie between two solves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ....halting import halted
from ....types import Array
from ..constants import MOVE_LIMIT, PENALTY
from ..estimator import Estimate, Sensitivity, violations
from ..step import Asymptotes
from ..subproblem import DesignStep, Subproblem
from . import constants as c


class InnerResult(NamedTuple):
    """Its last `step`, and the merit that the estimate has lost by the end of that."""

    step: DesignStep
    gain: float


class _Visit(NamedTuple):
    step: DesignStep | None  # that led here
    sensitivity: Sensitivity
    excess: Array  # of the linear rows


@dataclass
class InnerLoop:
    """`shown` gives the point that would be solved for the end of a step, if there is one.

    The estimate is read there, so that it sees what rounding and a feature size do. If they do
    nothing, the loop is `smooth`.
    """

    subproblem: Subproblem
    estimate: Estimate
    shown: Callable[[DesignStep], Array | None] = DesignStep.end
    smooth: bool = True
    barred: bool = False  # then a line search would keep running into the barrier
    stalls: Callable[[Sequence[float]], bool] = lambda merits: False  # the least after each step

    def iterate(
        self, point: Array, first: Sensitivity, asymptotes: Asymptotes, steps: int, size: float
    ) -> InnerResult:
        """Descend to the least merit within so many `steps` from `point`, where the estimate is
        `first`."""
        if (
            self.smooth
            and not (self.barred or self.subproblem.regions.space.shaping)
            and not len(self.subproblem.regions.space.rows) + first.values[1:].size
        ):
            return self._quasi_newton(point, first, asymptotes, steps, size)
        return self._moving_asymptotes(point, first, asymptotes, steps, size)

    def _moving_asymptotes(
        self, point: Array, first: Sensitivity, asymptotes: Asymptotes, steps: int, size: float
    ) -> InnerResult:
        """A smooth step whose merit is above all of the last few is taken again, with nearer
        asymptotes (after Svanberg 2002, and Grippo, Lampariello and Lucidi 1986)."""
        solve, trust = self.subproblem.solve, self.subproblem.estimator.trust
        start, best = self._visit(None, point, first), dict[bool, _Visit]()  # by its feasibility
        aim = replace(trust, margins=0 * trust.margins)  # at what the steps themselves overshoot
        step = priced = solve(point, first, asymptotes, size, trust.margins)
        recent, merits = [start], list[float]()
        for left in reversed(range(steps)):
            if here := self._reached(step):
                feasible = not self._violations(here).any()
                rivals = best.get(feasible, here), here
                best[feasible] = min(rivals, key=partial(self._merit, priced))
                merits.append(min(self._merit(priced, visit) for visit in best.values()))
            if not left or halted() or self.stalls(merits):
                break
            merit = partial(self._merit, priced if step.in_reach else step)
            if here is None or (self.smooth and merit(here) > max(map(merit, recent))):
                point, at = step.origin, step.sensitivity
                asymptotes = step.asymptotes.tightened(step.move, size)
            else:
                recent = [*recent, here][-c.MERITS_KEPT :]
                point, at = step.end(), here.sensitivity
                asymptotes = step.asymptotes.after(step.move, bold=True, noisy=False)
                changes = np.abs(at.values - step.sensitivity.values)[1:]
                aim = aim.aimed(at.values[1:] - trust.margins, step.multipliers > 0, changes)
            step = solve(point, at, asymptotes, size, trust.margins + aim.margins)
            priced = _repriced(priced, step)
        gains = {k: self._merit(priced, start) - self._merit(priced, it) for k, it in best.items()}
        if not gains:
            return InnerResult(step, 0.0)
        # Only a feasible design can be the result, so its gain counts for more.
        chosen = max(gains, key=lambda feasible: gains[feasible] * c.FEASIBLE_WORTH**feasible)
        return InnerResult(best[chosen].step or step, gains[chosen])

    def _reached(self, step: DesignStep) -> _Visit | None:
        with suppress(np.linalg.LinAlgError):
            if (shown := self.shown(step)) is not None:
                return self._visit(step, step.end(), self.estimate(shown))
        return None

    def _visit(self, step: DesignStep | None, point: Array, sensitivity: Sensitivity) -> _Visit:
        space, drafts = self.subproblem.regions.space, self.subproblem.drafting.active
        # Any other design that is not smooth has been made to meet the rows.
        excess = space.rows.excess(self.subproblem.outline(point)) * (self.smooth or drafts)
        return _Visit(step, sensitivity, np.abs(excess))

    def _merit(self, step: DesignStep, visit: _Visit) -> float:
        """f + Σ μ_i violation_i, which is exact for μ_i above the multipliers."""
        breach = step.multipliers @ self._violations(visit)
        breach += step.row_multipliers @ visit.excess
        return visit.sensitivity.values[0] + PENALTY * breach

    def _violations(self, visit: _Visit) -> Array:
        return violations(visit.sensitivity.values, self.subproblem.estimator.inequalities)

    def _quasi_newton(
        self, point: Array, first: Sensitivity, asymptotes: Asymptotes, steps: int, size: float
    ) -> InnerResult:
        """L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), in the norm that the measures give."""
        roots, (slope,) = np.sqrt(self.subproblem.regions.weights), first.slopes
        unit = np.linalg.norm(slope * roots) / c.FIRST_QUASI_NEWTON_MOVE or 1.0
        least, best, merits = 0.0, np.zeros(point.size), list[float]()

        def cost(scaled: Array) -> tuple[float, Array]:
            nonlocal least, best
            move = scaled / roots
            if halted() or self.stalls(merits):
                raise StopIteration
            try:
                values, (slope,) = (
                    self.estimate(np.clip(point + move, 0, 1)) if move.any() else first
                )
            except np.linalg.LinAlgError:  # a steep rise, so that the line search steps back
                steepest = first.slopes[0] * roots / unit
                return np.abs(steepest) @ np.abs(scaled - best * roots), -steepest
            if (rise := values[0] - first.values[0]) < least:
                least, best = rise, move
            merits.append(first.values[0] + least)
            return rise / unit, slope * roots / unit

        reach = steps * size * MOVE_LIMIT
        box = Bounds(-np.minimum(point, reach) * roots, np.minimum(1 - point, reach) * roots)
        options = {"maxfun": steps + 1, "maxcor": c.QUASI_NEWTON_MEMORY, "ftol": 0, "gtol": 0}
        with suppress(StopIteration):
            minimize(cost, 0 * point, jac=True, method="L-BFGS-B", bounds=box, options=options)
        return InnerResult(DesignStep(point, best, asymptotes, first, slope), -least)


def _repriced(earlier: DesignStep, step: DesignStep) -> DesignStep:
    """Keep each limit's highest price. Far beyond a limit on a stress its slope is so steep that
    the multiplier vanishes, and any violation would seem cheap."""
    if not (earlier.in_reach and step.in_reach):
        return earlier if earlier.in_reach else step
    return step._replace(multipliers=np.maximum(earlier.multipliers, step.multipliers))
