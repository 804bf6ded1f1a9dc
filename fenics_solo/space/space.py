"""The design space, and its map to the unit cube in which strategies work."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from ..errors import ProblemError
from ..types import Array, Matrix
from .linear import ROUND_OFF, TOLERANCE, LinearRows, compact

FAR = 1e30  # stands for a missing bound
_SAME_VALUE = 1e-12  # relative: 0.1 * 3 is on the list (0.1, 0.2, 0.3)


@dataclass(frozen=True)
class Levels:
    """Free variables that share one list of allowed values."""

    columns: Array
    values: Array

    @cached_property
    def units(self) -> Array:
        return (self.values - self.values[0]) / (self.values[-1] - self.values[0])

    def nearest(self, points: Array) -> Array:
        units = self.units
        return np.searchsorted((units[1:] + units[:-1]) / 2, points[..., self.columns])


class Sizer(Protocol):
    """`sizing.Sizing`, which is built on a space."""

    def excess(self, design: Array) -> float: ...

    def blurred(self, point: Array) -> Array: ...

    def unblurred(self, slope: Array) -> Array: ...

    def formed(
        self, space: Space, point: Array, lean: Array | None = None, worth: Array | None = None
    ) -> Array | None: ...


class Shaper(Protocol):
    """`shaping.Shaping`, which is built on a space too."""

    def pooled(self, values: Array) -> Array: ...

    def projected(self, point: Array) -> Array: ...

    def admissible(self, space: Space, point: Array) -> Array | None: ...


class Space:
    """Bounds, allowed values and linear constraints.

    A *design* is the user's full array. A *point* holds its free variables, scaled to [0, 1].
    """

    def __init__(
        self,
        bounds: tuple[Array, Array],
        values: Sequence[Array | None],
        linear: tuple[Matrix, Array, Array],
        coordinates: Array | None = None,
    ) -> None:
        self.lower, self.upper = bounds[0].copy(), bounds[1].copy()
        lists = self._narrow_to(values)
        self.lower[np.isneginf(self.lower)], self.upper[np.isposinf(self.upper)] = -FAR, FAR
        self.free = np.flatnonzero(self.upper > self.lower)
        self.size = self.free.size
        self.span = (self.upper - self.lower)[self.free]
        self.coordinates = None if coordinates is None else coordinates[self.free]

        self.values: list[Array | None] = [None] * len(values)
        self.levels, self.discrete = [], np.zeros(self.size, dtype=bool)
        for listed, members in sorted(lists.items(), key=lambda item: min(item[1])):
            allowed = np.array(listed)
            for i in members:
                self.values[i] = allowed
            if allowed.size > 1:
                self.levels.append(Levels(np.searchsorted(self.free, np.sort(members)), allowed))
                self.discrete[self.levels[-1].columns] = True
        self.binary = bool(self.discrete.all()) and all(lv.values.size == 2 for lv in self.levels)
        self._scale_rows(*linear)
        self.sizing: Sizer | None = None
        self.shaping: Shaper | None = None

    def _narrow_to(self, values: Sequence[Array | None]) -> dict[tuple[float, ...], list[int]]:
        """Fit bounds and lists to each other. Returns the variables that have each list."""
        alike = defaultdict(list)
        for i, allowed in enumerate(values):
            if allowed is not None:
                alike[id(allowed), self.lower[i], self.upper[i]].append(i)
        lists: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for (_, low, high), members in alike.items():
            # A frozen variable keeps its value, listed or not.
            given = np.array([low] if low == high else values[members[0]])
            kept = given[_within(given, low, high)]
            if kept.size == 0:
                raise ProblemError(
                    f"None of the allowed values of variable {members[0]} is within its bounds."
                )
            self.lower[members], self.upper[members] = kept[0], kept[-1]
            lists[tuple(kept)] += members
        return lists

    def _scale_rows(self, matrix: Matrix, low: Array, high: Array) -> None:
        matrix = sparse.csr_matrix(matrix)
        self.linear, self._magnitudes = (compact(matrix), low, high), compact(abs(matrix))
        self._limit_sizes = np.nan_to_num(np.minimum(np.abs(low), np.abs(high)), posinf=0)
        frozen = np.where(self.upper > self.lower, 0, self.lower)
        constant = self._terms(frozen)
        ranges = self._magnitudes @ (self.upper - self.lower)
        self._ranges = scale = np.where(ranges > 0, ranges, np.where(constant > 0, constant, 1.0))
        offset = matrix @ self.lower
        scaled = (
            sparse.diags(1 / scale) @ matrix[:, self.free] @ sparse.diags(self.span)
            if self.size and len(scale)
            else matrix[:, self.free]
        )
        self.rows = LinearRows(
            compact(scaled), (low - offset) / scale, (high - offset) / scale,
            -self.lower[self.free] / self.span, constant / scale,
            ROUND_OFF * (self._magnitudes @ np.abs(self.lower)) / scale,
        )  # fmt: skip

    def _terms(self, design: Array) -> Array:
        return self._magnitudes @ np.abs(design) + self._limit_sizes

    def to_point(self, design: Array) -> Array:
        return (design - self.lower)[..., self.free] / self.span

    def to_design(self, point: Array) -> Array:
        free = self.lower[self.free] + point * self.span
        free = np.where(point >= 1, self.upper[self.free], np.minimum(free, self.upper[self.free]))
        for levels in self.levels:
            free[levels.columns] = levels.values[levels.nearest(point)]
        design = self.lower.copy()
        design[self.free] = free
        return design + 0.0

    def snap(self, points: Array) -> Array:
        """The nearest points within the bounds and allowed values."""
        points = np.clip(points, 0.0, 1.0)
        for levels in self.levels:
            points[..., levels.columns] = levels.units[levels.nearest(points)]
        return points

    def next_level(self, points: Array, direction: Array) -> Array:
        """Move discrete variables by `direction` levels, as far as their lists go."""
        moved = np.array(np.broadcast_to(points, direction.shape), dtype=float)
        for levels in self.levels:
            index = levels.nearest(points) + direction[..., levels.columns].astype(int)
            moved[..., levels.columns] = levels.units.take(index, mode="clip")
        return moved

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Uniform random points that ignore the linear constraints."""
        points = rng.random((count, self.size))
        for levels in self.levels:
            points[:, levels.columns] = rng.choice(levels.units, (count, levels.columns.size))
        return points

    def allows(self, design: Array) -> bool:
        """Whether `design` keeps to the bounds and the allowed values."""
        if not _within(design, self.lower, self.upper).all():
            return False
        if not self.levels:
            return True
        listed = self.to_design(self.snap(self.to_point(design)))[self.free[self.discrete]]
        return bool(_within(design[self.free[self.discrete]], listed, listed).all())

    def breach(
        self, design: Array, tolerance: float = TOLERANCE, shift: Array | float = 0
    ) -> Array:
        """Each linear row's excess in its own units, once `shift` is added, or 0 if it is met."""
        matrix, low, high = self.linear
        level = matrix @ design + shift
        excess = level - np.clip(level, low, high)
        return np.where(np.abs(excess) > self.row_slack(design, tolerance), excess, 0.0)

    def row_slack(self, design: Array, tolerance: float) -> Array:
        terms = self._terms(design)
        return tolerance * np.minimum(terms, self._ranges) + ROUND_OFF * terms

    def without_rows(self, dropped: Array) -> Space:
        matrix, low, high = self.linear
        space = copy.copy(self)
        space._scale_rows(matrix[~dropped], low[~dropped], high[~dropped])
        return space

    def within(self, lower: Array, upper: Array) -> Space:
        """With bounds no wider than these, which must leave each free variable free."""
        space = copy.copy(self)
        space.lower, space.upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        space.span = (space.upper - space.lower)[self.free]
        space._scale_rows(*self.linear)
        return space

    def hems_in(self, design: Array, whole: Space, share: float) -> Array:
        """Which variables are within `share` of a bound that is ours, and not that of `whole`."""
        near = share * (self.upper - self.lower)
        low = (design <= self.lower + near) & (self.lower > whole.lower)
        return low | (design >= self.upper - near) & (self.upper < whole.upper)

    def contains(self, design: Array) -> bool:
        return self.allows(design) and not self.breach(design).any()


def _within(values: Array, lower: Array | float, upper: Array | float) -> Array:
    slack = _SAME_VALUE * np.abs(values)
    return (values + slack >= lower) & (values - slack <= upper)
