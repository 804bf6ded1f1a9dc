"""Linear constraints on points of the unit cube."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..types import Array, Matrix

TOLERANCE = 1e-10  # of a row's range, or of its terms where those are smaller
ROUND_OFF = 1e-14  # of the terms of a sum
FEW_ROWS = 16  # so many are kept dense, and handled one at a time


@dataclass(frozen=True)
class LinearRows:
    """`lower <= matrix @ point <= upper`, with each row scaled to range over 1 on the cube.

    In the user's own units the variables are zero at `origin`, the limits and frozen variables
    add `constant` to the size of a row's terms, and the shift to the cube has cost `rounding`.
    """

    matrix: Matrix
    lower: Array
    upper: Array
    origin: Array | float = 0.0
    constant: Array | float = 1.0
    rounding: Array | float = 0.0

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def lengths(self) -> Array:
        return (
            sparse.linalg.norm(sparse.csr_matrix(self.matrix), axis=1) + 1e-300
            if len(self)
            else np.empty(0)
        )

    @cached_property
    def normals(self) -> Matrix:
        return sparse.diags(1 / self.lengths) @ self.matrix if len(self) else self.matrix

    def take(self, rows: Array) -> Array:
        return dense(self.matrix[rows])

    def excess(self, points: Array) -> Array:
        """How far each row is above its upper limit, or (negative) below its lower one."""
        level = points @ self.matrix.T
        return level - np.clip(level, self.lower, self.upper)

    def tolerance(self, points: Array) -> Array:
        """Wide bounds must not loosen a row, so this follows the size of its terms."""
        terms = np.abs(points - self.origin) @ self._magnitudes.T + self.constant
        return TOLERANCE * np.minimum(terms, 1) + self.rounding

    def met(self, points: Array) -> Array:
        return np.all(np.abs(self.excess(points)) <= self.tolerance(points), axis=-1)


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compact(matrix: Matrix) -> Matrix:
    return dense(matrix) if matrix.shape[0] <= FEW_ROWS else sparse.csr_matrix(matrix)
