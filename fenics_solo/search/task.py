"""A problem on arrays, read and checked once for whichever method takes it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..fem.layout import Source
from ..history import Outcome
from ..options import Options
from ..space.bounds import read_bounds
from ..space.inputs import (
    Constraints,
    read_constraints,
    read_coordinates,
    read_numbers,
    read_values,
)
from ..space.openness import admissible_start, open_variables
from ..space.parts import Part
from ..space.repair import polished
from ..space.shaping import Shaping
from ..space.sizing import Sizing
from ..space.space import Space
from ..twin.objective.given import Knowledge
from ..types import Array, BoundsLike, ConstraintsLike, Described
from .earlier import Earlier, lie_elsewhere, read_earlier, restated

_MOST_BATCH_NUMBERS = 2 * 10**8  # a search holds several copies of a batch


@dataclass(frozen=True)
class Task:
    """`starts` are admissible, and `earlier` are evaluations from before the run.

    `wish` is the user's start as given. `controls` holds, by a start's fingerprint, what is to be
    solved in its place. `meaning` says what the variables stand for, if not for themselves.
    `source` describes the solutions to the twin, or says why there is none, and `knowledge` is what
    else the user has given. `arrange` takes the fields off a returned mesh, and `reader` turns the
    fields that a user gives by name into those that the search takes. `audit` is shown each design
    as it was solved, and raises `ProblemError` if its outcome cannot be the user's model's.
    """

    space: Space
    constraints: Constraints
    starts: list[Array]
    earlier: Earlier
    options: Options
    wish: Array
    parts: list[Part]
    controls: Mapping[bytes, Array] = field(default_factory=dict)
    meaning: Described = field(default_factory=dict)
    source: Source | str = "it needs fields on a mesh: give `mesh`, or use `SOLOSolver`"
    knowledge: Knowledge = field(default_factory=Knowledge)
    arrange: Callable[[object], object] | None = None
    reader: Callable[[Outcome], Outcome] | None = None
    audit: Callable[[Array, Outcome], None] | None = None

    @property
    def coordinates(self) -> Array | None:
        """Of all the variables, if they were given one by one."""
        return read_coordinates(self.options.coordinates, None, self.wish.size)

    @property
    def places(self) -> Array | None:
        """Of the variables, if they lie on a `mesh` of arrays."""
        return None if self.options.mesh is None else self.coordinates


def read_task(
    x0: ArrayLike,
    bounds: BoundsLike,
    constraints: ConstraintsLike,
    options: Options,
    layouts: Sequence[Part] | None = None,
    axes: Sequence[int] | None = None,
) -> Task:
    """`layouts` are the fields that rules of manufacture are for, if not one of all variables.

    `axes` are those of the user's space that their points have, if not the first.
    """
    start = read_numbers(x0, "x0")
    parsed, size = read_constraints(constraints, start.size), start.size
    if (options.batch_size or 1) * size > _MOST_BATCH_NUMBERS:
        raise ProblemError(
            f"batch_size times the {size} variables must be at most {_MOST_BATCH_NUMBERS:,}."
        )
    coordinates = read_coordinates(options.coordinates, options.shape, size)
    space = Space(
        read_bounds(bounds, size),
        read_values(options.values, size),
        (parsed.matrix, parsed.lower, parsed.upper),
        coordinates,
    )
    parts = [Part.even(np.arange(size), coordinates)]
    if options.min_feature_size is not None:
        if coordinates is None:
            raise ProblemError("min_feature_size needs shape or coordinates, to measure it in.")
        if open_variables(space, start)[0].any():
            raise ProblemError("min_feature_size needs bounds, which tell solid from void.")
        space.sizing = Sizing(space, layouts or parts, options.min_feature_size)
    if options.rules:
        if coordinates is None:
            raise ProblemError("mirror, extrusion and draw need a mesh, shape or coordinates.")
        axes = axes or range((layouts or parts)[0].points.shape[1])
        space.shaping = Shaping(space, layouts or parts, axes, options.rules)
    known = () if options.initial_designs is None else options.initial_designs
    starts = [
        _start(space, read_numbers(design, "An initial design", size)) for design in (start, *known)
    ]
    if not all(map(parsed.kept_feasible, starts)):
        raise ProblemError("The start, or an initial design, breaks a keep_feasible constraint.")
    earlier = read_earlier(options.initial_evaluations, partial(read_numbers, size=size))
    earlier = restated(earlier, options.initial_evaluations, parsed)
    if (shaping := space.shaping) is not None:
        points = (space.to_point(x) for x, _ in earlier)
        kept = [np.allclose(shaping.projected(point), point) for point in points]
        earlier = list(itertools.compress(earlier, kept))
    task = Task(space, parsed, starts, earlier, options, start, parts)
    if lie_elsewhere(task.places, getattr(options.initial_evaluations, "places", None)):
        raise ProblemError("initial_evaluations are of another mesh, or of another numbering.")
    return task


def _start(space: Space, wish: Array) -> Array:
    start = admissible_start(space, wish)
    sizing, shaping = space.sizing, space.shaping
    point: Array | None = space.to_point(start)
    if sizing is not None and sizing.excess(start):
        point = sizing.formed(space, np.clip(space.to_point(wish), 0, 1))
    elif shaping is None:
        return start
    elif open_variables(space, wish)[0].any():
        raise ProblemError("mirror, extrusion and draw need bounds.")
    if shaping is not None and point is not None:
        point = shaping.admissible(space, point)
    if point is None:
        raise ProblemError(
            "No design near the start meets the linear constraints and can be made: see "
            "min_feature_size, mirror, extrusion and draw. Give a start that does."
        )
    return polished(space, space.to_design(point))
