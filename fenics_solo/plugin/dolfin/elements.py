"""A field as a file holds it, which can be evaluated at any point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dolfin
import numpy as np
from ffc.fiatinterface import create_element

from ...types import Array

_ROUND_OFF = 1e-9  # of a shape function, which at a node must be just 0 or 1
_LAGRANGE = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Real"}
_AT_ONCE = 50_000  # points


@dataclass
class StoredField:
    """A row of `corners` and of coefficients for each cell, both in the order of the `element`."""

    element: Any
    corners: Array
    table: Array

    @property
    def dimension(self) -> int:
        return self.element.cell().topological_dimension()

    def at(self, cells: Array, local: Array) -> Array:
        """A row of components for each reference point, in its cell."""
        chunks = np.array_split(np.arange(len(cells)), len(cells) // _AT_ONCE + 1)
        return np.vstack([
            np.einsum("pn,nvp->pv", self.table[cells[it]], shape_functions(self.element, local[it]))
            for it in chunks
        ])  # fmt: skip


def shape_functions(element: Any, local: Array) -> Array:
    """By coefficient, component and point."""
    values = create_element(element).tabulate(0, _turned(element, local))[(0,) * local.shape[1]]
    values = values.reshape(len(values), -1, len(local))
    return np.where(np.abs(values - values.round()) < _ROUND_OFF, values.round(), values)


def nodes_of(element: Any) -> tuple[Array, Array]:
    """The reference point of each coefficient of a nodal element, and its component."""
    if parts := element.sub_elements():
        points, components = zip(*map(nodes_of, parts), strict=True)
        starts = np.cumsum([0, *(part.value_size() for part in parts[:-1])])
        return np.vstack(points), np.concatenate(
            [c + s for c, s in zip(components, starts, strict=True)]
        )
    duals = create_element(element).dual_basis()
    local = np.array([next(iter(it.get_point_dict())) for it in duals])
    return _turned(element, local), np.zeros(len(duals), int)


def _turned(element: Any, local: Array) -> Array:
    """FIAT counts the corners of a box along its last axis first."""
    return local if element.cell().is_simplex() else local[:, ::-1]


def lagrange(cell: Any, degree: int, width: int) -> Any:
    scalar = dolfin.FiniteElement("DG" if cell.is_simplex() else "DQ", cell, degree)
    return scalar if width == 1 else dolfin.VectorElement(scalar, dim=width)


def kinds_in(element: Any) -> list[tuple[str, int]]:
    """The family and degree of each component. Continuity does not show within a cell."""
    if parts := element.sub_elements():
        return [kind for part in parts for kind in kinds_in(part)]
    family = element.family()
    return [("Lagrange" if family in _LAGRANGE else family, element.degree())]


def is_nodal(element: Any) -> bool:
    return all(family == "Lagrange" for family, _ in kinds_in(element))


def coefficient_count(element: Any) -> int:
    return create_element(element).space_dimension()
