"""The subproblem at a point: the estimate's slopes and all limits, set up for one step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...space.linear import FEW_ROWS
from ...types import Array
from . import constants as c
from .drafts import Drafting, Drawing
from .estimator import Sensitivity, Stepping
from .regions import Regions
from .step import Asymptotes, Linearised, Rows, Step


class DesignStep(NamedTuple):
    """A `move` from `origin`, where the asymptotes and the outputs were as given.

    `multipliers` are the learned constraints', and `row_multipliers` the linear rows'. Moving along
    `lean` eases the active rows. Under a feature size, `worth` is what material gains at a place.
    Unless the limits are `in_reach` of one step, the multipliers are no prices.
    """

    origin: Array
    move: Array
    asymptotes: Asymptotes
    sensitivity: Sensitivity
    pull: Array
    multipliers: Array = np.empty(0)
    row_multipliers: Array = np.empty(0)
    lean: Array | None = None
    worth: Array | None = None
    in_reach: bool = True

    def end(self, stretch: float = 1) -> Array:
        return np.clip(self.origin + stretch * self.move, 0, 1)


@dataclass
class Subproblem:
    regions: Regions
    drafting: Drafting
    estimator: Stepping
    rule: type[Step] = Step
    _dual: Array | None = None  # of the last step in this inner loop

    def outline(self, point: Array) -> Array:
        """What the linear rows hold for."""
        sizing = self.regions.space.sizing
        return (
            point
            if sizing is None
            else Drawing(sizing, point, self.drafting.sharpness).cut(c.OUTLINE)
        )

    def solve(
        self, point: Array, at: Sensitivity, asymptotes: Asymptotes, size: float, margins: Array
    ) -> DesignStep:
        """It aims at the `margins` inside the learned inequalities."""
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
            # For many rows the blur is left out, which keeps them sparse.
            by_point = matrix if few else matrix @ sparse.diags(drawing.rate(c.OUTLINE))
        if space.shaping is not None:
            slope, *slopes = map(space.shaping.pooled, (slope, *slopes))
            tilts = np.reshape([*map(space.shaping.pooled, tilts)], (-1, point.size))
        limits = [
            Linearised(s, margin - value, np.inf, True)
            if i < self.estimator.inequalities
            else Linearised(s, -value, -value, True)
            for i, (s, value, margin) in enumerate(zip(slopes, at.values[1:], margins, strict=True))
        ]
        used = matrix @ outlined
        lower, upper = rows.lower[order] - used, rows.upper[order] - used
        limits += map(Linearised, tilts, lower, upper)
        many = None if few else Rows(by_point, lower, upper, self._dual)
        step = self.rule(
            point, slope, limits, many, self.regions, asymptotes, size, self.estimator.is_noisy
        )
        self._dual = step.dual
        learned, linear = np.split(step.multipliers, [len(slopes)])
        return DesignStep(
            point, step.move, asymptotes, at, step.pull, np.abs(learned),
            np.abs(linear[np.argsort(order)]), -np.sign(linear @ matrix),
            None if worths is None else np.maximum(np.r_[1, learned] @ worths, 0), step.in_reach,
        )  # fmt: skip
