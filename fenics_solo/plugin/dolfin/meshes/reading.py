"""Read a mesh with its tags, and tell of whatever is lost."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import dolfin
import numpy as np

from ....fem.cells import FACES
from ....ranks import is_root
from ....types import Array, Communicator, FilePath
from .building import build, orderable
from .contents import Contents
from .marking import Marks, marked, marks_of
from .parsing import read_contents, reading
from .reducing import Elements, MeshData
from .tagged import TaggedMesh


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

    Raises
    ------
    MeshError
        If the file is missing or damaged, or holds no cells that DOLFIN has.

    Examples
    --------
    >>> part = read_mesh("plate.msh")
    >>> left_length = assemble(Constant(1) * part.ds(part.names["left"]))
    """
    comm = dolfin.MPI.comm_self if comm is None else comm
    contents = read_contents(path := Path(path), tags, None if facets is None else Path(facets))
    with reading(path):
        data = _with_node_sets(orderable(contents), contents)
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
