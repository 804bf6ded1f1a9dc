"""The integrals of several quantities against each basis function of a space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfin
import numpy as np

from ...types import Array
from .tables import gather, leaves


class Integrals:
    def __init__(self, quantities: Sequence[Any], space: dolfin.FunctionSpace) -> None:
        self._shape = space.dim(), len(quantities)
        self._components = [_Component(quantities, space, leaf) for leaf in leaves(space)]

    def __call__(self) -> Array:
        found = np.zeros(self._shape)
        for component in self._components:
            np.add.at(found, component.rows, component.integrals())  # both sides of a periodic seam
        return found


class _Component:
    """All quantities are one vector-valued form, as each pass over the cells costs the same."""

    def __init__(
        self, quantities: Sequence[Any], whole: dolfin.FunctionSpace, leaf: dolfin.FunctionSpace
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
        self.rows, self._entries = _numbers(whole, leaf)[once], entries[once]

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
