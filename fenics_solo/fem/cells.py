"""The kinds of cell, and how to turn, cut and number them."""

from __future__ import annotations

from collections import defaultdict, deque

import numpy as np

from ..types import Array

# DOLFIN numbers the corners of a box axis by axis; VTK goes round each face.
CELL_TYPES = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
# By meshio's names, each of which may end in a number of nodes.
DIMENSIONS = {
    "vertex": 0, "line": 1, "triangle": 2, "quad": 2,
    "tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3,
}  # fmt: skip
CORNERS = dict(zip(DIMENSIONS, (1, 2, 3, 4, 4, 5, 6, 8), strict=True))
# In the order of their middle nodes, which follow the corners.
EDGES = {
    "line": [(0, 1)], "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
    "pyramid": [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 4), (2, 4), (3, 4)],
    "wedge": [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)],
    "hexahedron": [
        (0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4),
        (0, 4), (1, 5), (2, 6), (3, 7),
    ],
}  # fmt: skip
_COLLAPSED = {
    "triangle": [0, 1, 2, 2], "tetra": [0, 1, 2, 2, 3, 3, 3, 3],
    "pyramid": [0, 1, 2, 3, 4, 4, 4, 4], "wedge": [0, 1, 2, 2, 3, 4, 5, 5],
}  # fmt: skip
MIRRORED = {
    "triangle": [0, 2, 1], "quad": [0, 3, 2, 1], "tetra": [0, 2, 1, 3],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}  # fmt: skip
_AXES = {"triangle": [1, 2], "quad": [1, 3], "tetra": [1, 2, 3], "hexahedron": [1, 3, 4]}
# Each goes round its face, and anticlockwise as seen from outside.
FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7),
    ],
}  # fmt: skip
_CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_NEXT_TO = [np.flatnonzero(np.abs(_CUBE - corner).sum(axis=1) == 1).tolist() for corner in _CUBE]


def straight(cell_type: str) -> str:
    """`triangle6` is a triangle."""
    return cell_type.rstrip("0123456789")


def as_boxes(kind: str, cells: Array) -> Array:
    """Write any cell as a quadrilateral or a hexahedron, some of whose corners are one."""
    if kind not in _COLLAPSED:
        return cells
    corners, box = _COLLAPSED[kind], "quad" if kind == "triangle" else "hexahedron"
    middles = {frozenset(edge): CORNERS[kind] + k for k, edge in enumerate(EDGES[kind])}
    ends = (frozenset((corners[a], corners[b])) for a, b in EDGES[box])
    between = [middles.get(edge, min(edge)) for edge in ends] * (cells.shape[1] > CORNERS[kind])
    return cells[:, corners + between]


def simplices(kind: str, cells: Array) -> tuple[Array, Array]:
    """Cut cells into triangles or tetrahedra between their corners, and give the cell of each."""
    if DIMENSIONS[kind] == 3:
        return tetrahedra(kind, cells[:, : CORNERS[kind]])
    pieces = triangles(cells[:, : CORNERS[kind]])
    proper = np.diff(np.sort(pieces), axis=2).all(axis=2)
    return pieces[proper], np.nonzero(proper)[0]


def oriented(points: Array, cell_type: str, cells: Array) -> Array:
    """With positive volumes, as VTK expects."""
    if len(_AXES.get(cell_type, ())) != points.shape[1]:
        return cells
    inverted = np.linalg.det(points[cells[:, _AXES[cell_type]]] - points[cells[:, :1]]) < 0
    return np.where(inverted[:, None], cells[:, MIRRORED[cell_type]], cells)


def triangles(faces: Array) -> Array:
    """For each face, its one or two. A cut starts at the lowest corner, so neighbours agree."""
    if faces.shape[1] == 3:
        return faces[:, None]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def tetrahedra(kind: str, cells: Array) -> tuple[Array, Array]:
    """Cones from each cell's lowest corner (Dompierre et al. 1999), and the cell of each."""
    bases = np.hstack([triangles(cells[:, face]) for face in FACES[kind]])
    apexes = np.broadcast_to(cells.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
    cones = np.concatenate([apexes, bases], axis=2)
    solid = np.diff(np.sort(cones), axis=2).all(axis=2)
    return cones[solid], np.nonzero(solid)[0]


def lattice_places(cells: Array, count: int) -> Array | None:
    """Whole coordinates for `count` points, in which each hexahedron is a unit cube, if any."""
    places, placed = np.zeros((count, 3), dtype=int), np.zeros(count, dtype=bool)
    sharing, waiting = defaultdict(list), set(range(len(cells)))
    for number, cell in enumerate(cells.tolist()):
        for face in FACES["hexahedron"]:
            sharing[frozenset(cell[i] for i in face)].append((number, face))
    while waiting:
        queue = deque([waiting.pop()])
        places[cells[queue[0]]], placed[cells[queue[0]]] = _CUBE, True
        while queue:
            cell = cells[queue.popleft()]
            for side in FACES["hexahedron"]:
                shared = cell[list(side)]
                for other, face in sharing[frozenset(shared.tolist())]:
                    if other in waiting:
                        outward = (2 * places[shared].sum(axis=0) - places[cell].sum(axis=0)) // 4
                        far = cells[other, [j for i in face for j in _NEXT_TO[i] if j not in face]]
                        wanted = places[cells[other, list(face)]] + outward
                        if np.any(places[far][placed[far]] != wanted[placed[far]]):
                            return None
                        places[far], placed[far] = wanted, True
                        waiting.remove(other)
                        queue.append(other)
    return places
