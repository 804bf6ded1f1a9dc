"""Read bounds, for the variables of an array and for a solver's controls alike."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..errors import ProblemError
from ..types import Array, BoundsLike


def bound_pairs(bounds: Any, count: int, pair_types: tuple[type, ...]) -> list[Any]:
    """`count` pairs `(lower, upper)`, or a single pair that serves all."""
    if bounds is None:
        return [(None, None)]
    if isinstance(bounds, Bounds):
        return [(bounds.lb, bounds.ub)]
    if isinstance(bounds, Sequence | np.ndarray):
        paired = all(isinstance(b, pair_types) and _is_pair(b) for b in bounds)
        if paired and len(bounds) == count:
            return _either_way(bounds) if count == 2 else list(bounds)
        if len(bounds) == 2 and not paired:
            return [tuple(bounds)]
    raise _misshapen(count)


def _either_way(bounds: Any) -> list[Any]:
    """Two pairs look like `[lowers, uppers]`. Tuples are pairs, and two arrays are the sides."""
    pairs, crosswise = list(bounds), list(zip(*bounds, strict=True))
    if all(isinstance(pair, tuple) for pair in pairs) or not _ordered(crosswise):
        return pairs
    two_arrays = not isinstance(bounds, np.ndarray) and all(
        isinstance(b, np.ndarray) for b in pairs
    )
    fixes_all = all(isinstance(a, Real) and isinstance(b, Real) and a == b for a, b in pairs)
    if fixes_all or not _ordered(pairs) or (two_arrays and isinstance(bounds, tuple)):
        return crosswise
    ends = pairs[0][1], pairs[1][0]
    if not (all(isinstance(end, Real) for end in ends) and ends[0] == ends[1]):
        warnings.warn(
            "These bounds could be two (lower, upper) pairs, or [lowers, uppers]. They are read "
            f"as {'the second' if two_arrays else 'pairs'}. Write a list of tuples to be sure.",
            stacklevel=2,
        )
    return crosswise if two_arrays else pairs


def _ordered(pairs: list[Any]) -> bool:
    """As far as can be told of anything that is not a plain number."""
    return not any(
        isinstance(a, Real) and isinstance(b, Real) and float(a) > float(b) for a, b in pairs
    )


def read_bounds(bounds: BoundsLike, size: int) -> tuple[Array, Array]:
    """The lower and upper bound of each variable, infinite where there is none."""
    sides = zip(*bound_pairs(bounds, size, (list, tuple, np.ndarray)), strict=True)
    try:
        lower, upper = (np.broadcast_to(np.array(s, dtype=float).ravel(), size) for s in sides)
    except (TypeError, ValueError):
        raise _misshapen(size) from None
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    require_ordered(lower, upper, "variable")
    return lower, upper


def require_ordered(lower: Array, upper: Array, entry: str) -> None:
    for i in np.flatnonzero(~(lower <= upper) | np.isposinf(lower) | np.isneginf(upper))[:1]:
        raise ProblemError(f"The bounds of {entry} {i} are crossed: {lower[i]:g} > {upper[i]:g}.")


def _is_pair(item: Any) -> bool:
    return item.shape == (2,) if isinstance(item, np.ndarray) else len(item) == 2


def _misshapen(count: int) -> ProblemError:
    return ProblemError(f"bounds must be one (lower, upper) pair, or {count} such pairs.")
