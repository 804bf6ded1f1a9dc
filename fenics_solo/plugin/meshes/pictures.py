"""Sample a Function into plain arrays, for plots and files."""

from __future__ import annotations

import dolfin
import numpy as np
from pyadjoint import stop_annotating

from ...report.plots import Picture, picture_of
from ...types import Array

# DOLFIN numbers the corners of a box axis by axis; VTK goes round each face.
CELL_TYPES = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def sample(function: dolfin.Function) -> Picture:
    """A function's values on the cells (degree 0) or vertices of its whole mesh."""
    space = function.function_space()
    mesh = space.mesh()
    cell_type, order = CELL_TYPES[mesh.ufl_cell().cellname()]
    on_cells = space.ufl_element().degree() == 0
    with stop_annotating():
        if on_cells:
            dofs = [space.dofmap().cell_dofs(cell) for cell in range(mesh.num_cells())]
            values: Array = function.vector().get_local(np.ravel(dofs)).reshape(len(dofs), -1)
        else:
            values = function.compute_vertex_values(mesh).reshape(-1, mesh.num_vertices()).T
    points, cells, data = zip(
        *mesh.mpi_comm().allgather((mesh.coordinates(), mesh.cells()[:, order], values)),
        strict=True,
    )
    offsets = np.cumsum([0, *map(len, points)])
    joined = np.vstack([part + offset for part, offset in zip(cells, offsets, strict=False)])
    return Picture(np.vstack(points), cell_type, joined.astype(np.int64), np.vstack(data), on_cells)


picture_of.register(dolfin.Function, sample)
