"""The mean of several quantities around each coefficient of a control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfin
import numpy as np
from scipy.spatial import KDTree

from ...types import Array
from ..controls import Field, gather, leaves
from .expressions import Quantity


class Averages:
    """Weighted by the coefficient's own basis function or, failing that, in the nearest cell."""

    def __init__(self, quantities: Sequence[Quantity], layout: Field) -> None:
        mesh, self._nearest = quantities[0].measure.ufl_domain().ufl_cargo(), None
        if mesh.id() != layout.space.mesh().id() or not layout.has_positive_basis:
            cells = Field(dolfin.Function(dolfin.FunctionSpace(mesh, "DG", 0)))
            self._nearest, layout = KDTree(cells.points).query(layout.points)[1], cells
        self._layout, self._width = layout, len(quantities)
        self._components = [_Component(quantities, layout, leaf) for leaf in leaves(layout.space)]

    def __call__(self) -> Array:
        means = np.zeros((self._layout.size, self._width))
        for component in self._components:
            np.add.at(means, component.rows, component.integrals())  # both sides of a periodic seam
        means /= self._layout.volumes[:, None]
        return means if self._nearest is None else means[self._nearest]


class _Component:
    """All quantities are one vector-valued form, as each pass over the cells costs the same."""

    def __init__(
        self, quantities: Sequence[Quantity], layout: Field, leaf: dolfin.FunctionSpace
    ) -> None:
        width = max(len(quantities), 2)  # DOLFIN takes a vector of one for a scalar
        element = (leaf.ufl_element().sub_elements() or [leaf.ufl_element()])[0]
        space = dolfin.FunctionSpace(leaf.mesh(), dolfin.VectorElement(element, dim=width))
        test = dolfin.TestFunction(space)
        form: Any = sum(q.expression * test[k] * q.measure for k, q in enumerate(quantities))
        self._form, coefficients = dolfin.Form(form), form.coefficients()
        sources = {
            key: source for quantity in quantities for key, source in quantity.sources.items()
        }
        used = map(self._form.original_coefficient_position, range(self._form.num_coefficients()))
        self._sources = [sources.get(coefficients[position]) for position in used]
        self._vector = dolfin.Vector(leaf.mesh().mpi_comm())
        entries = np.column_stack([_numbers(space, space.sub(k)) for k in range(len(quantities))])
        once = np.unique(entries[:, 0], return_index=True)[1]  # ranks share some vertices
        self.rows, self._entries = _numbers(layout.space, leaf)[once], entries[once]

    def integrals(self) -> Array:
        for i, source in enumerate(self._sources):
            if source is not None:
                self._form.set_coefficient(i, source()._cpp_object)
        dolfin.Assembler().assemble(self._vector, self._form)  # 2019.2's `assemble` takes only UFL
        return gather(self._vector)[self._entries]


def _numbers(space: dolfin.FunctionSpace, leaf: dolfin.FunctionSpace) -> Array:
    """The numbers in `space` of a component's coefficients: on each vertex, then in each cell."""
    mesh = space.mesh()
    local = [leaf.dofmap().entity_dofs(mesh, dimension) for dimension in (0, mesh.topology().dim())]
    numbers = space.dofmap().tabulate_local_to_global_dofs()[np.concatenate(local).astype(int)]
    return np.concatenate(mesh.mpi_comm().allgather(numbers.astype(np.int64)))
