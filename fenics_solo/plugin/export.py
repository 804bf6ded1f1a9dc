"""Write designs for ParaView."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import dolfin
import meshio
import numpy as np
from pyadjoint import stop_annotating

from ..errors import MeshError
from ..evaluation.mpi import is_root
from ..report.plots import Picture
from ..search.types import Array
from . import xdmf

# DOLFIN numbers the corners of a box axis by axis; VTK goes round each face.
CELL_TYPES = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_design(design: Any, path: str | os.PathLike[str], name: str = "design") -> None:
    """Write a Function as `.vtu` or `.xdmf`. Under `mpirun`, call it on every rank."""
    path = Path(path)
    if path.suffix not in (".vtu", ".xdmf"):
        raise MeshError(f"Cannot write {path.name}: the name must end in .vtu or .xdmf.")
    if not isinstance(design, dolfin.Function):
        raise MeshError(f"Only a Function can be written as a field, not {design!r}.")
    picture = sample(design)
    if not is_root():
        return
    values = picture.values
    if values.shape[1] == 2:  # ParaView's vectors have three components
        values = np.pad(values, ((0, 0), (0, 1)))
    data: Any = values[:, 0] if values.shape[1] == 1 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    mesh = meshio.Mesh(
        np.pad(picture.points, ((0, 0), (0, 3 - picture.points.shape[1]))),
        [(picture.cell_type, picture.cells)],
        point_data={} if picture.on_cells else {name: data},
        cell_data={name: [data]} if picture.on_cells else {},
    )
    (xdmf if path.suffix == ".xdmf" else meshio.vtu).write(str(path), mesh)


def sample(function: Any) -> Picture:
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
