"""Read a written design back, onto its own mesh or another of the same domain."""

from __future__ import annotations

from pathlib import Path

import dolfin
import meshio
import numpy as np
from scipy.spatial import KDTree

from ...errors import MeshError
from ...types import Array, FilePath
from ..controls import Field
from .cells import tetrahedra, triangles
from .parsing import meshio_grids, reading
from .pictures import cell_dofs, has_corner_values, whole_mesh
from .writing import COEFFICIENT

_SAME = 1e-9  # of the mesh's size
_CANDIDATES = 24  # cells near a point, among which one holds it
_OUTSIDE = 1.0  # cells: a curved edge is drawn otherwise on another mesh, but not this much


def read_design(
    path: FilePath, space: dolfin.FunctionSpace, name: str | None = None
) -> dolfin.Function:
    """Read what `write_design` wrote.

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
        grids = meshio_grids(path)
        grid = next(
            (g for g in grids[::-1] if name in _fields(g) or (_fields(g) and not name)), grids[0]
        )
        name = _chosen(grid, name)
        on_cells, width = name in grid.cell_data, max(space.ufl_element().value_size(), 1)
        values = grid.cell_data[name][0] if on_cells else grid.point_data[name]
        values = np.reshape(values, (len(values), -1))
        if values.shape[1] != width and not (
            width == 2 and values.shape[1] == 3 and not values[:, 2].any()
        ):
            raise MeshError(f"its field has {values.shape[1]} components, and the space {width}")
        numbers = _copied(grid, name, values[:, :width], space)
        return layout.make(
            _interpolated(grid, values, on_cells, layout) if numbers is None else numbers
        )


def _fields(grid: meshio.Mesh) -> list[str]:
    return [name for name in (*grid.point_data, *grid.cell_data) if COEFFICIENT not in name]


def _chosen(grid: meshio.Mesh, name: str | None) -> str:
    names = _fields(grid)
    name = name or (names[0] if len(names) == 1 else "design")
    if name not in names:
        raise MeshError(f"it has the fields {names}: choose one with name=")
    return name


def _copied(
    grid: meshio.Mesh, name: str, values: Array, space: dolfin.FunctionSpace
) -> Array | None:
    """The coefficients, if the file is of this mesh and holds them."""
    mesh, cells = space.mesh(), grid.cells[0].data
    ours = whole_mesh(mesh, mesh.coordinates()[mesh.cells()])
    theirs = grid.points[cells][..., : ours.shape[2]]
    if ours.shape != theirs.shape:
        return None
    rows = KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
    gaps = np.linalg.norm(ours[:, :, None] - theirs[rows, None], axis=3)
    if gaps.min(axis=2).max() > _SAME * np.ptp(ours):
        return None
    dofs, on_cells = whole_mesh(mesh, cell_dofs(space)), name in grid.cell_data
    stored = [f"{name}{COEFFICIENT}{i}" for i in range(dofs.shape[1])]
    if on_cells and space.ufl_element().degree() == 0:
        table = values[rows]
    elif not on_cells and has_corner_values(space):
        table = values[np.take_along_axis(cells[rows], gaps.argmin(axis=2), axis=1)].transpose(
            0, 2, 1
        )
    elif set(stored) == {key for key in grid.cell_data if key.startswith(name + COEFFICIENT)}:
        table = np.column_stack([grid.cell_data[key][0] for key in stored])[rows]
    else:
        return None
    numbers = np.zeros(space.dim())
    numbers[dofs] = table.reshape(dofs.shape)
    return numbers


def _interpolated(grid: meshio.Mesh, values: Array, on_cells: bool, layout: Field) -> Array:
    if not layout.is_nodal:
        raise MeshError("it is of another mesh or space, and this one has no values at points")
    kind, cells = grid.cells[0].type, grid.cells[0].data
    owners = np.arange(len(cells))
    if kind == "hexahedron":
        cells, owners = tetrahedra(kind, cells)
    elif kind == "quad":
        cells, owners = triangles(cells).reshape(-1, 3), owners.repeat(2)
    points = np.pad(layout.points, ((0, 0), (0, grid.points.shape[1] - layout.points.shape[1])))
    corners = grid.points[cells]
    inverses, tree = np.linalg.pinv(corners[:, 1:] - corners[:, :1]), KDTree(corners.mean(axis=1))
    holder, shares = (
        np.zeros(len(points), dtype=int),
        np.full((len(points), cells.shape[1]), -np.inf),
    )
    for near in tree.query(points, range(1, 1 + min(_CANDIDATES, len(cells))))[1].T:
        along = np.einsum("pi,pij->pj", points - corners[near, 0], inverses[near])
        along = np.column_stack([1 - along.sum(axis=1), along])
        better = along.min(axis=1) > shares.min(axis=1)
        holder[better], shares[better] = near[better], along[better]
    if shares.min() < -_OUTSIDE or np.ptp(grid.points, axis=0)[layout.points.shape[1] :].any():
        raise MeshError("its mesh does not cover that of the space")
    shares = shares.clip(0) / shares.clip(0).sum(axis=1, keepdims=True)
    found = (
        values[owners[holder]]
        if on_cells
        else np.einsum("pc,pcv->pv", shares, values[cells[holder]])
    )
    found, numbers = found.clip(values.min(axis=0), values.max(axis=0)), np.zeros(layout.size)
    for column, dofs in enumerate(layout.components):
        numbers[dofs] = found[dofs, column]
    return numbers
