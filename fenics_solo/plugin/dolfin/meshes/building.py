"""Build a mesh that DOLFIN can order and the tape accepts."""

from __future__ import annotations

import dolfin
import dolfin_adjoint
import numpy as np

from ....fem.cells import CELL_TYPES
from ....types import Communicator
from .contents import Contents
from .reducing import MeshData, reduced


def orderable(contents: Contents) -> MeshData:
    data = reduced(contents)
    if data.cell_type == "hexahedron" and not _is_orderable(data):
        data = reduced(contents, on_lattice=True)
    if data.cell_type in ("quad", "hexahedron") and not _is_orderable(data):
        data = reduced(contents, split=True)
        pieces = "two triangles" if data.dimension == 2 else "six tetrahedra"
        contents.losses.append(f"DOLFIN cannot order its cells, so each becomes {pieces}")
    elif data.cell_type == "tetra" and any(
        b.dimension == 3 and b.kind != "tetra" for b in contents.blocks
    ):
        contents.losses.append("DOLFIN cannot use its kinds of cell, so all become tetrahedra")
    return data


def _is_orderable(data: MeshData) -> bool:
    try:
        build(data, dolfin.MPI.comm_self)
    except RuntimeError:
        return False
    return True


def build(data: MeshData, comm: Communicator) -> dolfin.Mesh:
    name, order = next(
        (k, order) for k, (kind, order) in CELL_TYPES.items() if kind == data.cell_type
    )
    mesh, editor = dolfin.Mesh(comm), dolfin.MeshEditor()
    editor.open(mesh, name, data.dimension, data.points.shape[1])
    held = slice(None if comm.rank == 0 else 0)  # rank 0 builds it, and then shares it out
    points, cells = data.points[held], data.cells.corners[held, order]
    editor.init_vertices_global(len(points), len(data.points))
    editor.init_cells_global(len(cells), len(data.cells.corners))
    for i, point in enumerate(points):
        editor.add_vertex(i, point)
    for i, cell in enumerate(cells):
        editor.add_cell(i, cell.astype(np.uintp))
    editor.close()
    if comm.size > 1:
        dolfin.MeshPartitioning.build_distributed_mesh(mesh)
    return dolfin_adjoint.Mesh(mesh)
