"""The nearest points of the unit cube that meet the linear rows.

For few rows, Hildreth's method takes all candidates at once. On 100 of them, with one row and 100
to 1,000 variables, that is 30 to 60 times quicker than PIQP, which serves for many rows.
A point that only just breaks many inequalities is reflected inside instead: at 5,000 rows PIQP
takes 0.7 s.
"""

from __future__ import annotations

import numpy as np
import piqp
from scipy import sparse

from ..types import Array
from .linear import FEW_ROWS, TOLERANCE, LinearRows

_SWEEPS = 40  # over a few rows; one alone takes one
_REFLECTIONS, _NEAR = 60, 0.05  # and the distance from the rows within which they are tried
_MOST_PROGRAMS = 8  # in one call: each takes milliseconds, and callers offer hundreds of points


def project(rows: LinearRows, points: Array, movable: Array) -> Array:
    """Only `movable` variables change. Some points may be left as they were: check `met`."""
    if len(rows) <= FEW_ROWS:
        return _ascend_dual(rows, points, movable)
    points = np.clip(points, 0, 1)
    for i in np.flatnonzero(~rows.met(points))[:_MOST_PROGRAMS]:
        near = _reflect(rows, points[i], movable)
        points[i] = solve_program(rows, points[i], movable) if near is None else near
    return points


def _reflect(rows: LinearRows, point: Array, movable: Array) -> Array | None:
    """Step twice as far as each broken row asks, which ends in finitely many steps where there is
    room inside (Motzkin and Schoenberg 1954). Rows that share a variable share its move.

    x ← x - 2 Σ_i a_i excess_i / Σ_j s_j a_ij², with s_j broken rows on x_j (Censor et al. 2001)
    """
    matrix, moved = sparse.csr_matrix(rows.matrix), point
    squares, holds = matrix.power(2), (matrix != 0).T.astype(float)
    for _ in range(_REFLECTIONS):
        if np.abs(moved - point).max() >= _NEAR:
            break
        if rows.met(moved):
            return moved
        excess = rows.excess(moved)
        pull = excess @ matrix
        free = movable & np.where(pull > 0, moved > 0, moved < 1)
        shared = squares @ (free * (holds @ (excess != 0)))
        shares = np.divide(excess, shared, out=np.zeros(len(rows)), where=shared > 0)
        moved = np.clip(moved - 2 * free * (shares @ matrix), 0, 1)
    return None


def solve_program(rows: LinearRows, point: Array, movable: Array) -> Array:
    """Project by PIQP's sparse interior-point method (Schwan et al. 2023)."""
    count, equal = int(movable.sum()), rows.lower == rows.upper
    matrix, held = sparse.csr_matrix(rows.matrix)[:, movable], rows.matrix @ (point * ~movable)
    lower, upper = rows.lower - held, rows.upper - held
    bounded = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = TOLERANCE / 1000, 0.0
    solver.setup(
        sparse.identity(count, format="csc"), -point[movable],
        matrix[equal].tocsc(), lower[equal],
        matrix[bounded].tocsc(), lower[bounded], upper[bounded],
        np.zeros(count), np.ones(count),
    )  # fmt: skip
    solver.solve()
    moved = point.copy()
    moved[movable] = np.clip(np.nan_to_num(solver.result.x), 0, 1)
    return moved if rows.met(moved) else point


def _ascend_dual(rows: LinearRows, points: Array, movable: Array) -> Array:
    """Hildreth's method, on all points at once. Nearly parallel rows may not converge."""
    shifted = points.astype(float)
    multipliers = np.zeros((len(points), len(rows)))
    pending = np.arange(len(points))
    for _ in range(_SWEEPS):
        inside = np.clip(shifted[pending], 0, 1)
        tolerance = rows.tolerance(inside)
        unmet = np.abs(rows.excess(inside)) > tolerance / 10
        pending, tolerance = pending[unmet.any(axis=1)], tolerance[unmet.any(axis=1)]
        if pending.size == 0:
            break
        for row in np.flatnonzero(unmet.any(axis=0) | multipliers[pending].any(axis=0)):
            direction = rows.matrix[row] * movable
            released = shifted[pending] + multipliers[pending, row, None] * direction
            found = _multiplier(rows, row, released, direction, tolerance[:, row] / 100)
            multipliers[pending, row] = found
            shifted[pending] = released - found[:, None] * direction
    return np.clip(shifted, 0, 1)


def _multiplier(
    rows: LinearRows, row: int, points: Array, direction: Array, tolerance: Array
) -> Array:
    """Solve the piecewise linear equation of one row: Newton, kept inside a bracket."""
    weights = rows.matrix[row]
    goal = np.clip(np.clip(points, 0, 1) @ weights, rows.lower[row], rows.upper[row])
    multiplier = np.zeros(len(points))
    if not direction.any():
        return multiplier
    reach = (np.abs(points).max() + 1) / np.abs(direction[direction != 0]).min()
    low, high = multiplier - reach, multiplier + reach
    for _ in range(60):
        moved = points - multiplier[:, None] * direction
        gap = np.clip(moved, 0, 1) @ weights - goal
        solved = np.abs(gap) <= tolerance
        if solved.all():
            break
        low, high = np.where(gap > 0, multiplier, low), np.where(gap < 0, multiplier, high)
        slope = ((moved >= 0) & (moved <= 1)) @ direction**2
        newton = multiplier + gap / np.maximum(slope, 1e-200)
        # Weights may span many decades, so the bracket is halved in its logarithm.
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        step = np.where((newton > low) & (newton < high), newton, middle)
        multiplier = np.where(solved, multiplier, step)
    return multiplier
