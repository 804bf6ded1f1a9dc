"""Material laws: functions of a density, over the interval in which it has been seen.

With t in [-1, 1] on that interval, a law is a polynomial in t plus a cubic spline. Each of the
`PARTS` can be dropped, so that a law which is a low polynomial is found as one, and then holds far
beyond the interval.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.interpolate import BSpline, PchipInterpolator, PPoly

from ....fem.integrals import Function
from ....types import Array
from .constants import LAW_DEGREE, LAW_INTERVALS

_KNOTS = np.arange(-3, LAW_INTERVALS + 4) * 2 / LAW_INTERVALS - 1
# Equal weights on these splines are a prior on the fourth differences (Eilers and Marx 1996).
_ROUGH = np.linalg.pinv(np.diff(np.eye(LAW_INTERVALS + 3), 4, axis=0))
_FIRST_SPLINE = LAW_DEGREE + 1
SIZE = _FIRST_SPLINE + _ROUGH.shape[1]
CONSTANT, LINEAR, CUBIC, QUINTIC, SPLINE = range(5)
PARTS = slice(0, 1), slice(1, 2), slice(2, 4), slice(4, _FIRST_SPLINE), slice(_FIRST_SPLINE, SIZE)
WIDTHS = [part.stop - part.start for part in PARTS]


def scaled(density: Array, interval: Array) -> Array:
    low, high = interval
    return (density - (low + high) / 2) * (2 / (high - low))


def basis(part: int, t: Array) -> Array:
    """The functions of one part, along a new first axis."""
    if part == SPLINE:
        return np.moveaxis(BSpline(_KNOTS, _ROUGH, 3)(t), -1, 0)
    return np.moveaxis(legendre.legvander(t, PARTS[part].stop - 1), -1, 0)[PARTS[part]]


@dataclass(frozen=True, eq=False)
class Curve:
    """The law with these `weights` on all parts."""

    weights: Array
    interval: Array

    def __call__(self, density: Array) -> Array:
        return self._evaluate(density, 0)

    def rate(self, density: Array) -> Array:
        return self._evaluate(density, 1) * (2 / np.ptp(self.interval))

    def _evaluate(self, density: Array, order: int) -> Array:
        t, powers = scaled(density, self.interval), self._powers[order]
        value = np.full(t.shape, powers[-1])
        for power in powers[-2::-1]:  # Horner's rule, in place
            value *= t
            value += power
        return value if self._spline is None else value + self._spline(t, order)

    @cached_property
    def _powers(self) -> tuple[Array, Array]:
        powers = legendre.leg2poly(self.weights[:_FIRST_SPLINE])
        return powers, polynomial.polyder(powers)

    @cached_property
    def _spline(self) -> PPoly | None:
        weights = self.weights[PARTS[SPLINE]]
        return PPoly.from_spline((_KNOTS, _ROUGH @ weights, 3)) if weights.any() else None


def softened(law: Function, softness: float, seen: Array) -> Function:
    return Softened(law, softness, seen) if softness and np.ptp(seen) else law


class Softened:
    """A law with less penalty on grey: g(t) becomes t^s g(t)^(1 - s), where both run from 0 to 1.

    So a SIMP power falls evenly to 1 as the softness s rises to 1. t spans the densities `seen`.
    A law that is negative there is softened in magnitude.
    """

    def __init__(self, curve: Function, softness: float, seen: Array) -> None:
        densities = np.linspace(seen.min(), seen.max(), 4 * LAW_INTERVALS + 1)
        sign = np.copysign(1, curve(densities).sum())
        values, ramp = sign * curve(densities), np.linspace(0, 1, densities.size)
        ramp = ramp if values[-1] > values[0] else 1 - ramp
        low, rise = min(values[0], values[-1]), abs(values[-1] - values[0]) + 1e-300
        shape = np.maximum((values - low) / rise, 0)
        softer = low + rise * ramp**softness * shape ** (1 - softness)
        self._table, self._interval = (
            PchipInterpolator(densities, sign * softer),
            densities[[0, -1]],
        )

    def __call__(self, density: Array) -> Array:
        return self._table(np.clip(density, *self._interval))

    def rate(self, density: Array) -> Array:
        return self._table(np.clip(density, *self._interval), 1)
