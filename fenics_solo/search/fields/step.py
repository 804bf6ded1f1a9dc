"""A step of the method of moving asymptotes (Svanberg 1987), on learned slopes.

It depends on the ratio of what pulls a variable up to what pulls it down, so it copes with slopes
that span many decades. Each constraint joins in at the price that just makes it hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...types import Array

_FIRST_REACH, _NEAREST, _FARTHEST = 0.5, 0.01, 3.0  # the asymptotes' distance, in ranges
_STEADY, _SWINGING = 1.2, 0.7  # Svanberg's factors on it, for a variable that goes on or turns
_BOLD = (
    1.4,
    12.0,
)  # steady and farthest while the slopes are sure: an edge has many fine cells to cross
_FLOOR = 0.003  # of the mean slope: weaker pulls are taken for noise
_SIGNED_FLOOR = 1.5  # more, by how evenly the slope takes both signs: it then passes through zero
_LONGEST = 0.12  # of the range: the trapezoid rule holds that far
# A variable at zero often has no slope and never returns, so it loses only a share at a time.
_FALL, _LAST_FALL = 0.2, 0.003
_MOMENTUM = 0.2  # of the last move: more overshoots into poorer layouts
_HIGHEST_PRICE = 16.0  # as an inverse hyperbolic sine: 4 million mean slopes
_HALVINGS = 9  # the blend at the end is exact, so the price need only be near
_LARGEST = 1e25  # times that price, still a single-precision number
_SWEEPS = 12  # over several constraints


@dataclass(frozen=True)
class Stride:
    """How each variable has been moving."""

    reach: Array
    last: Array

    @classmethod
    def first(cls, size: int) -> Stride:
        return cls(np.full(size, _FIRST_REACH, dtype=np.float32), np.zeros(size, dtype=np.float32))

    def after(self, move: Array, bold: bool) -> Stride:
        steady, farthest = _BOLD if bold else (_STEADY, _FARTHEST)
        factors = np.array([1, steady, _SWINGING], dtype=np.float32)
        reach = self.reach * factors[np.sign(move * self.last).astype(int)]
        return Stride(np.clip(reach, _NEAREST, farthest), move.astype(np.float32))


class Linearised(NamedTuple):
    """`lower <= (weights * slope) @ move <= upper`."""

    slope: Array
    lower: float
    upper: float


class Step:
    """`move` goes down `slope` from `point`. `size` is at most 1.

    Slopes are per unit of `weights`. `prices` are the constraints' multipliers, and `pull` is the
    slope of the Lagrangian.
    """

    def __init__(
        self,
        point: Array,
        slope: Array,
        constraints: Sequence[Linearised],
        weights: Array,
        zero: Array,
        stride: Stride,
        size: float,
    ) -> None:
        units = np.array(
            [np.abs(s) @ weights or 1.0 for s in (slope, *(c.slope for c in constraints))]
        )
        self._reach, self._carried = size * stride.reach, size * _MOMENTUM * stride.last
        fall = size * np.minimum(_LONGEST, _FALL * (point + zero) + _LAST_FALL)
        limits = -np.minimum(fall, point), np.minimum(size * _LONGEST, 1 - point)
        self._limits = [limit.astype(np.float32) for limit in limits]
        own = _split(slope / units[0])
        own += _FLOOR + _SIGNED_FLOOR * (own @ weights).min() ** 2
        scaled = [
            Linearised(*(part / unit for part in c))
            for c, unit in zip(constraints, units[1:], strict=True)
        ]
        prices, move = np.zeros(len(scaled)), self._move(own)
        for _ in range(_SWEEPS if len(scaled) > 1 else 1):
            before = prices.copy()
            for i, constraint in enumerate(scaled):
                others = (
                    _split(p * c.slope)
                    for j, (p, c) in enumerate(zip(prices, scaled, strict=True))
                    if p and j != i
                )
                prices[i], move = self._price(sum(others, own), constraint, weights)
            if np.allclose(prices, before, rtol=1e-3):
                break
        # Single precision must not leave a variable a hair from its bound.
        self.move = np.where(
            move <= self._limits[0], limits[0], np.where(move >= self._limits[1], limits[1], move)
        )
        self.prices = prices * units[0] / units[1:]
        self.pull = slope + sum(p * c.slope for p, c in zip(self.prices, constraints, strict=True))

    def _move(self, pulls: Array) -> Array:
        down, up = np.sqrt(pulls)
        move = self._reach * (up - down) / (up + down) + self._carried
        return np.minimum(np.maximum(move, self._limits[0], out=move), self._limits[1], out=move)

    def _price(self, pulls: Array, constraint: Linearised, weights: Array) -> tuple[float, Array]:
        """By bisection, and then the blend of the last two moves that meets the limit exactly."""
        row, free = weights * constraint.slope, self._move(pulls)
        level = float(row @ free)
        goal = min(max(level, constraint.lower), constraint.upper)
        if goal == level:
            return 0.0, free
        sign = np.sign(level - goal)
        pull = _split(sign * constraint.slope)
        ends = {True: (0.0, abs(level - goal), free)}  # by whether the limit is still broken
        price = _HIGHEST_PRICE / 8
        for _ in range(_HALVINGS):
            move = self._move(pulls + np.float32(np.sinh(price)) * pull)
            gap = sign * (row @ move - goal)
            ends[gap > 0] = price, gap, move
            if False not in ends and price >= _HIGHEST_PRICE:  # out of reach in one step
                return sign * np.sinh(price), move
            price = (ends[True][0] + ends[False][0]) / 2 if False in ends else 2 * price
        (low, over, short), (high, under, long) = ends[True], ends[False]
        share = over / (over - under)
        blend = short + share * (long.astype(float) - short)
        return sign * np.sinh(low + share * (high - low)), blend


def _split(slope: Array) -> Array:
    """What pulls each variable down, and what pulls it up."""
    single = np.clip(slope, -_LARGEST, _LARGEST).astype(np.float32)
    return np.maximum([single, -single], 0)
