"""Linear constraints on points of the unit cube, and projection onto them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..types import Array

TOLERANCE = 1e-10


@dataclass(frozen=True)
class LinearRows:
    """`lower <= matrix @ point <= upper`."""

    matrix: Array
    lower: Array
    upper: Array

    @classmethod
    def normalised(cls, matrix: Array, lower: Array, upper: Array, size: Array) -> LinearRows:
        """Scale rows to range over 1 on the cube. `size` is the magnitude of their raw terms."""
        scale = np.maximum(np.abs(matrix).sum(axis=1), 1e-4 * size)
        scale[scale == 0] = 1.0
        return cls(matrix / scale[:, None], lower / scale, upper / scale)

    def __len__(self) -> int:
        return len(self.matrix)

    def excess(self, points: Array) -> Array:
        """How far each row is above its upper limit, or (negative) below its lower one."""
        level = points @ self.matrix.T
        return level - np.clip(level, self.lower, self.upper)

    def met(self, points: Array) -> Array:
        return np.all(np.abs(self.excess(points)) <= TOLERANCE, axis=-1)

    def project(self, points: Array, movable: Array, sweeps: int = 40) -> Array:
        """Move `points` to the nearest that meet the rows, by ascent on the dual.

        One row takes one sweep. Rows that are nearly parallel may not converge: check `met`.
        """
        shifted = points.astype(float)
        multipliers = np.zeros((len(points), len(self)))
        pending = np.arange(len(points))
        for _ in range(sweeps):
            excess = self.excess(np.clip(shifted[pending], 0, 1))
            unmet = np.abs(excess) > TOLERANCE / 10
            pending = pending[unmet.any(axis=1)]
            if pending.size == 0:
                break
            for row in np.flatnonzero(unmet.any(axis=0) | multipliers[pending].any(axis=0)):
                direction = self.matrix[row] * movable
                released = shifted[pending] + multipliers[pending, row, None] * direction
                multipliers[pending, row] = self._multiplier(released, row, direction)
                shifted[pending] = released - multipliers[pending, row, None] * direction
        return np.clip(shifted, 0, 1)

    def _multiplier(self, points: Array, row: int, direction: Array) -> Array:
        """Solve the piecewise linear equation of one row: Newton, kept inside a bracket."""
        weights = self.matrix[row]
        goal = np.clip(np.clip(points, 0, 1) @ weights, self.lower[row], self.upper[row])
        multiplier = np.zeros(len(points))
        if not direction.any():
            return multiplier
        reach = (np.abs(points).max() + 1) / np.abs(direction[direction != 0]).min()
        low, high = multiplier - reach, multiplier + reach
        for _ in range(60):
            moved = points - multiplier[:, None] * direction
            gap = np.clip(moved, 0, 1) @ weights - goal
            solved = np.abs(gap) <= TOLERANCE / 1000
            if solved.all():
                break
            low, high = np.where(gap > 0, multiplier, low), np.where(gap < 0, multiplier, high)
            slope = ((moved >= 0) & (moved <= 1)) @ direction**2
            newton = multiplier + gap / np.maximum(slope, 1e-200)
            step = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
            multiplier = np.where(solved, multiplier, step)
        return multiplier
