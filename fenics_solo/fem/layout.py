"""What a back end says of a model: its mesh and its fields. It says nothing of its equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np
from scipy import sparse

from ..types import Array
from .mesh import Mesh, Space
from .quadrature import Quadrature


class Kind(Enum):
    DESIGN = "design"
    SOLVED = "solved"
    GIVEN = "given"  # data, a mask or a coefficient, which is the same in every solve


@dataclass(eq=False)
class Field:
    """A scalar or a vector, whose components lie end to end from `start` in a solution.

    A solved one shares its `solve` with the other parts of a mixed function, and may depend on
    its `inputs`. A given one holds its own `values`.
    """

    name: str
    kind: Kind
    space: Space
    components: int
    start: int = 0
    solve: int = -1
    inputs: Sequence[Field] = field(default=(), repr=False)
    values: Array | None = field(default=None, repr=False)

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
    """A *solution* is one flat array: the design fields, and then the solved ones.

    Its first part is `offset + matrix @ design`. `patches` mark outer facets. The objective or a
    constraint is known to use the `observed` fields.
    """

    mesh: Mesh
    fields: list[Field]
    matrix: sparse.csr_matrix
    offset: Array
    patches: dict[str, Array]
    observed: list[Field]

    def each(self, kind: Kind) -> list[Field]:
        return [it for it in self.fields if it.kind is kind]

    @cached_property
    def size(self) -> int:
        return self.each(Kind.SOLVED)[-1].where.stop

    @cached_property
    def degree(self) -> int:
        """Of the quadrature: enough for a cubic law of a linear density in a stiffness."""
        highest = max(it.space.degree for it in self.each(Kind.SOLVED))
        return 5 if self.mesh.is_simplex else 3 + 2 * max(highest, 1)

    @cached_property
    def cells(self) -> Quadrature:
        return Quadrature(self.mesh, self.degree)

    @cached_property
    def facets(self) -> Quadrature:
        return Quadrature(self.mesh, self.degree, *self.mesh.boundary)

    def on_facets(self, space: Space) -> Array:
        """Which of its cell's nodes lie on each outer facet, as (function, facet)."""
        table = np.abs(self.facets.table(space, 0)).max(axis=1)
        return np.broadcast_to(table > 1e-9, (len(table), self.facets.size))

    def on_boundary(self, space: Space) -> Array:
        return self.facets.assembled(space, 1.0 * self.on_facets(space)) > 0
