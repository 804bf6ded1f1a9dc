"""Which variables lie near which."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..types import Array
from .space import Space

_POOL_SIZES = (3, 9, 27, 81)
_MOST_POOLS = 0.6  # for each variable: finer pools would only repeat the variables
_SIDE_POWERS = -0.3, 1.3  # of the extent; the overhang makes thin and full-length sides common
_JITTER = 0.45  # spacings, so that even sides occur and a patch still holds its middle


class Geometry:
    """Positions of the variables, in units of their spacing. Without any, their order serves."""

    def __init__(self, space: Space) -> None:
        coordinates, size, lower = space.coordinates, space.size, space.lower[space.free]
        # How far below the cube lies each variable's own zero, if all its values are positive.
        self.positive, self.zero = lower > 0, np.maximum(lower / space.span, 0.01)
        points = np.arange(size, dtype=float)[:, None]
        if coordinates is not None and (span := np.ptp(coordinates, axis=0)).any():
            points = (coordinates / span.max())[:, span > 1e-8 * span.max()].round(11)
        sites = np.unique(points.round(8), axis=0)
        spacing = np.median(KDTree(sites).query(sites, k=2)[0][:, 1]) if len(sites) > 1 else 1.0
        self.size = size
        self.points = (points - points.min(axis=0)) / spacing
        self.extent = np.maximum(np.ptp(self.points, axis=0).round(3), 1.0)
        self.tree = KDTree(self.points)
        count = min(2 * self.points.shape[1] + 1, size)
        self.neighbours = self.tree.query(self.points, k=range(1, count + 1))[1]

    @cached_property
    def pools(self) -> list[Array]:
        """Smooth sums at several scales, coarsest first: each is (variables, pools)."""
        hubs, distance = [0], np.linalg.norm(self.points - self.points[0], axis=1)
        pools = [np.ones((self.size, 1))]
        for count in (count for count in _POOL_SIZES if count <= _MOST_POOLS * self.size):
            while len(hubs) < count:  # farthest-point sampling spreads the hubs evenly
                hubs.append(int(distance.argmax()))
                to_new = np.linalg.norm(self.points - self.points[hubs[-1]], axis=1)
                distance = np.minimum(distance, to_new)
            reach = cdist(self.points, self.points[hubs]) / max(distance.max(), 1.0)
            weights = np.exp(-(np.minimum(reach, 6) ** 2))  # subnormal numbers would be slow
            pools.append(weights / np.linalg.norm(weights, axis=1, keepdims=True))
        return pools

    def patches(self, rng: np.random.Generator, count: int) -> Array:
        """Masks of boxes whose sides vary apart, so that blocks and lines both occur."""
        middle = self.points[rng.integers(self.size, size=count)]
        sides = (2 * self.extent + 1) ** rng.uniform(*_SIDE_POWERS, middle.shape).clip(0, 1)
        middle = middle + rng.uniform(-_JITTER, _JITTER, middle.shape) * np.minimum(sides, 2)
        inside = np.ones((count, self.size), dtype=bool)
        for axis, position in enumerate(self.points.T):
            inside &= np.abs(position - middle[:, axis, None]) <= sides[:, axis, None] / 2
        return inside
