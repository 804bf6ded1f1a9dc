"""Turn the tags, sets and families of meshio's meshes into groups."""

from __future__ import annotations

import itertools

import meshio
import numpy as np

from ....errors import MeshError
from ....fem.cells import CORNERS, straight
from ....types import Array
from .contents import Block, Contents

_NOT_TAGS = (
    "gmsh:geometrical",
    "gmsh:bounding_entities",
    "vtkGhostType",
    "vtkOriginalCellIds",
    "med:num",
)
_UNSET = 2**32 - 1  # and above: what DOLFIN leaves in entries that were never marked


def from_meshio(mesh: meshio.Mesh, name: str | None) -> Contents:
    for block in mesh.cells:
        if straight(block.type) not in CORNERS:
            raise MeshError(f"DOLFIN cannot use cells of the type {block.type}. Use tetrahedra")
    contents = Contents(np.asarray(mesh.points, dtype=float), [], node_sets=_node_sets(mesh))
    sets = {} if name else _sets(mesh)
    if sets:
        labels = [np.zeros((len(block), len(sets)), dtype=int) for block in mesh.cells]
        for number, (label, members) in enumerate(sets.items(), 1):
            for block, table, chosen in zip(mesh.cells, labels, members, strict=False):
                if chosen is not None and len(chosen):
                    table[chosen, number - 1], contents.names[block.dim, number] = number, label
    else:
        labels = [tags[:, None] for tags in positive(_tags(mesh, name), contents.losses)]
        numbered = ((label, np.ravel(d)) for label, d in mesh.field_data.items() if np.size(d) == 2)
        contents.names = {(int(d[1]), int(d[0])): label for label, d in numbered}
    for block, table in zip(mesh.cells, labels, strict=True):
        contents.blocks += in_runs(straight(block.type), block.data, table)
    return contents


def in_runs(kind: str, corners: Array, labels: Array) -> list[Block]:
    """Blocks of the elements in their order, each with one row of `labels`. 0 is no group."""
    starts = np.flatnonzero(np.diff(labels, axis=0, prepend=labels[:1] - 1).any(axis=1))
    return [
        Block(
            kind,
            corners[a:b, : CORNERS[kind]].astype(np.int64),
            tuple(filter(None, labels[a].tolist())),
        )
        for a, b in itertools.pairwise([*starts, len(corners)])
    ]


def positive(tags: list[Array], losses: list[str]) -> list[Array]:
    """DOLFIN's tags cannot be negative. Where none is 0, -1 is taken to mean none."""
    tags = [np.where(a >= _UNSET, 0, a).astype(np.int64) for a in tags]
    present = set(np.concatenate([np.empty(0, int), *map(np.unique, tags)]).tolist())
    new = {-1: 0} if min(present, default=0) == -1 and 0 not in present else {}
    for tag in sorted((t for t in present - new.keys() if t < 0), reverse=True):
        new[tag] = -tag if -tag not in present else max(present) + 1
        present.add(new[tag])
    if changes := [f"{old} is {tag}" for old, tag in new.items() if tag]:
        losses.append(f"DOLFIN has no negative tags, so {', '.join(changes)}")
    for table in tags:
        for old, tag in new.items():
            table[table == old] = tag
    return tags


def _sets(mesh: meshio.Mesh) -> dict[str, list[Array]]:
    """The groups that Salome's families make up, or else any sets."""
    if (families := _families(getattr(mesh, "cell_tags", {}))) and "cell_tags" in mesh.cell_data:
        return {
            name: [np.flatnonzero(np.isin(tags, members)) for tags in mesh.cell_data["cell_tags"]]
            for name, members in families.items()
        }
    return {name: sets for name, sets in mesh.cell_sets.items() if not name.startswith("gmsh:")}


def _node_sets(mesh: meshio.Mesh) -> dict[str, Array]:
    tags = mesh.point_data.get("point_tags", np.empty(0))
    families = _families(getattr(mesh, "point_tags", {}))
    return {
        n: np.flatnonzero(np.isin(tags, members)) for n, members in families.items()
    } | mesh.point_sets


def _families(groups_of: dict[int, list[str]]) -> dict[str, list[int]]:
    names = dict.fromkeys(name for groups in groups_of.values() for name in groups)
    return {name: [f for f, groups in groups_of.items() if name in groups] for name in names}


def _tags(mesh: meshio.Mesh, name: str | None) -> list[Array]:
    """One array of tags for each block of cells."""

    def whole(arrays: list[Array]) -> bool:
        return all(a.size == len(a) and np.all(a == np.round(a)) for a in map(np.asarray, arrays))

    usable = [key for key, arrays in mesh.cell_data.items() if whole(arrays)]
    if name is None:
        likely = [key for key in usable if key not in _NOT_TAGS]
        if "gmsh:physical" in likely or len(likely) == 1:
            name = "gmsh:physical" if "gmsh:physical" in likely else likely[0]
        elif likely:
            raise MeshError(f"any of {likely} could be its tags: choose one with tags=")
        else:
            return [np.zeros(len(block), dtype=np.int64) for block in mesh.cells]
    if name not in usable:
        raise MeshError(f"it has no whole-numbered cell data {name!r}, only {usable}")
    return [np.ravel(a) for a in mesh.cell_data[name]]
