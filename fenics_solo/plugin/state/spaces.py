"""DOLFIN's mesh and function spaces as those of `fem/`, whole on every rank."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import dolfin
import numpy as np

from ...fem.layout import Unsupported
from ...fem.mesh import HIGHEST_DEGREE, Mesh, Space
from ...types import Array

_LAGRANGE = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}
Part = tuple[Space, Array]  # and DOLFIN's number for each (component, node)


class Spaces:
    def __init__(self, source: dolfin.Mesh) -> None:
        self.source, self._comm = source, source.mpi_comm()
        dimension = source.topology().dim()
        self._owned = source.topology().ghost_offset(dimension)
        if source.geometry().degree() > 1:
            raise Unsupported("the mesh has curved cells")
        self._numbers = np.array(source.topology().global_indices(0), dtype=np.int64)
        points = np.zeros((source.num_entities_global(0), source.geometry().dim()))
        points[self._gathered(self._numbers)] = self._gathered(source.coordinates())
        corners = (
            np.eye(dimension + 1)[:, 1:]
            if source.ufl_cell().is_simplex()
            else np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]
        )
        cells = self._gathered(self._numbers[source.cells()[: self._owned]])
        self.mesh = Mesh(source.ufl_cell().cellname(), points, cells, corners)
        self._known: list[Space] = []
        self._parts: dict[int, list[Part]] = {}

    @cached_property
    def uniform(self) -> Space:
        return self._shared(Space.uniform(self.mesh))

    @cached_property
    def cellwise(self) -> Space:
        return self._shared(Space.cellwise(self.mesh))

    def parts(self, space: dolfin.FunctionSpace) -> list[Part]:
        """The scalars and vectors in a space. Global multipliers are left out."""
        if space.mesh().id() != self.source.id():
            raise Unsupported("the fields lie on more than one mesh")
        if space.id() not in self._parts:
            self._parts[space.id()] = self._split(space)
        return self._parts[space.id()]

    def _split(self, space: dolfin.FunctionSpace) -> list[Part]:
        dofmap, element, width = space.dofmap(), space.element(), space.element().space_dimension()
        local = np.array([dofmap.cell_dofs(i) for i in range(self._owned)], dtype=int)
        local = local.reshape(-1, width)
        if self._comm.size > 1:
            local = dofmap.tabulate_local_to_global_dofs()[local].astype(int)
        numbers, start, parts = self._gathered(local), 0, []
        cells = [dolfin.Cell(self.source, 0)] if self._owned else []
        firsts = self._comm.allgather([element.tabulate_dof_coordinates(cell) for cell in cells])
        first = next(itertools.chain(*firsts))
        for scalar, components in _leaves(space.ufl_element()):
            if scalar.family() == "Real":
                start += components
                continue
            if scalar.family() not in _LAGRANGE or scalar.degree() > HIGHEST_DEGREE:
                raise Unsupported(
                    f"it has no {scalar.family()} element of degree {scalar.degree()}"
                )
            found, count = [], self._count(scalar.degree())
            for _ in range(components):
                own, start = slice(start, start + count), start + count
                found.append(
                    Space.numbered(self.mesh, scalar.degree(), numbers[:, own], first[own])
                )
            parts.append((self._shared(found[0][0]), np.array([theirs for _, theirs in found])))
        if not parts:
            raise Unsupported("a Function is in a space of real numbers")
        return parts

    def _count(self, degree: int) -> int:
        return len(Space(self.mesh, degree, np.empty(0)).element.doflocs)

    def marked(self, marks: Any) -> tuple[Array, Array]:
        """The tag and the points of each cell, or of each facet."""
        dimension, topology = marks.dim(), self.source.topology()
        count = self._owned if dimension == topology.dim() else None
        self.source.init(dimension, 0)
        points = topology(dimension, 0)() if dimension else np.arange(self._numbers.size)
        points = self._numbers[np.reshape(points, (marks.size(), -1))]
        return self._gathered(marks.array()[:count]), self._gathered(points[:count])

    def _shared(self, space: Space) -> Space:
        for known in self._known:
            if known.degree == space.degree and np.array_equal(known.nodes, space.nodes):
                return known
        self._known.append(space)
        return space

    def _gathered(self, local: Array) -> Array:
        return local if self._comm.size == 1 else np.concatenate(self._comm.allgather(local))


def _leaves(element: Any) -> Iterator[tuple[Any, int]]:
    """Each scalar element, and how many components of one field share it."""
    parts = element.sub_elements()
    if element.family() == "Mixed":
        for part in parts:
            yield from _leaves(part)
    else:
        yield (parts[0], len(parts)) if parts else (element, 1)
