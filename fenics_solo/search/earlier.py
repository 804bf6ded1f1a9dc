"""Read `initial_evaluations`, and state their constraint values for the problem at hand."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..errors import ProblemError
from ..history import EarlierLike, History, Outcome
from ..outcomes import Limits, judge, levels_of
from ..space.inputs import Constraints
from ..types import Array

Earlier = list[tuple[Array, Outcome]]
_SAME_PLACE = 1e-5  # of the mesh's size, or its distance from the origin: files keep few digits


def read_earlier(given: EarlierLike, read: Callable[[object, str], Array]) -> Earlier:
    """Read each design with `read`."""
    if isinstance(given, History):
        given = [(e.x, e) for e in given]
    try:
        pairs = [(x, value) for x, value in (() if given is None else given)]
    except (TypeError, ValueError):
        raise ProblemError(
            "initial_evaluations must be a result's history, or (design, value) pairs."
        ) from None
    return [
        (read(x, "An earlier design"), value if isinstance(value, Outcome) else judge(value))
        for x, value in pairs
    ]


def restated(earlier: Earlier, given: EarlierLike, constraints: Constraints) -> Earlier:
    """Measure the slacks from today's limits, and drop those of constraints that have gone."""
    nothing, rows = np.empty(0), len(constraints.lower)
    earlier = [(x, o if o.levels.size == rows else replace(o, levels=nothing)) for x, o in earlier]
    if not constraints.limits:
        return [(x, replace(o, inequalities=nothing, equalities=nothing)) for x, o in earlier]
    counts = {outcome.numbers.size - 1 for _, outcome in earlier if not outcome.failed}
    if 0 in counts:
        raise ProblemError(
            "With nonlinear constraints, initial_evaluations must hold their values too: "
            "pass the history of an earlier result."
        )
    if not (counts and isinstance(given, History)) or given.limits is None:
        return earlier
    shift = _shift([Limits(*sides) for sides in given.limits], constraints.limits, max(counts))
    if shift is None:
        warnings.warn(
            "initial_evaluations are of another model, and are set aside: their constraints have "
            "other kinds of limits.",
            stacklevel=2,
        )
        return []

    def shifted(outcome: Outcome) -> Outcome:
        slacks, residuals = np.split(outcome.numbers[1:] + shift, [outcome.inequalities.size])
        return replace(outcome, inequalities=slacks, equalities=residuals)

    return [(x, outcome if outcome.failed else shifted(outcome)) for x, outcome in earlier]


def _shift(before: Sequence[Limits], now: Sequence[Limits], count: int) -> Array | float | None:
    """Return what each slack gains, or None if the limits do not correspond."""
    if len(before) != len(now):
        return None
    pairs = list(zip(before, now, strict=True))
    if all(np.array_equal(a.lower, b.lower) and np.array_equal(a.upper, b.upper) for a, b in pairs):
        return 0.0
    old, new = levels_of(before, count), levels_of(now, count)
    if old is None or new is None or not all(_are_alike(a, b) for a, b in pairs):
        return None
    return old[0] * (old[1] - new[1])


def _are_alike(*pair: Limits) -> bool:
    """Whether the same values are limited, on the same sides."""
    sizes = {side.size for limit in pair for side in (limit.lower, limit.upper)} - {1}
    if len(sizes) > 1:
        return False
    (rows, signs, _, equal), other = (limit.sides(max(sizes, default=1)) for limit in pair)
    return all(map(np.array_equal, (rows, signs, equal), (*other[:2], other[3])))


def lie_elsewhere(ours: Array | None, theirs: Array | None) -> bool:
    """Whether the variables of two runs are known to be in different places."""
    if ours is None or theirs is None:
        return False
    reach = _SAME_PLACE * np.abs(ours).max()
    return ours.shape != theirs.shape or np.abs(ours - theirs).max() > reach
