"""Laws: functions of one argument, such as a density, over the interval in which it was seen.

With t in [-1, 1] on that interval, a law is a polynomial in t, plus a cubic spline, plus some
closed forms in the argument itself. Each of the `PARTS` can be dropped, so that a law which is a
low polynomial or a closed form is found as one, and then holds far beyond the interval.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline, PchipInterpolator, PPoly

from ...fem.integrals import Function
from ...types import Array
from ..constants import LARGEST_CLOSED_ARGUMENT, LAW_DEGREE, LAW_INTERVALS

_KNOTS = np.arange(-3, LAW_INTERVALS + 4) * 2 / LAW_INTERVALS - 1
# Equal weights on these splines are a prior on the fourth differences (Eilers and Marx 1996).
_ROUGH = np.linalg.pinv(np.diff(np.eye(LAW_INTERVALS + 3), 4, axis=0))
_FIRST_SPLINE = LAW_DEGREE + 1
_TO_POWERS = np.transpose(
    [np.pad(legendre.leg2poly(np.eye(k + 1)[k]), (0, LAW_DEGREE - k)) for k in range(_FIRST_SPLINE)]
)
_NAMES_AND_WIDTHS = {
    "constant": 1, "linear": 1, "cubic": 2, "quintic": LAW_DEGREE - 3, "spline": _ROUGH.shape[1],
    "harmonic": 4, "exponential": 2, "reciprocal": 1,
}  # fmt: skip
NAMES, WIDTHS = list(_NAMES_AND_WIDTHS), list(_NAMES_AND_WIDTHS.values())
CONSTANT, LINEAR, CUBIC, QUINTIC, SPLINE, HARMONIC, EXPONENTIAL, RECIPROCAL = range(len(NAMES))
PARTS = [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(WIDTHS, initial=0))]
SIZE = sum(WIDTHS)
DEGREES = {CONSTANT: 0, LINEAR: 1, CUBIC: 3, QUINTIC: LAW_DEGREE}  # of the polynomial parts
FORMULAS = {
    HARMONIC: ("cos(2 {})", "cos(4 {})", "sin(2 {})", "sin(4 {})"),  # a rotated tensor holds these
    EXPONENTIAL: ("exp({})", "exp(-{})"),
    RECIPROCAL: ("/ {}",),
}


def closed_forms(interval: Array) -> list[int]:
    """List the parts that make sense on an interval."""
    moderate = np.abs(interval).max() <= LARGEST_CLOSED_ARGUMENT
    return [HARMONIC, EXPONENTIAL] * bool(moderate) + [RECIPROCAL] * bool(interval[0] > 0)


def scaled(density: Array, interval: Array) -> Array:
    low, high = interval
    return (density - (low + high) / 2) * (2 / (high - low))


def basis(part: int, values: Array, interval: Array) -> Array:
    """Evaluate the functions of one part, along a new first axis."""
    if part in FORMULAS:
        return _closed_form(part, values, 0)
    t = scaled(values, interval)
    if part == SPLINE:
        return np.moveaxis(BSpline(_KNOTS, _ROUGH, 3)(t), -1, 0)
    return np.moveaxis(legendre.legvander(t, PARTS[part].stop - 1), -1, 0)[PARTS[part]]


def _closed_form(part: int, s: Array, order: int) -> Array:
    if part == HARMONIC:
        shifts = order * np.pi / 2, (order - 1) * np.pi / 2
        return np.array([k**order * np.cos(k * s + shift) for shift in shifts for k in (2, 4)])
    if part == EXPONENTIAL:
        return np.array([sign**order * np.exp(sign * s) for sign in (1, -1)])
    return (-1.0) ** order / s[None] ** (1 + order)


@dataclass(frozen=True, eq=False)
class Curve:
    """The law with these `weights` on all parts."""

    weights: Array
    interval: Array

    def __call__(self, density: Array) -> Array:
        return self._evaluate(density, 0)

    def derivative(self, density: Array) -> Array:
        return self._evaluate(density, 1)

    def _evaluate(self, density: Array, order: int) -> Array:
        t, powers = scaled(density, self.interval), self._powers[order]
        value = np.full(t.shape, powers[-1])
        for power in powers[-2::-1]:  # Horner's rule, in place
            value *= t
            value += power
        if self._spline is not None:
            value += self._spline(t, order)
        value *= (2 / np.ptp(self.interval)) ** order
        for part in self._closed:
            value += np.tensordot(self.weights[PARTS[part]], _closed_form(part, density, order), 1)
        return value

    @property
    def has_spline(self) -> bool:
        return self._spline is not None

    @cached_property
    def _closed(self) -> list[int]:
        return [part for part in FORMULAS if self.weights[PARTS[part]].any()]

    @cached_property
    def _powers(self) -> tuple[Array, Array]:
        powers = _TO_POWERS @ self.weights[:_FIRST_SPLINE]
        powers = powers[: 1 + max(np.flatnonzero(powers), default=0)]
        return powers, powers[1:] * np.arange(1, powers.size) if powers.size > 1 else np.zeros(1)

    @cached_property
    def _spline(self) -> PPoly | None:
        weights = self.weights[PARTS[SPLINE]]
        return PPoly.from_spline((_KNOTS, _ROUGH @ weights, 3)) if weights.any() else None


def softened(law: Function, softness: float, seen: Array) -> Function:
    """A law that repeats itself, as that of an angle does, has no grey to penalise."""
    periodic = isinstance(law, Curve) and law.weights[PARTS[HARMONIC]].any()
    return Softened(law, softness, seen) if softness and np.ptp(seen) and not periodic else law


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

    def derivative(self, density: Array) -> Array:
        return self._table(np.clip(density, *self._interval), 1)
