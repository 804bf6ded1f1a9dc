"""Build meshes that the tape accepts, with their tags."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import dolfin
import dolfin_adjoint
import numpy as np

from ...errors import MeshError
from ...ranks import is_root
from ...types import Array, Communicator, FilePath
from .cells import FACES
from .contents import Contents
from .marking import Marks, NamedMeasure, marked, marks_of
from .parsing import read_contents, reading
from .pictures import CELL_TYPES
from .reducing import Elements, MeshData, reduced


@dataclass(frozen=True)
class TaggedMesh:
    """`regions` marks cells and `boundaries` facets, 0 where untagged. `names` maps to tags.

    The measures take a tag or a name, and are right also where groups overlap.
    """

    mesh: dolfin.Mesh
    regions: dolfin.MeshFunction
    boundaries: dolfin.MeshFunction
    names: dict[str, int]
    _cell_marks: Marks = field(default_factory=dict, repr=False)
    _facet_marks: Marks = field(default_factory=dict, repr=False)

    @property
    def dx(self) -> dolfin.Measure:
        return self._measure("dx", self.regions, self._cell_marks)

    @property
    def ds(self) -> dolfin.Measure:
        return self._measure("ds", self.boundaries, self._facet_marks)

    @property
    def dS(self) -> dolfin.Measure:
        """On interior facets."""
        return self._measure("dS", self.boundaries, self._facet_marks)

    def region(self, group: str | int) -> tuple[dolfin.MeshFunction, int]:
        """Marks on all cells of one group, and their tag: a basis's `fixed` takes the pair."""
        return self._alone(self.regions, self._cell_marks, group)

    def boundary(self, group: str | int) -> tuple[dolfin.MeshFunction, int]:
        """Likewise for facets, as in `DirichletBC(V, value, *part.boundary("walls"))`."""
        return self._alone(self.boundaries, self._facet_marks, group)

    def _measure(self, kind: str, function: dolfin.MeshFunction, marks: Marks) -> dolfin.Measure:
        measure = NamedMeasure(kind, domain=self.mesh, subdomain_data=function)
        measure.marks = marks
        return measure

    def _alone(
        self, function: dolfin.MeshFunction, marks: Marks, group: str | int
    ) -> tuple[dolfin.MeshFunction, int]:
        if group not in marks:
            raise MeshError(f"{group!r} is none of the groups of that dimension: {list(marks)}.")
        alone = dolfin.MeshFunction("size_t", self.mesh, function.dim(), 0)
        alone.array()[:] = np.isin(function.array(), marks[group])
        return alone, 1


def read_mesh(
    path: FilePath,
    tags: str | None = None,
    comm: Communicator | None = None,
    *,
    facets: FilePath | None = None,
) -> TaggedMesh:
    """Read a mesh that the tape accepts, with its tags.

    Parameters
    ----------
    path
        A file of Gmsh (`.msh`), XDMF, DOLFIN's XML, VTK (`.vtu`, `.vtk`), Salome (`.med`) or
        Abaqus (`.inp`).
    tags
        The name of the cell data that holds the tags, if the file has several.
    comm
        The ranks that share the mesh. By default each rank gets a whole one of its own.
    facets
        A second file, which holds the facets' tags.

    Returns
    -------
    TaggedMesh
        The `mesh`, the tags `regions` and `boundaries`, their measures `dx`, `ds` and `dS`, and
        the `names` of the groups. A warning tells of anything that was lost.

    Examples
    --------
    >>> part = read_mesh("plate.msh")
    >>> left_length = assemble(Constant(1) * part.ds(part.names["left"]))
    """
    comm = dolfin.MPI.comm_self if comm is None else comm
    contents = read_contents(path := Path(path), tags, None if facets is None else Path(facets))
    with reading(path):
        data = _with_node_sets(_orderable(contents), contents)
    mesh, top = build(data, comm), data.dimension
    spare = max([0, *data.cells.groups, *data.facets.groups, *(tag for _, tag in contents.names)])
    (cell_tags, cell_marks), (facet_tags, facet_marks) = (
        marks_of(e, spare) for e in (data.cells, data.facets)
    )
    names = _names(contents, {top - 1: facet_marks, top: cell_marks}, spare)
    for loss in [*contents.losses, *_losses(data, contents, cell_marks, facet_marks)]:
        if is_root():
            warnings.warn(f"{path}: {loss}.", stacklevel=2)
    regions = marked(mesh, top, data.cells.corners, cell_tags)
    boundaries = marked(mesh, top - 1, data.facets.corners, facet_tags)
    return TaggedMesh(mesh, regions, boundaries, names, cell_marks, facet_marks)


def _orderable(contents: Contents) -> MeshData:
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


def _sides(data: MeshData) -> tuple[Array, Array]:
    """The cells' facets, each with its corners sorted, and the number of cells on each."""
    faces = np.array(FACES[data.cell_type])
    sides = np.sort(data.cells.corners[:, faces].reshape(-1, faces.shape[1]))
    return np.unique(sides, axis=0, return_counts=True)


def _with_node_sets(data: MeshData, contents: Contents) -> MeshData:
    """A set of points names the outer facets that have all their corners in it."""
    known = {
        name for (dimension, _), name in contents.names.items() if dimension >= data.dimension - 1
    }
    if not (sets := {n: s for n, s in contents.node_sets.items() if n not in known}):
        return data
    sides, counts = _sides(data)
    both = np.vstack([np.sort(data.facets.corners), sides[counts == 1]])
    corners, rows = np.unique(both, axis=0, return_inverse=True)
    rows, listed = rows.ravel(), len(data.facets.corners)
    groups = {group: rows[members] for group, members in data.facets.groups.items()}
    last = max([0, *groups, *data.cells.groups, *(tag for _, tag in contents.names)])
    for number, (name, points) in enumerate(sets.items(), last + 1):
        inside = np.isin(both[listed:], data.numbers[points]).all(axis=1)
        contents.names[data.dimension - 1, number] = name
        if inside.any():
            groups[number] = rows[listed:][inside]
    return replace(data, facets=Elements(corners, groups))


def _names(contents: Contents, marks: dict[int, Marks], spare: int) -> dict[str, int]:
    """Each name's tag, which is also entered in `marks`. A name may have had several."""
    names = {name: tag for (_, tag), name in contents.names.items()}
    spare = max(
        [spare, *(mark for table in marks.values() for found in table.values() for mark in found)]
    )
    for name in names:
        owned = [
            (d, tag)
            for (d, tag), n in contents.names.items()
            if n == name and tag in marks.get(d, ())
        ]
        for dimension, tag in owned:
            marks[dimension][name] = (*marks[dimension].get(name, ()), *marks[dimension][tag])
        names[name] = owned[0][1] if owned else names[name]
        if len({tag for _, tag in owned}) > 1:
            names[name] = spare = spare + 1
            for dimension, _ in owned:
                marks[dimension][spare] = marks[dimension][name]
    return names


def _losses(data: MeshData, contents: Contents, cells: Marks, facets: Marks) -> Iterator[str]:
    top, named = data.dimension, {**cells, **facets}
    if empty := sorted({name for name in contents.names.values() if name not in named}):
        yield f"the groups {empty} hold no cell or facet, and so measure nothing"
    if data.facets.groups:
        sides, tagged = (
            _sides(data)[0],
            np.unique(np.concatenate(list(data.facets.groups.values()))),
        )
        astray = len(
            np.unique(np.vstack([sides, np.sort(data.facets.corners[tagged])]), axis=0)
        ) - len(sides)
        if astray:
            yield f"{astray} tagged elements are no facet of any cell, and are left out"
    shared = [
        contents.names.get((dimension, group)) or group
        for dimension, table in ((top, cells), (top - 1, facets))
        for group, found in table.items()
        if isinstance(group, int) and found != (group,)
    ]
    if shared:
        yield (
            f"the groups {shared} overlap others or share a name. dx, ds and dS measure them "
            "rightly, but `regions` and `boundaries` cannot mark them: use region() and boundary()"
        )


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
