"""Tensor grids on the unit box, and nested sequences of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..types import Array

LARGE_FIELD = 2000  # free coefficients above which the search on values needs a grid
GRID_VARIABLES = 1200  # on the finest grids: beyond it that search is too slow
_COARSEST_CELLS = 16


def grid_weights(points: Array, shape: Sequence[int], cells: bool) -> sparse.csr_matrix:
    """Interpolate at `points` from a grid: multilinearly from nodes, or constant in `cells`."""
    choices = []
    for position, count in zip(np.clip(points, 0, 1).T, shape, strict=True):
        if cells or count == 1:
            index = np.minimum((position * count + 1e-9).astype(int), count - 1)
            choices.append([(index, np.ones(len(points)))])
        else:
            scaled = (position * (count - 1)).round(11)  # a point on a node depends on it alone
            index = np.minimum(scaled.astype(int), count - 2)
            choices.append([(index, index + 1 - scaled), (index + 1, scaled - index)])
    matrix = sparse.csr_matrix((len(points), int(np.prod(shape))))
    for corner in itertools.product(*choices):
        columns = np.ravel_multi_index([index for index, _ in corner], tuple(shape))
        shares = np.prod([share for _, share in corner], axis=0)
        matrix += sparse.csr_matrix((shares, (np.arange(len(points)), columns)), matrix.shape)
    matrix.eliminate_zeros()
    return matrix


def grid_points(shape: Sequence[int], cells: bool) -> Array:
    """The grid's nodes, or the middles of its `cells`."""
    index, counts = np.indices(tuple(shape)).reshape(len(shape), -1).T, np.array(shape)
    return (index + 0.5) / counts if cells else index / np.maximum(counts - 1, 1)


def nested_shapes(extent: Array, most: int, cells: bool) -> list[tuple[int, ...]]:
    """Grids of near-square cells, each halving the last, up to `most` variables."""
    spanned = extent > 1e-9 * extent.max()
    counts = np.ones(len(extent), dtype=int)
    while counts.prod() < _COARSEST_CELLS / (2 if spanned.sum() == 3 else 1):
        counts[np.argmax(extent / counts)] += 1
    shapes: list[tuple[int, ...]] = []
    while True:
        shape = tuple(int(n) for n in np.where(spanned, counts + (not cells), 1))
        if shapes and np.prod(shape) > most:
            return shapes
        shapes.append(shape)
        counts *= 2
