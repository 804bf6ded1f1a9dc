"""The design space, and its map to the unit cube in which strategies work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..types import Array
from .linear import LinearRows


@dataclass(frozen=True)
class Levels:
    """Free variables that share one list of allowed values."""

    columns: Array
    values: Array

    @property
    def units(self) -> Array:
        return (self.values - self.values[0]) / (self.values[-1] - self.values[0])

    def nearest(self, points: Array) -> Array:
        units = self.units
        return np.searchsorted((units[1:] + units[:-1]) / 2, points[..., self.columns])


class Space:
    """Bounds, allowed values and linear constraints.

    A *design* is the user's full array. A *point* holds its free variables, scaled to [0, 1].
    """

    def __init__(
        self,
        bounds: tuple[Array, Array],
        values: Sequence[Array | None],
        linear: tuple[Array, Array, Array],
        coordinates: Array | None = None,
    ) -> None:
        self.lower, self.upper = bounds[0].copy(), bounds[1].copy()
        self.values = [self._within_bounds(i, allowed) for i, allowed in enumerate(values)]
        for i in np.flatnonzero(~np.isfinite(self.lower) | ~np.isfinite(self.upper))[:1]:
            raise ProblemError(
                f"Variable {i} has missing or infinite bounds. A gradient-free search needs "
                "finite lower and upper bounds, or a list of allowed values."
            )
        self.free = np.flatnonzero(self.upper > self.lower)
        self.size = self.free.size
        self.span = (self.upper - self.lower)[self.free]
        self.coordinates = None if coordinates is None else coordinates[self.free]

        shared: dict[tuple[float, ...], list[int]] = {}
        for column, i in enumerate(self.free):
            if (allowed := self.values[i]) is not None:
                shared.setdefault(tuple(allowed), []).append(column)
        self.levels = [Levels(np.array(c), np.array(v)) for v, c in shared.items()]
        self.discrete = np.array([self.values[i] is not None for i in self.free], dtype=bool)
        self.binary = bool(self.discrete.all()) and all(len(values) == 2 for values in shared)

        matrix, low, high = linear
        offset = matrix @ self.lower
        rounding = np.abs(matrix) @ np.maximum(np.abs(self.lower), np.abs(self.upper))
        self.rows = LinearRows.normalised(
            matrix[:, self.free] * self.span, low - offset, high - offset, rounding
        )

    def _within_bounds(self, i: int, allowed: Array | None) -> Array | None:
        if allowed is None:
            return None
        if self.lower[i] == self.upper[i]:  # a frozen variable keeps its value, listed or not
            return self.lower[i : i + 1]
        slack = 1e-12 * np.abs(allowed).max()
        allowed = allowed[(allowed >= self.lower[i] - slack) & (allowed <= self.upper[i] + slack)]
        if allowed.size == 0:
            raise ProblemError(f"None of the allowed values of variable {i} is within its bounds.")
        self.lower[i], self.upper[i] = allowed[0], allowed[-1]
        return allowed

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
        nearest = self.to_design(self.snap(self.to_point(design)))
        scale = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return bool(np.all(np.abs(nearest - design) <= 1e-12 * scale))

    def contains(self, design: Array) -> bool:
        return self.allows(design) and bool(self.rows.met(self.to_point(design)))
