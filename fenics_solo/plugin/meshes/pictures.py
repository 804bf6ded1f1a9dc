"""Sample a Function into plain arrays, for plots and files."""

from __future__ import annotations

import dolfin
import numpy as np
from pyadjoint import stop_annotating

from ...report.plots import Picture, picture_of
from ...types import Array
from ..controls import gather, leaves

# DOLFIN numbers the corners of a box axis by axis; VTK goes round each face.
CELL_TYPES = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
MIRRORED = {
    "triangle": [0, 2, 1], "quad": [0, 3, 2, 1], "tetra": [0, 2, 1, 3],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}  # fmt: skip
_AXES = {"triangle": [1, 2], "quad": [1, 3], "tetra": [1, 2, 3], "hexahedron": [1, 3, 4]}
_CONTINUOUS = {"Lagrange", "Q", "Real"}


def entity_corners(mesh: dolfin.Mesh, dimension: int) -> Array:
    if dimension == 0:
        return np.arange(mesh.num_vertices())[:, None]
    mesh.init(dimension, 0)
    return np.array(mesh.topology()(dimension, 0)(), dtype=np.int64).reshape(
        mesh.num_entities(dimension), -1
    )


def sample(function: dolfin.Function) -> Picture:
    """A function's values on the cells (degree 0) or vertices of its whole mesh.

    A field with jumps gets its own points for each cell.
    """
    space = function.function_space()
    mesh, element = space.mesh(), space.ufl_element()
    cell_type, order = CELL_TYPES[mesh.ufl_cell().cellname()]
    on_cells = element.degree() == 0
    jumps = not on_cells and not {p.ufl_element().family() for p in leaves(space)} <= _CONTINUOUS
    with stop_annotating():
        if on_cells:
            values = cell_coefficients(function)
        else:
            values = _corner_values(function, jumps)[:, order]
    numbers = np.asarray(mesh.topology().global_indices(0))[mesh.cells()[:, order]]
    numbers, places, values = (
        whole_mesh(mesh, table)
        for table in (numbers, mesh.coordinates()[mesh.cells()[:, order]], values)
    )
    numbers = np.arange(numbers.size).reshape(numbers.shape) if jumps else numbers.astype(np.int64)
    first = np.unique(numbers, return_index=True)[1]
    points = places.reshape(numbers.size, -1)[first]
    values = values if on_cells else values.reshape(numbers.size, -1)[first]
    return Picture(points, cell_type, oriented(points, cell_type, numbers), values, on_cells)


def oriented(points: Array, cell_type: str, cells: Array) -> Array:
    """With positive volumes, as VTK expects."""
    if len(_AXES.get(cell_type, ())) != points.shape[1]:
        return cells
    inverted = np.linalg.det(points[cells[:, _AXES[cell_type]]] - points[cells[:, :1]]) < 0
    return np.where(inverted[:, None], cells[:, MIRRORED[cell_type]], cells)


def whole_mesh(mesh: dolfin.Mesh, table: Array) -> Array:
    """From a row for each of this rank's cells, one for each cell of the mesh, in global order."""
    if mesh.mpi_comm().size == 1:
        return table
    numbers = np.asarray(mesh.topology().global_indices(mesh.topology().dim()))
    everyones, tables = zip(*mesh.mpi_comm().allgather((numbers, table)), strict=True)
    return np.concatenate(tables)[np.unique(np.concatenate(everyones), return_index=True)[1]]


def cell_dofs(space: dolfin.FunctionSpace) -> Array:
    """The global numbers of each cell's coefficients."""
    dofmap = space.dofmap()
    local = np.array(
        [dofmap.cell_dofs(cell) for cell in range(space.mesh().num_cells())], dtype=int
    )
    return dofmap.tabulate_local_to_global_dofs()[local].astype(np.int64)


def cell_coefficients(function: dolfin.Function) -> Array:
    return gather(function.vector())[cell_dofs(function.function_space())]


def has_corner_values(space: dolfin.FunctionSpace) -> bool:
    """Whether the coefficients are just the values at each cell's corners."""
    kinds = {(p.ufl_element().family(), p.ufl_element().degree()) for p in leaves(space)}
    return kinds <= {(family, 1) for family in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")}


def _corner_values(function: dolfin.Function, jumps: bool) -> Array:
    space = function.function_space()
    mesh = space.mesh()
    if has_corner_values(space):
        table = cell_coefficients(function)
        return table.reshape(len(table), -1, mesh.cells().shape[1]).transpose(0, 2, 1)
    if not jumps:
        return function.compute_vertex_values(mesh).reshape(-1, mesh.num_vertices()).T[mesh.cells()]
    values = np.zeros((*mesh.cells().shape, space.ufl_element().value_size()))
    for number, corners in enumerate(mesh.coordinates()[mesh.cells()]):
        for value, corner in zip(values[number], corners, strict=True):
            function.eval_cell(value, corner, dolfin.Cell(mesh, number))
    return values


picture_of.register(dolfin.Function, sample)
