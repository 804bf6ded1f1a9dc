"""The shifts under which a mesh's fields repeat."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import dolfin
import numpy as np

from ...types import Array
from .tables import cell_dofs, leaves, whole_mesh

_DIGITS = 8  # of the mesh's size, to which the shifts along one seam agree


def periods_of(mesh: dolfin.Mesh, spaces: Iterable[dolfin.FunctionSpace]) -> list[Array]:
    """From the first of `spaces` on `mesh` in which two vertices share a coefficient."""
    for space in {it.id(): it for it in spaces if it.mesh().id() == mesh.id()}.values():
        if space.dofmap().constrained_domain is not None and (found := _periods(space)):
            return found
    return []


def _periods(space: dolfin.FunctionSpace) -> list[Array]:
    mesh, leaf = space.mesh(), next(leaves(space))
    if not leaf.dofmap().num_entity_dofs(0):  # a density in each cell shows no seam
        try:
            domain = space.dofmap().constrained_domain
            space = leaf = dolfin.FunctionSpace(mesh, "P", 1, constrained_domain=domain)
        except RuntimeError:  # the script no longer holds its SubDomain
            return []
    corners = whole_mesh(mesh, mesh.coordinates()[mesh.cells()])
    at_corners = [leaf.dofmap().tabulate_entity_dofs(0, i)[0] for i in range(corners.shape[1])]
    dofs = whole_mesh(mesh, cell_dofs(space))[:, at_corners].ravel()
    places, size = corners.reshape(dofs.size, -1), np.ptp(corners)
    _, first, twin = np.unique(dofs, return_index=True, return_inverse=True)
    shifts = places - places[first][twin]
    shifts = shifts[np.unique((shifts / size).round(_DIGITS) + 0.0, axis=0, return_index=True)[1]]
    if len(shifts) > 3 ** places.shape[1]:
        warnings.warn("min_feature_size does not hold across a seam that turns.", stacklevel=2)
        return []
    periods: list[Array] = []
    for shift in sorted(shifts, key=lambda it: float(it @ it)):
        if np.linalg.matrix_rank(np.array([*periods, shift]), size / 10**_DIGITS) > len(periods):
            periods.append(shift)
    return periods
