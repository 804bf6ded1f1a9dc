"""A FEniCS mesh and its function spaces as those of `fem/`, whole on every rank."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...fem.layout import Unsupported
from ...fem.mesh import HIGHEST_DEGREE, Mesh, Space
from ...types import Array
from ..stack import stack

Part = tuple[Space, Array]  # and FEniCS's number for each (component, node)


class Spaces:
    def __init__(self, source: Any) -> None:
        self.source, cells = source, stack.cells_of(source)
        if not cells.is_straight:
            raise Unsupported("the mesh has curved cells")
        box = (np.arange(2**cells.dimension)[:, None] >> np.arange(cells.dimension)) & 1
        corners = np.eye(cells.dimension + 1)[:, 1:] if cells.is_simplex else box
        self.mesh = Mesh(cells.kind, cells.points, cells.vertices, corners)
        self._known: list[Space] = []
        self._parts: dict[int, tuple[Any, list[Part]]] = {}

    @cached_property
    def uniform(self) -> Space:
        return self._shared(Space.uniform(self.mesh))

    @cached_property
    def cellwise(self) -> Space:
        return self._shared(Space.cellwise(self.mesh))

    def parts(self, space: Any) -> list[Part]:
        """The scalars and vectors in a space. Global multipliers are left out."""
        if stack.identity(stack.mesh_of(space)) != stack.identity(self.source):
            raise Unsupported("the fields lie on more than one mesh")
        if (key := stack.identity(space)) not in self._parts:
            self._parts[key] = space, self._split(space)  # which keeps its identity its own
        return self._parts[key][1]

    def _split(self, space: Any) -> list[Part]:
        numbers, first, start, parts = stack.cell_dofs(space), stack.first_cell_points(space), 0, []
        for field in stack.described(space.ufl_element()).fields:
            scalar, components = field.scalars[0], len(field.scalars)
            if scalar.family == "Real":
                start += components
                continue
            if not scalar.is_lagrange or scalar.degree > HIGHEST_DEGREE:
                raise Unsupported(f"it has no {scalar.family} element of degree {scalar.degree}")
            found, count = [], len(Space(self.mesh, scalar.degree, np.empty(0)).element.doflocs)
            for _ in range(components):
                own, start = slice(start, start + count), start + count
                found.append(Space.numbered(self.mesh, scalar.degree, numbers[:, own], first[own]))
            parts.append((self._shared(found[0][0]), np.array([theirs for _, theirs in found])))
        if not parts:
            raise Unsupported("a Function is in a space of real numbers")
        return parts

    def _shared(self, space: Space) -> Space:
        for known in self._known:
            if known.degree == space.degree and np.array_equal(known.nodes, space.nodes):
                return known
        self._known.append(space)
        return space
