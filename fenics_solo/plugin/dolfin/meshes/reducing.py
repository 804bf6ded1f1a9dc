"""Reduce a file's contents to one kind of cell, its facets, and their groups."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ....errors import MeshError
from ....fem.cells import CORNERS, lattice_places, tetrahedra, triangles
from ....types import Array
from .contents import Block, Contents

_FACETS = {
    "line": "vertex",
    "triangle": "line",
    "quad": "line",
    "tetra": "triangle",
    "hexahedron": "quad",
}
_AXIS_BY_AXIS = [0, 1, 3, 2, 4, 5, 7, 6]


@dataclass(frozen=True)
class Elements:
    """`groups` holds the rows of `corners` that each group has."""

    corners: Array
    groups: dict[int, Array]


@dataclass(frozen=True)
class MeshData:
    """`numbers` gives each of the file's points its own, or -1."""

    points: Array
    numbers: Array
    dimension: int
    cell_type: str
    cells: Elements
    facets: Elements


def reduced(contents: Contents, split: bool = False, on_lattice: bool = False) -> MeshData:
    """With `split`, the cells are simplices. `on_lattice` numbers hexahedra by how they join."""
    if not (dimension := contents.dimension):
        raise MeshError("it holds no cells")
    kinds = {b.kind for b in contents.blocks if b.dimension == dimension and len(b.corners)}
    if split or len(kinds) > 1 or not kinds <= _FACETS.keys():
        kinds = {"triangle" if dimension == 2 else "tetra"}
    (kind,) = kinds
    cells = _collected(contents.blocks, kind, dimension, dimension)
    facets = _collected(contents.blocks, _FACETS[kind], dimension - 1, dimension)
    points, used = contents.points, np.unique(cells.corners)
    if used[0] < 0 or used[-1] >= len(points) or not np.isfinite(points).all():
        raise MeshError("its cells refer to points that are missing or not finite")
    if kind in ("quad", "hexahedron"):  # DOLFIN needs their numbers to rise along each axis
        places = lattice_places(cells.corners, len(points)) if on_lattice else None
        keys = (points / np.ptp(points)).round(9) if places is None else places
        used = used[np.lexsort(keys[used].T)]
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(used.size)
    corners, points = numbers[cells.corners], points[used]
    if on_lattice and places is not None:
        corners = np.sort(corners)[:, _AXIS_BY_AXIS]
    while points.shape[1] > dimension and np.ptp(points[:, -1]) <= 1e-12 * np.ptp(points):
        points = points[:, :-1]
    return MeshData(
        np.ascontiguousarray(points), numbers, dimension, kind,
        replace(cells, corners=corners), replace(facets, corners=numbers[facets.corners]),
    )  # fmt: skip


def _collected(blocks: list[Block], kind: str, dimension: int, top: int) -> Elements:
    """An element that is listed several times, as in format 2 for each group, is kept once."""
    tables, groups, start = [np.empty((0, CORNERS[kind]), dtype=np.int64)], defaultdict(list), 0
    for block in (block for block in blocks if block.dimension == dimension):
        if block.kind == kind:
            tables.append(block.corners)
        elif kind == "tetra":
            tables.append(tetrahedra(block.kind, block.corners)[0])
        elif kind == "triangle" and top == 2:
            tables.append(np.vstack([block.corners[:, [0, 1, 2]], block.corners[:, [0, 2, 3]]]))
        elif kind == "triangle":
            tables.append(triangles(block.corners).reshape(-1, 3))
        else:  # it can be no facet, and will be reported as astray
            tables.append(block.corners[:, [0] * CORNERS[kind]])
        for group in block.groups:
            groups[group].append(start + np.arange(len(tables[-1])))
        start += len(tables[-1])
    corners = np.vstack(tables)
    _, first, same = np.unique(np.sort(corners), axis=0, return_index=True, return_inverse=True)
    rows = first.argsort().argsort()[same.ravel()]
    return Elements(
        corners[np.sort(first)], {g: np.unique(rows[np.concatenate(m)]) for g, m in groups.items()}
    )
