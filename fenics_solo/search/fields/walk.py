"""The steps on an estimate that lie between two solves."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

from ...space.linear import FEW_ROWS
from ...types import Array
from . import constants as c
from .drafts import Drafting, Drawing
from .estimator import Estimate, Estimator, Sensitivity, violations
from .regions import Regions
from .step import Asymptotes, Linearised, Rows, Step


class Stride(NamedTuple):
    """A walk's last `move`, from `origin`, where the asymptotes and the outputs were as given.

    `multipliers` are the learned constraints'. Moving along `lean` eases the active linear rows.
    `worth` is what material gains at each place, under a feature size.
    """

    origin: Array
    move: Array
    asymptotes: Asymptotes
    sensitivity: Sensitivity
    pull: Array
    multipliers: Array
    lean: Array | None = None
    worth: Array | None = None

    def stretched(self, factor: float = 1) -> Array:
        return np.clip(self.origin + factor * self.move, 0, 1)


@dataclass
class Walker:
    """Follows the estimates of `estimator`. A `noisy` one is known only at its centre."""

    regions: Regions
    drafting: Drafting
    estimator: Estimator
    noisy: bool

    def walk(
        self, estimate: Estimate, point: Array, asymptotes: Asymptotes, steps: int, size: float
    ) -> tuple[Stride, float]:
        """The stride that ends at the least merit, and the merit that the estimate loses by then.

        It ends early where the estimate fails, but not at `point`: that raises `LinAlgError`.
        """
        space = self.regions.space
        if self.noisy:
            return self._stride(point, self._at(estimate, point), asymptotes, size), 0.0
        here = first = self._at(estimate, point)
        if not (len(space.rows) or space.sizing or first.values[1:].size):
            return self._quasi_newton(estimate, point, first, asymptotes, steps, size)
        path: list[tuple[Stride, Array]] = []
        stride = self._stride(point, here, asymptotes, size)
        with suppress(np.linalg.LinAlgError):
            for left in reversed(range(steps)):
                here = self._at(estimate, point := stride.stretched())
                path = [*self._least(path, stride.multipliers), (stride, here.values)]
                if left:
                    asymptotes = stride.asymptotes.after(point - stride.origin, bold=True)
                    stride = self._stride(point, here, asymptotes, size)
        ((best, values),) = self._least(path, stride.multipliers) or [(stride, first.values)]
        return best, self._merit(first.values, best.multipliers) - self._merit(
            values, best.multipliers
        )

    def _merit(self, values: Array, multipliers: Array) -> float:
        """f + Σ μ_i violation_i, which is exact for μ_i above the multipliers."""
        return values[0] + c.PENALTY * multipliers @ violations(values, self.estimator.inequalities)

    def _least(
        self, path: list[tuple[Stride, Array]], multipliers: Array
    ) -> list[tuple[Stride, Array]]:
        return sorted(path, key=lambda it: self._merit(it[1], multipliers))[:1]

    def _at(self, estimate: Estimate, point: Array) -> Sensitivity:
        if (sizing := self.regions.space.sizing) is None or self.noisy:
            return estimate(point)
        return estimate(Drawing(sizing, point, self.drafting.sharpness).cut(self.drafting.level))

    def _stride(self, point: Array, at: Sensitivity, asymptotes: Asymptotes, size: float) -> Stride:
        space, (slope, *slopes) = self.regions.space, at.slopes
        rows, few = space.rows, len(space.rows) <= FEW_ROWS
        order = np.argsort(rows.lengths, kind="stable")
        matrix = rows.take(order) if few else sparse.csr_matrix(rows.matrix)[order]
        tilts = matrix / self.regions.weights if few else np.empty((0, point.size))
        outlined, worths, by_point = point, None, matrix
        if space.sizing is not None:  # the chain rule, through the blur and the projection
            drawing = Drawing(space.sizing, point, self.drafting.sharpness)
            outlined, tilts = drawing.cut(c.OUTLINE), drawing.by_latent(tilts, c.OUTLINE)
            worths = -np.array(at.slopes)
            slope, *slopes = drawing.by_latent(-worths, self.drafting.level)
            # A row of many is wide beside the blur, which is left out to keep it sparse.
            by_point = matrix if few else matrix @ sparse.diags(drawing.rate(c.OUTLINE))
        margins = self.estimator.trust.margins
        limits = [
            Linearised(s, margin - value, np.inf)
            if i < self.estimator.inequalities
            else Linearised(s, -value, -value)
            for i, (s, value, margin) in enumerate(zip(slopes, at.values[1:], margins, strict=True))
        ]
        used = matrix @ outlined
        lower, upper = rows.lower[order] - used, rows.upper[order] - used
        limits += map(Linearised, tilts, lower, upper)
        many = None if few else Rows(by_point, lower, upper)
        step = Step(point, slope, limits, many, self.regions, asymptotes, size, self.noisy)
        learned, linear = np.split(step.multipliers, [len(slopes)])
        worth = None if worths is None else np.maximum(np.r_[1, learned] @ worths, 0)
        lean = -np.sign(linear @ matrix)
        return Stride(point, step.move, asymptotes, at, step.pull, np.abs(learned), lean, worth)

    def _quasi_newton(
        self,
        estimate: Estimate,
        point: Array,
        first: Sensitivity,
        asymptotes: Asymptotes,
        steps: int,
        size: float,
    ) -> tuple[Stride, float]:
        """L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), in the norm that the measures give."""
        roots, (slope,) = np.sqrt(self.regions.weights), first.slopes
        unit = np.linalg.norm(slope * roots) / c.FIRST_QUASI_NEWTON_MOVE or 1.0
        least, best = 0.0, np.zeros(point.size)

        def cost(scaled: Array) -> tuple[float, Array]:
            nonlocal least, best
            move = scaled / roots
            values, (slope,) = estimate(np.clip(point + move, 0, 1)) if move.any() else first
            if (rise := values[0] - first.values[0]) < least:
                least, best = rise, move
            return rise / unit, slope * roots / unit

        reach = steps * size * c.MOVE_LIMIT
        box = Bounds(-np.minimum(point, reach) * roots, np.minimum(1 - point, reach) * roots)
        options = {"maxfun": steps + 1, "maxcor": c.QUASI_NEWTON_MEMORY, "ftol": 0, "gtol": 0}
        with suppress(np.linalg.LinAlgError):
            minimize(
                cost, np.zeros(point.size), jac=True, method="L-BFGS-B", bounds=box, options=options
            )
        return Stride(point, best, asymptotes, first, slope, np.empty(0)), -least
