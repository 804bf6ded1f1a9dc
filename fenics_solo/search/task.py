"""A problem on arrays, read and checked once for whichever method takes it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..history import EarlierLike, History, Outcome
from ..options import Options
from ..outcomes import judge
from ..space.bounds import read_bounds
from ..space.inputs import (
    Constraints,
    read_constraints,
    read_coordinates,
    read_numbers,
    read_values,
)
from ..space.repair import admissible_design
from ..space.space import Space
from ..types import Array, BoundsLike, ConstraintsLike

Earlier = list[tuple[Array, Outcome]]


@dataclass(frozen=True)
class Task:
    """`starts` are admissible, and `earlier` are evaluations from before the run."""

    space: Space
    constraints: Constraints
    starts: list[Array]
    earlier: Earlier
    options: Options


def read_task(
    x0: ArrayLike, bounds: BoundsLike, constraints: ConstraintsLike, options: Options
) -> Task:
    start = read_numbers(x0, "x0")
    parsed, size = read_constraints(constraints, start.size), start.size
    space = Space(
        read_bounds(bounds, size),
        read_values(options.values, size),
        (parsed.matrix, parsed.lower, parsed.upper),
        read_coordinates(options.coordinates, options.shape, size),
    )
    known = () if options.initial_designs is None else options.initial_designs
    starts = [
        admissible_design(space, read_numbers(design, "An initial design", size))
        for design in (start, *known)
    ]
    earlier = read_earlier(options.initial_evaluations, partial(read_numbers, size=size))
    bare = any(not o.failed and not o.inequalities.size + o.equalities.size for _, o in earlier)
    if parsed.limits and bare:
        raise ProblemError(
            "With nonlinear constraints, initial_evaluations must hold their values too: "
            "pass the history of an earlier result."
        )
    return Task(space, parsed, starts, earlier, options)


def read_earlier(given: EarlierLike, read: Callable[[object, str], Array]) -> Earlier:
    """`initial_evaluations`, with each design as `read` gives it."""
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
