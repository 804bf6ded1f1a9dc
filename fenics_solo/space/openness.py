"""Variables whose bounds say nothing of their scale: missing, one-sided or very wide ones."""

from __future__ import annotations

import numpy as np

from ..errors import ProblemError
from ..types import Array
from .repair import admissible_design
from .space import Space

_WIDE = 1e5  # times the start, or 1. Up to here the trust region finds the scale by itself
_DECADES = 1e6  # between two positive bounds
_GROWTH, _GROWTHS = 100, 8  # of a box in which the linear constraints cannot be met


def natural_steps(design: Array) -> Array:
    return np.where(design != 0, np.abs(design), 1.0)


def are_wide(lower: Array, upper: Array, start: Array) -> Array:
    return upper - lower > _WIDE * np.maximum(np.abs(np.clip(start, lower, upper)), 1)


def open_variables(space: Space, wish: Array) -> tuple[Array, Array]:
    """Those with wide bounds, and those whose positive bounds are many decades apart."""
    continuous = np.zeros(wish.size, dtype=bool)
    continuous[space.free] = ~space.discrete
    deep = (space.lower > 0) & (space.upper > _DECADES * space.lower)
    return continuous & are_wide(space.lower, space.upper, wish), continuous & deep


def around(space: Space, centre: Array, reach: Array) -> Space:
    """The part of `space` within `reach` of `centre`. An infinite reach keeps the bounds."""
    return space.within(centre - reach, centre + reach)


def admissible_start(space: Space, wish: Array) -> Array:
    """The unit cube of a wide space is too coarse to find one in."""
    if not (wide := open_variables(space, wish)[0]).any():
        return admissible_design(space, wish)
    centre = np.clip(wish, space.lower, space.upper)
    reach = np.where(wide, natural_steps(centre), np.inf)
    for _ in range(_GROWTHS):
        try:
            return admissible_design(around(space, centre, reach), wish)
        except ProblemError:
            reach = reach * _GROWTH
    return admissible_design(space, wish)
