"""Rules of manufacture: planes of symmetry, one section along an axis, and no undercut.

Variables that must be equal form a class. Under a draw direction the classes stand in columns,
along which the design may not rise. A mesh need not have these symmetries itself: they then hold to
the size of a cell.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from ..errors import OptionError
from ..types import Array
from .parts import Part
from .repair import repair
from .space import Space

_SAME = 1e-3  # of the spacing: places so close are one
_COLUMN = 2.0  # spacings: the radius of a column in a mesh that was not swept along its axis
_PARTNER = 3.0  # spacings: a mirror image that is further from any variable lies outside the mesh
_ALTERNATIONS, _BISECTIONS = 30, 50


class Shaping:
    """`axes` says which of the user's axes the `parts`' points have."""

    def __init__(
        self, space: Space, parts: Sequence[Part], axes: Sequence[int], rules: Mapping[str, Any]
    ) -> None:
        planes = _planes(rules["mirror"], axes)
        along, draw = (_direction(name, rules[name], axes) for name in ("extrusion", "draw"))
        number = np.full(space.lower.size, -1)
        number[space.free] = np.arange(space.size)
        keys, volumes = np.zeros((space.size, 3)), np.ones(space.size)
        keys[:, 0] = keys[:, 2] = -1 - np.arange(space.size)  # what is in no part stands alone
        for k, part in enumerate(parts):
            if (free := number[part.columns] >= 0).sum() > 1:
                own = number[part.columns[free]]
                keys[own] = _ranked(part.points, free, planes, along, draw)
                keys[own, 0] += k * space.size
                volumes[own] = part.volumes[free]
        classes, labels = np.unique(keys, axis=0, return_inverse=True)
        self._labels, self._volumes = labels.ravel(), volumes
        self._totals = np.bincount(self._labels, volumes)
        # Each column lies so far below the last that one regression treats them all apart.
        columns = np.unique(classes[:, 0], return_inverse=True)[1]
        self._steps = None if draw is None else 2.0 * columns

    def pooled(self, values: Array) -> Array:
        """Give each variable the mean of its class."""
        return self._means(values)[self._labels]

    def _means(self, values: Array) -> Array:
        return np.bincount(self._labels, self._volumes * values) / self._totals

    def projected(self, point: Array) -> Array:
        """Return the nearest point that keeps the rules. It has the same volume."""
        means = self._means(point)
        if self._steps is not None:
            fit = isotonic_regression(means - self._steps, weights=self._totals, increasing=False)
            means = np.clip(fit.x + self._steps, 0, 1)
        return means[self._labels]

    def admissible(self, space: Space, point: Array) -> Array | None:
        """Find a near point that also has the allowed values, and meets the linear rows."""
        for _ in range(1 if space.levels else _ALTERNATIONS):
            shaped = self.projected(point)
            if (found := self._levelled(space, shaped)) is not None:
                return found
            point = next(iter(repair(space, shaped[None], np.random.default_rng(0))), shaped)
        return None

    def _levelled(self, space: Space, point: Array) -> Array | None:
        """Raise or lower all of it alike, which keeps the rules."""
        if space.rows.met(found := space.snap(point)):
            return found
        if space.levels:  # classes of one value give way one by one, in each column from its end
            point = point - 1e-6 * self._labels / self._totals.size
        excess = space.rows.excess(found)
        row = int(np.abs(excess).argmax())
        way = -np.sign(excess[row] * space.rows.take(np.array([row])).sum())
        near, far = 0.0, 1.0
        for _ in range(_BISECTIONS):
            left = space.rows.excess(space.snap(point + way * (middle := (near + far) / 2)))[row]
            near, far = (middle, far) if left * excess[row] > 0 else (near, middle)
        return found if space.rows.met(found := space.snap(point + way * far)) else None


def _ranked(
    points: Array,
    free: Array,
    planes: Mapping[int, float | None],
    along: Array | None,
    draw: Array | None,
) -> Array:
    """Give each free variable its column, its height in that, and its class."""
    middle, places = (points.min(axis=0) + points.max(axis=0)) / 2, points[free]
    spacings = KDTree(places).query(places, 2)[0][:, 1]
    owners = np.arange(len(places))
    for axis, plane in planes.items():
        plane = middle[axis] if plane is None else plane
        upper = places[owners, axis] >= plane - _SAME * spacings[owners]
        if upper.any():
            sites, images = np.unique(owners[upper]), places[owners]
            images[:, axis] = 2 * plane - images[:, axis]
            gaps, nearest = KDTree(places[sites]).query(images)
            tied = ~upper & (gaps < _PARTNER * spacings[owners])
            owners = np.where(tied, sites[nearest], owners)
        if draw is not None and abs(draw[axis]) > 1 - _SAME:  # two dies part at the plane
            draw = np.abs(draw)
    if along is not None:
        owners = _columns(places, owners, along, spacings)
        places = places - np.outer(places @ along, along)
    if draw is None or (along is not None and abs(draw @ along) > 1 - _SAME):
        return np.column_stack([owners, 0 * owners, owners])
    columns = _columns(places, owners, draw, spacings)
    return np.column_stack([columns, places[owners] @ draw, owners])


def _columns(places: Array, owners: Array, axis: Array, spacings: Array) -> Array:
    """Give each variable the one that stands for its column along an `axis`."""
    members, own = np.unique(owners, return_inverse=True)
    heights, spacings = places[members] @ axis, spacings[members]
    across = places[members] - np.outer(heights, axis)
    tree, least = KDTree(across), _SAME * np.median(spacings)
    swept = np.ptp(heights) < least or np.median(tree.query(across, 2)[0][:, 1]) < least
    radii, covered = spacings * (_SAME if swept else _COLUMN), np.zeros(len(across), dtype=bool)
    sites = []
    for k in np.lexsort(across.T.round(9)):  # by place, so that the numbering does not matter
        if not covered[k]:
            sites.append(k)
            covered[tree.query_ball_point(across[k], radii[k])] = True
    return members[sites][KDTree(across[sites]).query(across)[1]][own]


def _axis(name: str, given: Any, axes: Sequence[int]) -> int:
    number = {"x": 0, "y": 1, "z": 2}.get(given.lower()) if isinstance(given, str) else given
    if not isinstance(number, Integral) or isinstance(number, bool) or number not in axes:
        known = ", ".join(f"{'xyz'[axis]!r} or {axis}" for axis in axes[:3])
        raise OptionError(
            f"{name} needs an axis along which the design extends ({known}), not {given!r}."
        )
    return list(axes).index(int(number))


def _planes(given: Any, axes: Sequence[int]) -> dict[int, float | None]:
    if not isinstance(given, Mapping):
        many = isinstance(given, list | tuple | np.ndarray)
        given = dict.fromkeys(() if given is None else given if many else [given])
    for place in given.values():
        if place is not None and not (isinstance(place, int | float) and np.isfinite(place)):
            raise OptionError(f"mirror needs a number for the place of a plane, not {place!r}.")
    return {_axis("mirror", axis, axes): place for axis, place in given.items()}


def _direction(name: str, given: Any, axes: Sequence[int]) -> Array | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple | np.ndarray):
        sign = -1 if isinstance(given, str) and given.startswith("-") else 1
        axis = given.lstrip("+-") if isinstance(given, str) else given
        return sign * np.eye(len(axes))[_axis(name, axis, axes)]
    try:
        vector = np.array(given, dtype=float)[list(axes)]
    except (TypeError, ValueError, IndexError):
        vector = np.zeros(1)
    if vector.shape != (len(axes),) or not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise OptionError(f"{name} needs an axis, or a vector along the design, not {given!r}.")
    return vector / length
