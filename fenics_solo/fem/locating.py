"""Find the cell that holds a point, however stretched the cells are.

scikit-fem's finder tries every cell for every point once one is missed, and refuses a point just
outside, as beside a curved edge. DOLFIN's needs a mesh of its own, and these are bare corners.

Corners are in DOLFIN's order: a box's count along x first, then y, then z.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..types import Array

INSIDE = -1e-9  # the depth of a point on a cell's side, but for round-off
_FIRST_CANDIDATES, _MOST_PAIRS = 4, 10**6  # cells for each point; of cell and point at a time
_NEWTON_STEPS = 5  # on a box: enough for any that a solver would accept


def corner_shares(local: Array, count: int) -> Array:
    """The linear, or multilinear, shape functions of `count` corners at reference points."""
    if count == local.shape[1] + 1:
        return np.column_stack([1 - local.sum(axis=1), local])
    far_side = (np.arange(count)[:, None] >> np.arange(local.shape[1])) & 1
    return np.where(far_side, local[:, None], 1 - local[:, None]).prod(axis=2)


def reference_points(corners: Array, points: Array, dimension: int) -> Array:
    """Solve x(ξ) = point for each cell, by Gauss-Newton."""
    corners, points, count = corners - corners[:, :1], points - corners[:, 0], corners.shape[1]
    local = np.full((len(points), dimension), 0.0 if count == dimension + 1 else 0.5)

    def place(at: Array) -> Array:
        return np.einsum("pc,pcx->px", corner_shares(at, count), corners)

    for _ in range(1 if count == dimension + 1 else _NEWTON_STEPS):
        here = place(local)
        tangents = np.stack([place(local + step) - here for step in np.eye(dimension)], axis=2)
        if tangents.shape[1] == dimension and np.linalg.det(tangents).all():
            local = local + np.linalg.solve(tangents, (points - here)[..., None])[..., 0]
        else:
            local = local + np.einsum("pdx,px->pd", np.linalg.pinv(tangents), points - here)
    return local


def locate(corners: Array, points: Array, dimension: int) -> tuple[Array, Array]:
    """Each point's cell, and how deep it lies in that, in reference units. It is negative outside.

    The search widens until no cell is left whose centre is near enough for it to hold the point.
    """
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    tree, tried = KDTree(centres), 0
    holders, depths = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
    pending = np.arange(len(points))
    while pending.size and tried < len(corners):
        ranks = range(tried + 1, min(max(4 * tried, _FIRST_CANDIDATES), len(corners)) + 1)
        waiting = []
        for some in np.array_split(pending, pending.size * len(ranks) // _MOST_PAIRS + 1):
            gaps, cells = tree.query(points[some], ranks)
            near = (gaps <= 1.01 * radii[cells]) | (tried == 0)
            found = np.full(cells.shape, -np.inf)
            found[near] = _depths(corners[cells[near]], points[some[near.nonzero()[0]]], dimension)
            best = np.arange(some.size), found.argmax(axis=1)
            better = found[best] > depths[some]
            holders[some[better]], depths[some[better]] = cells[best][better], found[best][better]
            waiting.append(some[(depths[some] < INSIDE) & (gaps[:, -1] <= radii.max())])
        pending, tried = np.concatenate(waiting), ranks[-1]
    return holders, depths


def _depths(corners: Array, points: Array, dimension: int) -> Array:
    local = reference_points(corners, points, dimension)
    simplex = corners.shape[1] == dimension + 1
    far = 1 - (local.sum(axis=1) if simplex else local.max(axis=1))
    depths = np.minimum(local.min(axis=1), far)
    if corners.shape[2] > dimension:  # in a shell, a point may lie over many cells
        under = np.einsum("pc,pcx->px", corner_shares(local, corners.shape[1]), corners)
        off = np.linalg.norm(points - under, axis=1) / np.ptp(corners, axis=1).max(axis=1)
        depths = np.minimum(depths, -off)
    return np.nan_to_num(depths, nan=-np.inf)
