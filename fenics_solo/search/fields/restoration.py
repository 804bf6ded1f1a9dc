"""Use the constraints on the design alone as they are: their gradients, and their feasible set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...space.linear import FEW_ROWS
from ...space.repair import repair
from ...twin.objective.given import DesignLimit
from ...types import Array
from . import constants as c
from .estimator import Sensitivity
from .regions import NO_INFLUENCE, Regions


@dataclass
class DesignLimits:
    regions: Regions
    limits: Sequence[DesignLimit]

    def corrected(self, estimated: Sensitivity, design: Array) -> Sensitivity:
        """Put the true gradient in place of the estimate, for each output that is such a limit."""
        if not self.limits:
            return estimated
        values, jacobian = self._linearised(design)
        slopes, weights = list(estimated.slopes), self.regions.weights
        waiting = list(range(1, len(slopes)))
        for value, row in zip(values, jacobian, strict=True):
            near = c.SAME_LIMIT * (abs(value) + np.abs(row).sum())
            for k in [k for k in waiting if abs(estimated.values[k] - value) <= near][:1]:
                slopes[k] = np.where(weights > 2 * NO_INFLUENCE, row / weights, 0)
                waiting.remove(k)
        return Sensitivity(estimated.values, slopes)

    def restored(self, point: Array, rng: np.random.Generator) -> Array:
        """Move a continuous point onto the limits that it breaks, by Gauss-Newton steps.

        Each is the shortest that keeps the bounds. It returns the least infeasible point it finds.
        """
        space = self.regions.space
        if not self.limits or space.levels or space.sizing is not None:
            return point
        equal = np.concatenate([limit.equalities(space.to_design(point)) for limit in self.limits])
        best, least, active = point, np.inf, equal.copy()
        for _ in range(c.RESTORATION_STEPS):
            values, jacobian = self._linearised(space.to_design(point))
            sizes = np.abs(jacobian).sum(axis=1) + 1e-300
            values, jacobian = values / sizes, jacobian / sizes[:, None]
            broken = np.where(equal, np.abs(values) > c.RESTORED, values < 0)
            if not (excess := np.abs(values) @ broken) < least:
                break
            best, least, active = point, excess, active | broken
            if not broken.any():
                break
            wanted = np.where(equal, -values, np.maximum(c.RESTORED - values, 0))
            moved = np.clip(point + self._shortest(point, jacobian[active], wanted[active]), 0, 1)
            point = next(iter(repair(space, moved[None], rng)), point)
        return best

    def _linearised(self, design: Array) -> tuple[Array, Array]:
        space, found = (
            self.regions.space,
            [limit(design, {}, np.inf, True) for limit in self.limits],
        )
        jacobian = (
            np.vstack([np.asarray(own.by_design) for own in found])[:, space.free] * space.span
        )
        return np.concatenate([own.values for own in found]), np.nan_to_num(
            jacobian, posinf=0, neginf=0
        )

    def _shortest(self, point: Array, matrix: Array, wanted: Array) -> Array:
        """Solve matrix @ move = wanted, holding what would leave its bounds or a linear row."""
        rows = self.regions.space.rows
        free, held = np.ones(point.size, dtype=bool), np.zeros(len(rows), dtype=bool)
        for _ in range(c.RESTORATION_STEPS):
            table = np.vstack([matrix, rows.take(np.flatnonzero(held))]) * free
            move = np.linalg.lstsq(table, np.r_[wanted, np.zeros(held.sum())], rcond=None)[0] * free
            leaving = ((point <= 0) & (move < 0)) | ((point >= 1) & (move > 0))
            crossed = (rows.excess(point + move) != 0) & ~held & (len(rows) <= FEW_ROWS)
            if not (leaving.any() or crossed.any()):
                break
            free, held = free & ~leaving, held | crossed
        return move
