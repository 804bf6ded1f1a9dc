"""What a back end says of a model: its mesh and its fields. It says nothing of its equations."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Protocol

from scipy import sparse

from ..types import Array
from .mesh import Mesh, Space
from .quadrature import Quadrature, Rules

FEWEST_STEPS = 5  # alike fields that are taken for time steps, and not for load cases
MOST_UNKNOWNS = {1: 10**6, 2: 10**6, 3: 110_000}  # of one time step, by dimension
MOST_BY_MULTIGRID = 2_200_000  # in 3D on a tape, which hides no filter to be solved directly
MOST_IN_ALL_STEPS = 10**6  # each solve that is kept holds them all


class Kind(Enum):
    DESIGN = "design"
    SOLVED = "solved"
    GIVEN = "given"  # data, a mask or a coefficient, which is the same in every solve
    EIGENVALUE = "eigenvalue"  # of a solved field that may be a mode. No back end reads it


@dataclass(eq=False)
class Field:
    """A scalar or a vector, whose components lie end to end from `start` in a solution.

    A solved one shares its `solve` with the other parts of a mixed function, and may depend on
    its `inputs`. If it may be a mode, it has an `eigenvalue`. A given one holds its own `values`.
    Its `siblings` are the other time steps, load cases or modes of the same quantity. If the design
    moves the mesh on which it is solved, the field `positions` holds that mesh's points.
    """

    name: str
    kind: Kind
    space: Space
    components: int
    start: int = 0
    solve: int = -1
    inputs: Sequence[Field] = field(default=(), repr=False)
    values: Array | None = field(default=None, repr=False)
    eigenvalue: Field | None = field(default=None, repr=False)
    siblings: Sequence[Field] = field(default=(), repr=False)
    positions: Field | None = field(default=None, repr=False)

    @property
    def width(self) -> int:
        """How many components its value has."""
        return self.components * self.space.width

    @property
    def where(self) -> slice:
        return slice(self.start, self.start + self.components * self.space.size)

    def changes(self, moving: Array) -> bool:
        """`moving` marks the entries of a solution that have been seen to change."""
        return self.values is None and bool(moving[self.where].any())

    def of(self, solution: Array) -> Array:
        """A view with a row for each component."""
        flat = solution[self.where] if self.values is None else self.values
        return flat.reshape(self.components, -1)


@dataclass(eq=False)
class Layout:
    """A *solution* is one flat array: the design fields, the solved ones, and any eigenvalues.

    Its first part is `offset + matrix @ design`. An `opaque` model may do more than it shows, and
    may stop before the end of its `series` of time steps. `views` has, for each array that the
    user knows by name, the place in a solution of each of its entries, or -1 for a padding zero.
    """

    mesh: Mesh
    fields: list[Field]
    matrix: sparse.csr_matrix
    offset: Array
    opaque: bool = False
    series: Sequence[Sequence[Field]] = ()
    views: dict[str, Array] = field(default_factory=dict)
    _boundaries: dict[Space, Array] = field(default_factory=dict)

    def each(self, kind: Kind) -> list[Field]:
        return [it for it in self.fields if it.kind is kind]

    @cached_property
    def size(self) -> int:
        return max(it.where.stop for it in self.fields if it.values is None)

    @cached_property
    def steps(self) -> set[Field]:
        return {field for series in self.series for field in series}

    def designed(self, design: Array) -> Array:
        """The first part of a solution."""
        return self.offset + self.matrix @ design

    @cached_property
    def degree(self) -> int:
        """Of the quadrature: enough for a cubic law of a linear density in a stiffness."""
        highest = max(it.space.degree for it in self.each(Kind.SOLVED))
        return max(5, 2 * highest + 1) if self.mesh.is_simplex else 3 + 2 * max(highest, 1)

    @cached_property
    def coordinates(self) -> Field:
        space = self.mesh.vertices
        values = self.mesh.points[: space.size].T.ravel()
        return Field("position", Kind.GIVEN, space, self.mesh.dimension, values=values)

    @cached_property
    def cell_sizes(self) -> Field:
        """As scikit-fem's `w.h`: the root of the Jacobian's determinant."""
        dimension = self.mesh.geometry.refdom.dim()
        ratio = math.factorial(dimension) if self.mesh.is_simplex else 1
        values = (ratio * self.cells.weights.sum(axis=0)) ** (1 / dimension)
        return Field("h", Kind.GIVEN, Space.cellwise(self.mesh), 1, values=values)

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.mesh)

    @property
    def cells(self) -> Quadrature:
        return self.rules(self.degree)

    @cached_property
    def facets(self) -> Quadrature:
        return Quadrature(self.mesh, self.degree, *self.mesh.boundary)

    def on_boundary(self, space: Space) -> Array:
        if space not in self._boundaries:
            self._boundaries[space] = (
                self.facets.assembled(space, 1.0 * self.facets.touches(space)) > 0
            )
        return self._boundaries[space]


Shapes = Mapping[str, tuple[int, ...]]
VIEW = "#"  # begins the name of an array that is no field, but a view of the others, end to end


def shapes_of(arrays: Mapping[str, Array]) -> Shapes:
    return {name: array.shape for name, array in arrays.items() if not name.startswith(VIEW)}


class Source(Protocol):
    """A back end, which reads some named arrays after each solve."""

    def layout_of(self, shapes: Shapes) -> Layout:
        """For arrays of these shapes. Raises `Unsupported` if there is none."""

    def roomier(self, before: Shapes, now: Shapes) -> Shapes:
        """The shapes to lay out, when those `now` read do not fit a layout for those `before`."""

    def flattened(self, design: Array, arrays: Mapping[str, Array]) -> tuple[Array, int] | None:
        """The solution in the last layout, if it fits that, and how many time steps it lacks."""


class Unsupported(Exception):
    """Says why a model can have no twin."""


class TooLarge(Unsupported):
    """The twin's own solves would take too much memory."""


def require_room(dimension: int, in_one_step: int, in_all: int, on_tape: bool = False) -> None:
    most = MOST_BY_MULTIGRID if on_tape and dimension == 3 else MOST_UNKNOWNS[dimension]
    if in_one_step > most:
        raise TooLarge(f"the solves have {in_one_step:,} unknowns, and it takes {most:,}")
    if in_all > max(in_one_step, MOST_IN_ALL_STEPS):
        raise TooLarge(
            f"the time steps have {in_all:,} unknowns in all, and it takes {MOST_IN_ALL_STEPS:,}"
        )
