"""Find out, in a few calls, which outputs of a function are affine in its input."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..types import Array, Matrix

_TOLERANCE = 1e-9
FEW_COEFFICIENTS = 64  # so many may be probed one at a time

Function: TypeAlias = Callable[[Array], Array]
Finder: TypeAlias = Callable[[Array], Matrix | None]


@dataclass(frozen=True)
class AffineRows:
    """`function(x)[mask] == matrix @ x + offset` at every probe, with values of about `scale`."""

    mask: Array
    matrix: sparse.csr_matrix
    offset: Array
    scale: Array


class Probes:
    """Values within the bounds. A plainly nonlinear function costs three calls, and others eight.

    `straight` marks the outputs that may be affine. One that never changes does not count: it may
    be reading the result of a solve. If none changes, `constant` holds them.
    """

    def __init__(self, function: Function, lower: Array, upper: Array) -> None:
        self._function, self._lower, self._upper = function, lower, upper
        rng, span = np.random.default_rng(0), upper - lower
        first, second = lower + span * rng.random((2, lower.size))
        points = [first, second, 0.3 * first + 0.7 * second]
        self.straight = np.zeros(0, dtype=bool)
        self.constant: bytes | None = None
        # An error means that it cannot be evaluated without a solve, or not everywhere.
        with suppress(Exception), np.errstate(all="ignore"):
            values = np.array([function(x) for x in points])
            bend = np.abs(values[2] - 0.3 * values[0] - 0.7 * values[1])
            change = np.abs(values[1] - values[0])
            self.constant = (
                values[0].tobytes() if values.size and not np.ptp(values, 0).any() else None
            )
            straight = (bend <= 1e-6 * change + 1e-13 * np.abs(values).max(axis=0)) & (change > 0)
            if straight.any():
                corners = lower + span * (rng.random((2, lower.size)) < 0.5)
                # The last is nearest to zero, where wide bounds cost the offset no digits.
                points += [lower, upper, *corners, np.clip(0, lower, upper)]
                self._values = np.vstack([values, *map(function, points[3:])])
                self._points, self.straight = np.array(points), straight

    def rows(self, finders: Sequence[Finder]) -> AffineRows | None:
        """Take each straight output's row from the first of `finders` whose matrix fits it."""
        values, points = self._values, self._points
        scale, found = np.abs(values).max(axis=0), np.zeros_like(self.straight)
        rows = sparse.csr_matrix((found.size, points.shape[1]))
        for finder in finders:
            if found[self.straight].all():
                break
            with suppress(Exception), np.errstate(all="ignore"):  # each is only a way that may work
                matrix = sparse.csr_matrix(finder(points[0]))
                error = values[-1] + (points - points[-1]) @ matrix.T - values
                fits = self.straight & ~found & np.all(np.abs(error) <= _TOLERANCE * scale, axis=0)
                rows, found = rows + _only(matrix, fits), found | fits
        if not found.any():
            return None
        return AffineRows(found, rows[found], (values[-1] - rows @ points[-1])[found], scale[found])

    def multiple_of(self, weights: Array) -> Matrix:
        """Each output as a multiple of one weighted sum, such as a volume."""
        sums = (self._points - self._points[-1]) @ weights
        factors = sums @ (self._values - self._values[-1]) / (sums @ sums)
        fits = np.abs(np.outer(sums, factors) + self._values[-1] - self._values).max(axis=0)
        factors[~(fits <= _TOLERANCE * np.abs(self._values).max(axis=0))] = (
            0  # or it would be dense
        )
        return sparse.csr_matrix(factors[:, None]) @ sparse.csr_matrix(weights)

    def one_at_a_time(self, _: Array) -> Matrix:
        lower, span = self._lower, self._upper - self._lower
        matrix = np.zeros((self.straight.size, lower.size))
        for i in np.flatnonzero(span):
            moved = lower.copy()
            moved[i] = self._upper[i]
            matrix[:, i] = (self._function(moved) - self._values[3]) / span[i]
        return matrix


def _only(matrix: sparse.csr_matrix, rows: Array) -> sparse.csr_matrix:
    return sparse.identity(rows.size, format="csc")[:, rows] @ matrix[rows]
