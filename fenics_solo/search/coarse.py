"""The search on values for a design of any size: a large one gets nested grids."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ..space.grids import GRID_VARIABLES, LARGE_FIELD, grid_weights, nested_shapes
from ..space.parts import Part
from ..space.space import Space
from ..types import Array
from .refining import Refining
from .strategy import Strategy
from .values.strategy import AutoStrategy

_LARGE_IN_TIME = 200  # variables: a history is most often smooth, so a coarse grid serves it well


def value_search(
    parts: Sequence[Part],
    space: Space,
    start: Array,
    batch_size: int | None,
    rng: np.random.Generator,
) -> Strategy:
    varies, discrete = space.upper > space.lower, np.zeros(space.lower.size, dtype=bool)
    discrete[space.free] = space.discrete
    groups, limits, inert = [], [], varies.copy()
    for part in parts:
        if (own := varies[part.columns] & (part.influence > 0)).any():
            groups.append((part.columns[own], part.points[own]))
            limits.append(_LARGE_IN_TIME if part.timed else LARGE_FIELD)
            inert[part.columns[own]] = False
    counts = np.array([len(columns) for columns, _ in groups])
    large = counts > limits
    if counts[~large].sum() > LARGE_FIELD + GRID_VARIABLES:
        large = counts > GRID_VARIABLES // len(counts)
    if not large.any() and not inert.any():
        return AutoStrategy(space, start, batch_size, rng)

    most = GRID_VARIABLES // max(large.sum(), 1)
    ladders = [
        _grids(points, min(most, len(columns) // 4), discrete[columns].any())
        if coarsened
        else [sparse.identity(len(columns))]
        for (columns, points), coarsened in zip(groups, large, strict=True)
    ]
    ladders.append([sparse.csr_matrix(np.ones((inert.sum(), 1)))])
    rows = np.concatenate([*(columns for columns, _ in groups), np.flatnonzero(inert)])
    scatter = sparse.identity(varies.size, format="csc")[:, rows]
    stages = [
        scatter @ sparse.block_diag([ladder[min(k, len(ladder) - 1)] for ladder in ladders])
        for k in range(max(map(len, ladders)))
    ]
    # The last digits on a coarse grid are worth nothing.
    search = partial(AutoStrategy, without=frozenset({"polish"} if large.any() else ()))
    return Refining(search, stages, space, start, batch_size, rng)


def _grids(points: Array, most: int, cells: bool) -> list[sparse.csr_matrix]:
    extent = np.ptp(points, axis=0)
    if not extent.any():
        return _grids(np.arange(len(points), dtype=float)[:, None], most, cells)
    unit = (points - points.min(axis=0)) / np.where(extent > 0, extent, 1)
    return [grid_weights(unit, shape, cells) for shape in nested_shapes(extent, most, cells)]
