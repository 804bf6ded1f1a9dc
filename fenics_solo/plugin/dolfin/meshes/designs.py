"""Read a written design back, onto its own mesh or another of the same domain."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import dolfin
import meshio
import numpy as np
from scipy.spatial import KDTree

from ....errors import MeshError
from ....fem.cells import CELL_TYPES, MIRRORED
from ....fem.locating import corner_shares, locate, reference_points
from ....types import Array, FilePath
from ...controls import Field
from ..backend import ufl
from ..elements import StoredField, coefficient_count, is_nodal, kinds_in, lagrange, nodes_of
from ..pictures import COEFFICIENT, TURNED
from ..tables import cell_dofs, whole_mesh
from . import xdmf
from .parsing import meshio_grids, reading

_SAME = 1e-6  # of a cell's size
_INWARD = 1e-6  # of the way to its cell's centre: a node on a side takes the value of its own cell
_OUTSIDE = 1.0  # cells: a curved edge is drawn otherwise on another mesh, but not this much
_HIGHEST_DEGREE = 6
_CELLS = {theirs: (ours, order) for ours, (theirs, order) in CELL_TYPES.items()}


def read_design(
    path: FilePath, space: dolfin.FunctionSpace, name: str | None = None
) -> dolfin.Function:
    """Read what `write_design` wrote, or DOLFIN's `write_checkpoint`.

    Parameters
    ----------
    path
        A `.vtu` or `.xdmf` file.
    space
        The space to read into. On the mesh that it was written from, a design comes back exactly.
        On another mesh of the same domain it is interpolated.
    name
        The field's name, if the file has several.

    Returns
    -------
    dolfin_adjoint.Function
        The design in `space`.

    Raises
    ------
    MeshError
        If the file cannot be read, has no such field, or does not cover the mesh.

    Examples
    --------
    >>> write_design(rho, "design.vtu")
    >>> again = read_design("design.vtu", rho.function_space())
    """
    if not isinstance(space, dolfin.FunctionSpace):
        raise MeshError(f"A design from {path} needs a function space, not {space!r}.")
    layout = Field(dolfin.Function(space))
    with reading(path := Path(path)):
        if path.suffix.lower() not in (".vtu", ".xdmf", ".xmf", ".vtk"):
            raise MeshError("a design is read from a .vtu or .xdmf file")
        saved = xdmf.read_checkpoint(path, name) if path.suffix.lower()[1] == "x" else None
        stored = _from_grids(meshio_grids(path), name, space) if saved is None else _unpacked(saved)
        return layout.make(_coefficients(stored, layout))


def _cell_and_corners(grid: meshio.Mesh) -> tuple[Any, Array]:
    """With each cell's points in DOLFIN's order."""
    if len(grid.cells) != 1 or grid.cells[0].type not in _CELLS:
        raise MeshError("its cells are not all of one kind that DOLFIN has")
    name, order = _CELLS[grid.cells[0].type]
    return ufl.Cell(name), grid.cells[0].data[:, np.argsort(order)]


def _unpacked(saved: xdmf.Checkpoint) -> StoredField:
    cell, cells = _cell_and_corners(saved.grid)
    element = dolfin.FiniteElement(saved.family, cell, saved.degree)
    if not is_nodal(element):
        return StoredField(element, saved.grid.points[cells], saved.table)
    width = saved.table.shape[1] // coefficient_count(element)
    element = element if width == 1 else dolfin.VectorElement(element, dim=width)
    return StoredField(element, saved.grid.points[cells], saved.table)


def _from_grids(
    grids: list[meshio.Mesh], name: str | None, space: dolfin.FunctionSpace
) -> StoredField:
    grid = next(
        (g for g in grids[::-1] if name in _fields(g) or (_fields(g) and not name)), grids[0]
    )
    name, (cell, cells) = _chosen(grid, name), _cell_and_corners(grid)
    values = grid.cell_data[name][0] if name in grid.cell_data else grid.point_data[name]
    values = np.reshape(values, (len(values), -1))
    if space.ufl_element().value_size() == 2 and values.shape[1] == 3 and not values[:, 2].any():
        values = values[:, :2]  # ParaView's vectors have three components
    if name in grid.cell_data:
        return StoredField(lagrange(cell, 0, values.shape[1]), grid.points[cells], values)
    at_corners = values[cells].transpose(0, 2, 1).reshape(len(cells), -1)
    linear = StoredField(lagrange(cell, 1, values.shape[1]), grid.points[cells], at_corners)
    return _in_full(grid, name, values, space.ufl_element()) or linear


def _in_full(grid: meshio.Mesh, name: str, values: Array, wanted: Any) -> StoredField | None:
    """From the coefficients, if the file has them, and an element gives its `values` from them."""
    count = sum(
        bool(re.fullmatch(re.escape(name + COEFFICIENT) + r"\d+", k)) for k in grid.cell_data
    )
    if not count:
        return None
    table = np.column_stack([grid.cell_data[f"{name}{COEFFICIENT}{i}"][0] for i in range(count)])
    (cell, cells), block = _cell_and_corners(grid), grid.cells[0]
    if cell.is_simplex():
        cells = np.sort(cells)
    elif name + TURNED in grid.cell_data:
        back = block.data[:, MIRRORED[block.type]][:, np.argsort(_CELLS[block.type][1])]
        cells = np.where(np.ravel(grid.cell_data[name + TURNED][0])[:, None], back, cells)
    reference = nodes_of(lagrange(cell, 1, 1))[0]
    rows = np.arange(len(cells))
    for element in (
        wanted,
        *(lagrange(cell, k, values.shape[1]) for k in range(2, _HIGHEST_DEGREE)),
    ):
        if coefficient_count(element) == count and element.value_size() == values.shape[1]:
            stored = StoredField(element, grid.points[cells], table)
            if not is_nodal(element):
                return stored
            found = stored.at(rows.repeat(len(reference)), np.tile(reference, (len(rows), 1)))
            if np.abs(found - values[cells.ravel()]).max() <= _SAME * np.abs(table).max():
                return stored
    return None


def _fields(grid: meshio.Mesh) -> list[str]:
    names = [*grid.point_data, *grid.cell_data]
    return [name for name in names if name.rpartition(COEFFICIENT)[0] not in grid.point_data]


def _chosen(grid: meshio.Mesh, name: str | None) -> str:
    names = _fields(grid)
    name = name or (names[0] if len(names) == 1 else "design")
    if name not in names:
        raise MeshError(f"it has the fields {names}: choose one with name=")
    return name


def _coefficients(stored: StoredField, layout: Field) -> Array:
    space, element = layout.space, layout.space.ufl_element()
    mesh, numbers = space.mesh(), np.zeros(layout.size)
    ours, dofs = (
        whole_mesh(mesh, it) for it in (mesh.coordinates()[mesh.cells()], cell_dofs(space))
    )
    if np.ptp(stored.corners, axis=(0, 1))[ours.shape[2] :].any():
        raise MeshError("its mesh does not cover that of the space")
    theirs = np.pad(stored.corners, ((0, 0), (0, 0), (0, 3)))[..., : ours.shape[2]]
    if theirs.shape == ours.shape and stored.table.shape == dofs.shape:
        rows = KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
        gaps = np.abs(theirs[rows] - ours).max(axis=(1, 2))
        if kinds_in(element) == kinds_in(stored.element) and np.all(
            gaps <= _SAME * np.ptp(ours, axis=1).max(axis=1)
        ):
            numbers[dofs] = stored.table[rows]
            return numbers
    if stored.element.value_size() != element.value_size():
        counts = stored.element.value_size(), element.value_size()
        raise MeshError("its field has {} components, and the space {}".format(*counts))
    if not (is_nodal(element) and is_nodal(stored.element)):
        raise MeshError(
            "it is of another mesh, numbering or space, and the element has no values at points"
        )
    local, components = nodes_of(element)
    used, first = np.unique(dofs, return_index=True)
    cells, nodes = np.divmod(first, dofs.shape[1])
    points = np.einsum("pc,pcx->px", corner_shares(local, ours.shape[1])[nodes], ours[cells])
    inner = points + _INWARD * (ours[cells].mean(axis=1) - points)
    holders, depths = locate(theirs, inner, stored.dimension)
    if depths.min() < -_OUTSIDE:
        raise MeshError("its mesh does not cover that of the space")
    there = reference_points(theirs[holders], points, stored.dimension).clip(0, 1)
    if stored.element.cell().is_simplex():  # a point outside takes the value on the side
        there /= np.maximum(there.sum(axis=1, keepdims=True), 1)
    found = stored.at(holders, there)[np.arange(used.size), components[nodes]]
    is_bounded = stored.element.degree() <= 1  # but for round-off
    numbers[used] = found.clip(stored.table.min(), stored.table.max()) if is_bounded else found
    return numbers
