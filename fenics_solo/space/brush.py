"""Which layouts can be painted, in solid and in void, with a round brush. On any cloud of points.

A layout has no feature below the brush's size if opening it (Serra 1982) changes neither its solid
nor its void.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import ProblemError
from ..types import Array
from .parts import Part

_OVERHANG = 0.3  # spacings: a cell that the brush cuts well into counts as painted
_LOPSIDED = 0.12  # radii between a stamp's centre and its centroid: it then lies over an edge
_INWARD = 2.4  # times that offset brings half a disc wholly inside
_SADDLE = 0.35  # of a stamp's radius of gyration: beside an edge, each phase lies further aside
_HAIR = 1e-6  # a size of a whole number of cells is not to be rounded up
_MOST_PAIRS = 10**8
_IDLE = 0.1  # of the solid's mean worth: a piece that is worth less carries nothing


class Brush:
    """Row `i` of `_stamps` marks what a stamp at point `i` paints.

    `solid` and `void` mark the points that are held so. They are not blamed for being thin.
    """

    def __init__(self, part: Part, size: float, solid: Array, void: Array) -> None:
        self.columns, self._volumes, points = part.columns, part.volumes, part.points
        extent = np.ptp(points, axis=0)
        images, self._originals = _with_images(points, part.periods, 2 * size)
        tree = KDTree(images)
        spacing = np.nan_to_num(tree.query(points, [2])[0][:, 0], posinf=0)
        if size > extent.max() + 2 * spacing.max():
            raise ProblemError(
                f"min_feature_size is {size:g}, but the design is only {extent.max():g} across."
            )
        radii = np.maximum(size / 2 + _OVERHANG * spacing, _covering(tree, points, size))
        if (
            tree.query_ball_point(points[::97], radii[::97], return_length=True).sum() * 97
            > _MOST_PAIRS
        ):
            raise ProblemError(
                f"min_feature_size={size:g} spans too many cells: their number times that of the "
                f"variables must be at most {_MOST_PAIRS:,}. A coarser mesh would show as much."
            )
        self._unwrapped = self._balls = _within(tree, points, radii)
        if len(images) > len(points):
            wrap = sparse.identity(len(points), np.float32, "csr")[self._originals]
            self._balls = self._unwrapped @ wrap
        self._totals = self._balls @ self._volumes
        self._axes = (images - points.mean(axis=0)).T
        self._centroids = np.array([self._mean_of_images(axis) for axis in self._axes])
        squares = self._mean_of_images(np.sum(self._axes**2, axis=0))
        self._gyration = squares - np.sum(self._centroids**2, axis=0)
        offsets = (self._centroids - self._axes[:, : len(points)]).T
        # A member along an edge of the domain is to be as thick as any other.
        offsets *= _INWARD * (np.linalg.norm(offsets, axis=1) > _LOPSIDED * radii)[:, None]
        self._inner = self._originals[tree.query(points + offsets)[1]]
        self._stamps = self._balls.maximum(self._balls[self._inner])
        self._covers, self._under = self._stamps.T.tocsr(), self._balls.T
        self._solid, self._blocked = solid, self._stamps @ void > 0
        self._barren = ~self._painted(~self._blocked) & ~solid

    def mean(self, field: Array) -> Array:
        return self._balls @ (field * self._volumes) / self._totals

    def _mean_of_images(self, field: Array) -> Array:
        return self._unwrapped @ (field * self._volumes[self._originals]) / self._totals

    def blurred(self, field: Array) -> Array:
        """By a cone as wide as two brushes. Near an edge, it takes the value further in."""
        return self.mean(self.mean(field)[self._inner])[self._inner]

    def unblurred(self, slope: Array) -> Array:
        """The transpose of `blurred`, for a slope per unit measure."""
        for _ in range(2):
            shares = np.bincount(self._inner, slope * self._volumes, slope.size)
            slope = self._under @ (shares / self._totals)
        return slope

    def flaws(self, solid: Array) -> Array:
        """The points in members that are too thin, in gaps that are too narrow, or at hinges."""
        return self._thin(solid) | self._narrow(solid) | self._hinges(solid)

    def paint(self, height: Array, worth: Array | None) -> Array:
        """A flawless layout that is solid about where `height` is positive.

        Members of over half the size are thickened, and others dropped. From there it only ever
        grows, so it ends. With each point's `worth`, idle pieces go.
        """
        wide = self.mean(height)
        rough = (height + wide > 0) & ~self._barren | self._solid
        solid = self._opened(rough) | rough & (wide > 0) | self._solid
        while True:
            solid |= self._narrow(solid)
            if not (thin := np.flatnonzero(self._thin(solid))).size:
                if (hinges := self._hinges(solid)).any():
                    solid |= self._painted(hinges)
                    continue
                return solid if worth is None else self._without_idle(solid, worth)
            prices = self._stamps @ (~solid * (1.1 - np.clip(height, -1, 1)))
            order = np.where(self._blocked, np.inf, prices).argsort(kind="stable")
            choices, chosen = self._covers[thin], np.zeros(solid.size, dtype=bool)
            cheapest = np.minimum.reduceat(order.argsort()[choices.indices], choices.indptr[:-1])
            chosen[order[cheapest]] = True
            solid |= self._painted(chosen)

    def _painted(self, centres: Array) -> Array:
        return self._covers @ centres > 0

    def _opened(self, region: Array) -> Array:
        return self._painted(self._stamps @ ~region == 0)

    def _thin(self, solid: Array) -> Array:
        return solid & ~self._opened(solid) & ~self._solid

    def _narrow(self, solid: Array) -> Array:
        """A gap may be open to the outside, so its stamps need not lie within the domain."""
        return ~solid & (self._under @ (self._balls @ solid == 0) == 0) & ~self._barren

    def _hinges(self, solid: Array) -> Array:
        """Where both phases lie on opposite sides. A brush of few cells has corners, and two of
        its stamps may meet by no more than those."""
        share = self.mean(solid)
        firsts = [self._mean_of_images(solid[self._originals] * axis) for axis in self._axes]
        moments = np.array(firsts) - share * self._centroids
        lesser = np.minimum(share, 1 - share)
        even = np.sum(moments**2, axis=0) < (_SADDLE * lesser) ** 2 * self._gyration
        return even & (lesser > 1e-6) & ~self._blocked

    def _without_idle(self, solid: Array, worth: Array) -> Array:
        count, pieces = connected_components(self._balls[solid][:, solid], directed=False)
        if count < 2:
            return solid
        volumes, totals, held = (
            np.bincount(pieces, each[solid])
            for each in (self._volumes, self._volumes * worth, self._solid)
        )
        idle = (totals * volumes.sum() < _IDLE * totals.sum() * volumes) & (held == 0)
        kept = solid.copy()
        kept[solid] = ~idle[pieces]
        return kept


def _with_images(points: Array, periods: Sequence[Array], reach: float) -> tuple[Array, Array]:
    """The points, then their periodic images within `reach`, and the original of each."""
    images, originals = points, np.arange(len(points))
    for period in periods:
        length = np.linalg.norm(period)
        along, parts = points @ period / length, [(images, originals)]
        for moved in (images + period, images - period):
            place = moved @ period / length
            near = (place > along.min() - reach) & (place < along.max() + reach)
            parts.append((moved[near], originals[near]))
        images, originals = (np.concatenate(it) for it in zip(*parts, strict=True))
    return images, originals


def _covering(tree: KDTree, points: Array, size: float) -> Array:
    """Radii that take in the cells at the ends of each diameter, lest the size be rounded down."""
    ends = (1 - _HAIR) * size / 2 * np.vstack([np.eye(tree.m), -np.eye(tree.m)])
    gaps = [np.linalg.norm(tree.data[tree.query(points + end)[1]] - points, axis=1) for end in ends]
    return (1 + _HAIR) * np.max(gaps, axis=0)


def _within(tree: KDTree, points: Array, radii: Array) -> sparse.csr_matrix:
    chunks = []
    for start in range(0, len(points), 10_000):  # lists of Python numbers are large
        found = tree.query_ball_point(points[start : start + 10_000], radii[start : start + 10_000])
        columns, starts = np.concatenate(found), np.cumsum([0, *map(len, found)])
        ones = np.ones(columns.size, dtype=np.float32)
        chunks.append(sparse.csr_matrix((ones, columns, starts), (len(found), tree.n)))
    return sparse.vstack(chunks, format="csr")
