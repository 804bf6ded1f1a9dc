"""Local means of a field at every scale, on any cloud of points, in linear time."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..types import Array

_NEIGHBOURS = {1: 3, 2: 9, 3: 19}  # by dimension: a grid point's nearest shells
_WIDTH = 0.75  # spacings: about that of the narrowest density filters in use
_REPEATS = 3  # of a mean, which about doubles its width
_FIRST_GRID = 4  # spacings: the width of the first mean that is made on a grid
_FEW_NODES = 300  # on such a grid one wide product is quicker than three narrow ones
_GROWTH = 2  # of the width; the regression blends neighbouring scales, so finer steps gain nothing
_COARSEST_GRID = 1.5  # times the extent, beyond which a grid is a single cell


class Mean:
    """A product of sparse matrices whose rows sum to 1."""

    def __init__(self, *factors: sparse.spmatrix) -> None:
        self._factors = [factor.astype(np.float32, copy=False) for factor in factors]
        self._transposed = [factor.T for factor in reversed(self._factors)]

    def __call__(self, field: Array) -> Array:
        for factor in self._factors:
            field = factor @ field
        return field

    def transposed(self, field: Array) -> Array:
        for factor in self._transposed:
            field = factor @ field
        return field


def means(points: Array, volumes: Array) -> list[Mean]:
    """From no smoothing at all up to the whole domain, each about twice as wide as the last."""
    extent = np.ptp(points, axis=0)
    if not extent.any():
        return [Mean()]
    points = ((points - points.min(axis=0)) / extent.max())[:, extent > 1e-8 * extent.max()]
    near, spacing = _neighbour_mean(points.round(11), volumes)
    found, width = [Mean(), Mean(near), Mean(*[near] * _REPEATS)], _FIRST_GRID * spacing
    while width < _COARSEST_GRID:
        # Blurred on a grid of half the width, as a single pass would show the grid's pattern.
        weights = hats(points, width / 2)
        totals = np.maximum(weights.T @ volumes, 1e-300)
        pool = (sparse.diags(1 / totals) @ weights.multiply(volumes[:, None]).T).tocsr()
        blur = pool @ weights
        few = blur.shape[0] <= _FEW_NODES
        found.append(Mean(pool, *([blur**_REPEATS] if few else [blur] * _REPEATS), weights))
        width *= _GROWTH
    return found


def hats(points: Array, width: float) -> sparse.csr_matrix:
    """Multilinear weights from those nodes of a grid, about `width` apart, that touch a point."""
    extent = np.ptp(points, axis=0)
    cells = np.maximum(np.round(extent / width), 1).astype(int)
    scaled = (points - points.min(axis=0)) / np.where(extent > 0, extent, 1) * cells
    corner = np.minimum(scaled.astype(int), cells - 1)
    ends = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))
    strides = np.cumprod([1, *(cells[:-1] + 1)])
    nodes = np.unique((corner @ strides)[:, None] + ends @ strides, return_inverse=True)[1]
    along = scaled - corner
    shares = np.column_stack([np.where(end, along, 1 - along).prod(axis=1) for end in ends])
    starts = np.arange(len(points) + 1) * len(ends)
    return sparse.csr_matrix((shares.astype(np.float32).ravel(), nodes.ravel(), starts))


def _neighbour_mean(points: Array, volumes: Array) -> tuple[sparse.csr_matrix, float]:
    """A Gaussian mean that follows the local spacing, and the usual spacing."""
    size, dimension = points.shape
    count = min(_NEIGHBOURS.get(dimension, 2 * dimension + 1), size)
    distance, nearest = KDTree(points).query(points, count)
    spacing = distance[:, 1 : 1 + dimension].mean(axis=1)
    usual = float(np.median(spacing[spacing > 0])) if spacing.any() else 1 / size
    distance /= _WIDTH * np.where(spacing > 0, spacing, usual)[:, None]
    weights = np.exp(-(np.minimum(distance, 6) ** 2) / 2) * volumes[nearest]
    weights /= weights.sum(axis=1, keepdims=True)
    layout = weights.astype(np.float32).ravel(), nearest.ravel(), np.arange(size + 1) * count
    return sparse.csr_matrix(layout, (size, size)), usual
