"""New designs around a base design: mutation, crossover and convolution."""

from __future__ import annotations

import numpy as np
from scipy.signal import convolve

from ..space.linear import LinearRows
from ..space.repair import repair
from ..space.space import Space
from ..types import Array

_SIDES = (1, 2, 3, 4)
_SIDE_ODDS = np.array([0.1, 0.1, 0.2, 0.2])  # mixing and a wholly random design have 0.2 each


def volume_row(space: Space) -> tuple[Array, float] | None:
    """The weights and the limit, if the only linear constraint is an upper limit on volume."""
    rows = space.rows
    if len(rows) != 1 or space.levels:
        return None
    weights, limit = rows.matrix[0], rows.upper[0]
    if (weights <= 0).all():
        weights, limit = -weights, -rows.lower[0]
    return (weights, limit) if (weights >= 0).all() and 0 < limit < weights.sum() else None


def searched_rows(space: Space) -> LinearRows:
    """The paper holds the volume at its limit, as an equality."""
    if (volume := volume_row(space)) is None:
        return space.rows
    return LinearRows(volume[0][None], np.array([volume[1]]), np.array([volume[1]]))


def enforce_volume(point: Array, weights: Array, volume: float) -> Array:
    """Rescale to `volume`, then cap at 1 and rescale the rest until none is above."""
    point = np.maximum(point, 1e-9)
    capped = np.zeros(point.size, dtype=bool)
    while True:
        rest = (volume - weights[capped].sum()) / (weights[~capped] @ point[~capped])
        point = np.where(capped, 1.0, point * rest)
        if not (point > 1).any():
            return point
        capped |= point > 1


class Disturber:
    """`convolution` takes the place of crossover, as in the paper's heat problem."""

    def __init__(self, space: Space, rng: np.random.Generator, convolution: bool = False) -> None:
        self.space, self.rng, self.convolution = space, rng, convolution
        self.grid = _grid(space)

    def admissible(self, points: Array) -> Array:
        if (volume := volume_row(self.space)) is not None:
            points = np.array([enforce_volume(point, *volume) for point in points])
        return repair(self.space, points, self.rng)

    def around(self, base: Array, count: int) -> Array:
        sizing = self.space.discrete.all() and not self.space.binary
        disturb = self._nudge if sizing else self._disturb
        return self.admissible(np.array([disturb(base) for _ in range(count)]))

    def _nudge(self, base: Array) -> Array:
        """The truss's mutation."""
        chosen = self.rng.permutation(base.size) < np.ceil(self.rng.random() * base.size)
        return base + chosen * self.rng.uniform(-1, 1, base.size)

    def _disturb(self, base: Array) -> Array:
        rng, point = self.rng, base.copy()
        way = rng.choice(6, p=[*_SIDE_ODDS, 0.2, 0.2])
        if way < 4:
            block = self._block(_SIDES[way])
            point[block] = rng.random(block.shape)
        elif way == 5:
            point = rng.random(base.size)
        elif self.convolution:
            block = self._block(rng.choice(_SIDES, p=_SIDE_ODDS / _SIDE_ODDS.sum()))
            point[block] = convolve(base[block], rng.random((2,) * block.ndim), mode="same")
        else:
            chosen = rng.permutation(base.size)[: rng.integers(1, base.size + 1)]
            point[chosen] = base[rng.permutation(chosen)]
        if self.space.binary:
            return (point > (rng.random() ** 4 if rng.random() < 0.5 else base.mean())).astype(
                float
            )
        return point

    def _block(self, side: int) -> Array:
        side = side**2 if self.grid.ndim == 1 else side
        corner = [self.rng.integers(max(n - side, 0) + 1) for n in self.grid.shape]
        return self.grid[tuple(slice(i, i + side) for i in corner)]


def _grid(space: Space) -> Array:
    """The variables' numbers arranged as their grid, or in a line if they form none."""
    if space.coordinates is not None:
        scaled = space.coordinates / (np.ptp(space.coordinates) or 1.0)
        ranks = [np.unique(axis.round(8), return_inverse=True)[1] for axis in scaled.T]
        shape = [int(rank.max()) + 1 for rank in ranks]
        if np.prod(shape, dtype=float) == space.size:
            return np.lexsort(ranks[::-1]).reshape(shape)
    return np.arange(space.size)
