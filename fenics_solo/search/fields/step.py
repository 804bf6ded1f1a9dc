"""A step of the method of moving asymptotes (Svanberg 1987), on learned slopes.

It depends on the ratio of what pulls a variable up to what pulls it down, so it copes with slopes
that span many decades. Each constraint joins in at the price that just makes it hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...types import Array

_FIRST_REACH, _REACHES = 0.5, (0.01, 3.0)  # the asymptotes' distance, in ranges
_STEADY, _SWINGING = 1.2, 0.7  # Svanberg's factors on it, for a variable that goes on or turns
_FLOOR = 0.003  # of the mean slope: weaker pulls are taken for noise
_SIGNED_FLOOR = 1.5  # more, by how evenly the slope takes both signs: it then passes through zero
_LONGEST = 0.12  # of the range: the trapezoid rule holds that far
# A variable at zero often has no slope and never returns, so it loses only a share at a time.
_FALL, _LAST_FALL = 0.2, 0.003
_MOMENTUM = 0.2
_HIGHEST_PRICE = 16.0  # as an inverse hyperbolic sine: 4 million mean slopes
_SWEEPS = 12  # over several constraints


@dataclass(frozen=True)
class Stride:
    """How each variable has been moving."""

    reach: Array
    last: Array

    @classmethod
    def first(cls, size: int) -> Stride:
        return cls(np.full(size, _FIRST_REACH, dtype=np.float32), np.zeros(size, dtype=np.float32))

    def after(self, move: Array) -> Stride:
        factors = np.array([1, _STEADY, _SWINGING], dtype=np.float32)
        reach = self.reach * factors[np.sign(move * self.last).astype(int)]
        return Stride(np.clip(reach, *_REACHES), move.astype(np.float32))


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
        self._limits = -np.minimum(fall, point), np.minimum(size * _LONGEST, 1 - point)
        self._pulls = _split(slope / units[0])
        self._pulls += _FLOOR + _SIGNED_FLOOR * (self._pulls @ weights).min() ** 2
        scaled = [
            Linearised(*(part / unit for part in c))
            for c, unit in zip(constraints, units[1:], strict=True)
        ]
        prices = np.zeros(len(scaled))
        for _ in range(_SWEEPS if len(scaled) > 1 else 1):
            before = prices.copy()
            for i, constraint in enumerate(scaled):
                self._pulls -= _split(prices[i] * constraint.slope)
                prices[i] = self._price(constraint, weights)
                self._pulls += _split(prices[i] * constraint.slope)
            if np.allclose(prices, before, rtol=1e-3):
                break
        self.move = self._move(self._pulls)
        self.prices = prices * units[0] / units[1:]
        self.pull = (self._pulls[0] - self._pulls[1]) * units[0]

    def _move(self, pulls: Array) -> Array:
        down, up = np.sqrt(pulls)
        return np.clip(self._reach * (up - down) / (up + down) + self._carried, *self._limits)

    def _price(self, constraint: Linearised, weights: Array) -> float:
        row = weights * constraint.slope
        level = float(row @ self._move(self._pulls))
        if not (excess := level - min(max(level, constraint.lower), constraint.upper)):
            return 0.0
        sign = np.sign(excess)
        pulls = _split(sign * constraint.slope)

        def gap(price: float) -> float:
            return sign * (row @ self._move(self._pulls + np.sinh(price) * pulls) - level + excess)

        if gap(_HIGHEST_PRICE) >= 0:  # out of reach in one step
            return sign * np.sinh(_HIGHEST_PRICE)
        return (
            sign * np.sinh(brentq(gap, 0, _HIGHEST_PRICE, xtol=1e-11, disp=False))
            if gap(0) > 0
            else 0.0
        )


def _split(slope: Array) -> Array:
    """What pulls each variable down, and what pulls it up."""
    return np.maximum([slope, -slope], 0)
