"""Build meshes that the tape accepts, with their tags, from Gmsh, XDMF and VTU files."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import dolfin
import dolfin_adjoint
import numpy as np

from ...errors import MeshError
from ...types import Array, Communicator, FilePath
from .parsing import MeshData, load_mesh_data
from .pictures import CELL_TYPES


@dataclass(frozen=True)
class TaggedMesh:
    """`regions` marks cells and `boundaries` facets, 0 where untagged. `names` maps to tags."""

    mesh: dolfin.Mesh
    regions: dolfin.MeshFunction
    boundaries: dolfin.MeshFunction
    names: dict[str, int]

    @property
    def dx(self) -> dolfin.Measure:
        return dolfin.Measure("dx", domain=self.mesh, subdomain_data=self.regions)

    @property
    def ds(self) -> dolfin.Measure:
        return dolfin.Measure("ds", domain=self.mesh, subdomain_data=self.boundaries)


def read_mesh(
    path: FilePath, tags: str | None = None, comm: Communicator | None = None
) -> TaggedMesh:
    """Read a mesh that the tape accepts, with its tags.

    Parameters
    ----------
    path
        A Gmsh (`.msh`), XDMF or VTU file.
    tags
        The name of the cell data that holds the tags, if the file has several.
    comm
        The ranks that share the mesh. By default each rank gets a whole one of its own.

    Returns
    -------
    TaggedMesh
        The `mesh`, the tags `regions` and `boundaries`, their measures `dx` and `ds`, and the
        `names` of Gmsh's physical groups.

    Examples
    --------
    >>> part = read_mesh("plate.msh")
    >>> left_length = assemble(Constant(1) * part.ds(part.names["left"]))
    """
    comm = dolfin.MPI.comm_self if comm is None else comm
    data = load_mesh_data(path, tags)
    if data.cell_type in ("quad", "hexahedron") and not _is_orderable(data):
        if data.cell_type == "hexahedron":
            raise MeshError(f"DOLFIN cannot order the hexahedra of {path}. Use tetrahedra.")
        warnings.warn(
            f"DOLFIN cannot order the quadrilaterals of {path}: each becomes two triangles.",
            stacklevel=2,
        )
        data = load_mesh_data(path, tags, split_quads=True)
    mesh = _build(data, comm)
    dimension = mesh.topology().dim()
    return TaggedMesh(
        mesh,
        _marks(mesh, dimension, data.cells, data.cell_tags),
        _marks(mesh, dimension - 1, data.facets, data.facet_tags),
        data.names,
    )


def _is_orderable(data: MeshData) -> bool:
    try:
        _build(data, dolfin.MPI.comm_self)
    except RuntimeError:
        return False
    return True


def _build(data: MeshData, comm: Communicator) -> dolfin.Mesh:
    name, order = next(
        (k, order) for k, (kind, order) in CELL_TYPES.items() if kind == data.cell_type
    )
    mesh, editor = dolfin.Mesh(comm), dolfin.MeshEditor()
    editor.open(mesh, name, data.dimension, data.points.shape[1])
    held = slice(None if comm.rank == 0 else 0)  # rank 0 builds it, and then shares it out
    points, cells = data.points[held], data.cells[held, order]
    editor.init_vertices_global(len(points), len(data.points))
    editor.init_cells_global(len(cells), len(data.cells))
    for i, point in enumerate(points):
        editor.add_vertex(i, point)
    for i, cell in enumerate(cells):
        editor.add_cell(i, cell.astype(np.uintp))
    editor.close()
    if comm.size > 1:
        dolfin.MeshPartitioning.build_distributed_mesh(mesh)
    return dolfin_adjoint.Mesh(mesh)


def _marks(mesh: dolfin.Mesh, dimension: int, entities: Array, tags: Array) -> dolfin.MeshFunction:
    """Match by vertex numbers, as DOLFIN renumbers cells and creates facets itself."""
    marks = dolfin.MeshFunction("size_t", mesh, dimension, 0)
    if not tags.any():
        return marks
    vertices = np.asarray(mesh.topology().global_indices(0))
    if dimension == 0:
        ours = vertices[:, None]
    else:
        mesh.init(dimension, 0)
        ours = vertices[mesh.topology()(dimension, 0)()].reshape(-1, entities.shape[1])
    _, which = np.unique(np.sort(np.vstack([entities, ours]), axis=1), axis=0, return_inverse=True)
    which = which.ravel()
    lookup = np.zeros(which.max() + 1, dtype=np.uintp)
    lookup[which[: len(entities)][tags > 0]] = tags[tags > 0]
    marks.array()[:] = lookup[which[len(entities) :]]
    return marks
