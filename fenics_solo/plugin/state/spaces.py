"""A FEniCS mesh and its function spaces as those of `fem/`, whole on every rank."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...fem.layout import Unsupported
from ...fem.mesh import Mesh, Space
from ...types import Array
from ..controls import flatten
from ..stack import stack

_ROUND_OFF = 1e-12
Part = tuple[Space, Array]  # and FEniCS's number for each (component, node)


class Spaces:
    def __init__(self, source: Any) -> None:
        self.source, cells = source, stack.cells_of(source)
        box = (np.arange(2**cells.dimension)[:, None] >> np.arange(cells.dimension)) & 1
        corners = np.eye(cells.dimension + 1)[:, 1:] if cells.is_simplex else box
        self.mesh = Mesh(cells.kind, cells.points, cells.vertices, corners)
        self._known: list[Space] = []
        self._parts: dict[int, tuple[Any, list[Part]]] = {}
        if not cells.is_straight:
            quadratic = stack.discontinuous_space(source, 2)
            space, (numbers,) = self._nodal(quadratic, stack.cell_dofs(quadratic))
            self.mesh.bend(space, stack.dof_points(quadratic)[numbers])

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
        numbers, start, parts = stack.cell_dofs(space), 0, []
        for own, width in stack.field_spaces(space):
            theirs, start = numbers[:, start : start + width], start + width
            element = stack.described(own.ufl_element())
            if element.scalars[0].family == "Quadrature":
                raise Unsupported("a field has values at quadrature points alone")
            if element.scalars[0].family != "Real":
                parts.append((self._nodal if element.is_lagrange else self._expanded)(own, theirs))
        if not parts:
            raise Unsupported("a Function is in a space of real numbers")
        return parts

    def _nodal(self, space: Any, numbers: Array) -> Part:
        scalars = stack.described(space.ufl_element()).scalars
        first = np.split(stack.first_cell_points(space), len(scalars))[0]
        found = [
            Space.numbered(self.mesh, scalars[0].degree, own, first)
            for own in np.split(numbers, len(scalars), axis=1)
        ]
        return self._shared(found[0][0]), np.array([theirs for _, theirs in found])

    def _expanded(self, space: Any, numbers: Array) -> Part:
        """Tabulate any element, by interpolating its functions in a discontinuous Lagrange one.

        Functions that share no cell are interpolated together.
        """
        element, own = space.ufl_element(), stack.cell_dofs(space)
        shape = stack.function_in(space).ufl_shape
        if len(shape) > 1:
            raise Unsupported("it has no tensor-valued element but Lagrange's")
        target = stack.discontinuous_space(self.source, stack.embedding_degree(element), shape)
        lagrange, places = self._nodal(target, stack.cell_dofs(target))
        colours = _colours(own)
        expansion = np.zeros((len(places), own.shape[1], len(lagrange.nodes), self.mesh.size))
        for colour in range(colours.max() + 1):
            values = flatten(
                stack.interpolated(stack.function_in(space, 1.0 * (colours == colour)), target)
            )
            cells, functions = np.nonzero(colours[own] == colour)
            expansion[:, functions, :, cells] = values[
                places[:, lagrange.nodes[:, cells]]
            ].transpose(2, 0, 1)
        expansion[
            np.abs(expansion) < _ROUND_OFF * np.abs(expansion).max(axis=(0, 2), keepdims=True)
        ] = 0
        numbered, theirs = Space.numbered(self.mesh, 0, numbers, np.empty(0))
        found = Space(self.mesh, lagrange.degree, numbered.nodes, lagrange.doflocs, expansion)
        return self._shared(found), theirs[None]

    def _shared(self, space: Space) -> Space:
        for known in self._known:
            if known.degree == space.degree and all(
                np.array_equal(getattr(known, name), getattr(space, name))
                for name in ("nodes", "expansion")
            ):
                return known
        self._known.append(space)
        return space


def _colours(cell_dofs: Array) -> Array:
    """Colour the coefficients so that those of a cell all differ, greedily."""
    colours, rng = np.full(cell_dofs.max() + 1, -1), np.random.default_rng(0)
    while (open_ := colours < 0).any():
        colour = colours.max() + 1
        while open_.any():
            ranks = np.where(open_, 1 + rng.permutation(open_.size), 0)[cell_dofs]
            beaten = np.isin(
                np.arange(open_.size), cell_dofs[ranks < ranks.max(axis=1, keepdims=True)]
            )
            colours[open_ & ~beaten] = colour
            open_[cell_dofs[(colours[cell_dofs] == colour).any(axis=1)]] = False
    return colours
