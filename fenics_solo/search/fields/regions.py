"""The design's parts: the measure of each variable, and local means over its neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.parts import Part
from ...space.smoothing import means
from ...space.space import Space
from ...types import Array

NO_INFLUENCE = 1e-30  # the measure of a variable that nothing but a constraint feels


class Region:
    """A part of the design, with its means and its share of the whole."""

    def __init__(self, part: Part, space: Space, share: float) -> None:
        self.columns, self.points = part.columns, part.points
        self.means = means(part.points, part.volumes)
        self.weights = (share * part.influence / part.influence.sum()).astype(np.float32)
        self.owned = part.influence > 0
        self.top = space.upper[part.columns].max()
        self.bottom = space.lower[part.columns].min()
        if 0 < self.bottom < self.top / 2:  # a size, whose density should vanish at its own zero
            self.bottom = 0.0

    def density(self, design: Array) -> Array:
        return (design[self.columns] - self.bottom) / (self.top - self.bottom)


class Regions:
    """For each free variable: its measure in `weights`, the density that it gains over its range
    in `spans`, and in `zero` how far below that range its density is zero."""

    def __init__(self, space: Space, parts: Sequence[Part]) -> None:
        varies = space.upper > space.lower
        parts = [part for part in parts if (varies[part.columns] * part.influence).any()]
        self.space, self.each = space, [Region(part, space, 1 / len(parts)) for part in parts]
        self.weights = self.to_free([region.weights for region in self.each]) + NO_INFLUENCE
        gains = self.to_free([r.owned / (r.top - r.bottom) for r in self.each])
        self.spans = space.span * gains
        lowest = self.to_free([r.owned * r.density(space.lower) for r in self.each])
        self.zero = lowest / np.where(gains > 0, self.spans, 1)

    def per_measure(self, gradient: Array) -> Array:
        """Turn derivatives by the design into slopes by the point, for each unit of measure."""
        space, weights = self.space, self.weights
        return np.where(weights > 2 * NO_INFLUENCE, gradient[space.free] * space.span / weights, 0)

    def smoothed(self, point: Array, scale: int) -> Array:
        whole = np.zeros(self.space.lower.size, dtype=np.float32)
        whole[self.space.free] = point
        return self.to_free([
            r.owned * r.means[min(scale, len(r.means) - 1)](whole[r.columns]) for r in self.each
        ])  # fmt: skip

    def to_free(self, pieces: Sequence[Array]) -> Array:
        """From an array for each region to one for the free variables."""
        whole = np.zeros(self.space.lower.size)
        for region, piece in zip(self.each, pieces, strict=True):
            whole[region.columns] += piece
        return whole[self.space.free]
