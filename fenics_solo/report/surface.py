"""The closed surface of a design's solid, by marching tetrahedra (Doi and Koide 1991).

scikit-image contours only regular grids, and VTK, which could do this, takes 590 MB.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..errors import MeshError
from ..fem.cells import FACES, oriented, simplices, tetrahedra
from ..types import Array
from .picture import Picture

_CLEAR = 0.01  # of an edge: the surface keeps this far from its ends, so that no two points merge

# For a simplex whose first corners are the solid ones: triangles, by the edges that they cut.
_CUTS = {
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
    (3, 1): [[(0, 0), (0, 1), (0, 2)]],
    (3, 2): [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    (3, 3): [[(0, 0), (1, 1), (2, 2)]],
}


def solid_surface(picture: Picture, level: float, thickness: float | None) -> tuple[Array, Array]:
    """Points and outward triangles around where the field is above `level`."""
    points, cells, heights = _as_tetrahedra(picture, level, thickness)
    if not (heights > 0).any():
        raise MeshError(f"The design has no solid: it is nowhere above {level:g}.")
    if picture.on_cells:
        solid = cells[heights > 0]
        if _is_manifold(outer := skin(solid)):
            used, faces = np.unique(outer, return_inverse=True)
            return points[used], faces.reshape(-1, 3)
        near = np.isin(cells, solid).any(axis=1)
        points, cells, heights = _subdivided(points, cells[near], heights[near] > 0)
    return contour(points, cells, heights, skin(cells))[:2]


def contour(
    points: Array, cells: Array, heights: Array, outer: Array
) -> tuple[Array, Array, Array]:
    """Close the zero contour of tetrahedra by their `outer` faces. Also return each point's
    edge."""
    ends = np.vstack([*_cut(cells, heights), *_cut(outer, heights)]).reshape(-1, 2)
    keys, faces = np.unique(ends.astype(np.int64) @ [len(points), 1], return_inverse=True)
    edges = np.column_stack(np.divmod(keys, len(points)))
    solid, void = heights[edges].T
    along = np.clip(solid / np.where(void > 0, 1, solid - void), _CLEAR, 1 - _CLEAR)[:, None]
    places = points[edges[:, 0]] + along * np.diff(points[edges], axis=1)[:, 0]
    return places, faces.reshape(-1, 3), edges


def thickened(
    points: Array, triangles: Array, thicknesses: Array | float
) -> tuple[Array, Array, Array]:
    """Turn a sheet in space into wedges about it. Also return the source of each new point.

    The triangles may face either way, so a point's normal is the chief axis of theirs.
    """
    corners, count = points[triangles], len(points)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    moments, sums = np.zeros((count, 3, 3)), np.zeros((count, 2))
    np.add.at(moments, triangles, (normals[:, :, None] * normals[:, None])[:, None])
    axes = np.linalg.eigh(moments)[1][..., -1]
    cosines = np.einsum("tcx,tx->tc", axes[triangles], normals)
    depths = np.broadcast_to(np.reshape(thicknesses, (-1, 1)), cosines.shape)
    np.add.at(sums, triangles, np.stack([depths, np.abs(cosines)], axis=2))
    offsets = axes * (sums[:, :1] / sums[:, 1:].clip(1e-9)) / 2  # thicker at a fold
    wedges = np.hstack([triangles + count * (cosines < 0), triangles + count * (cosines >= 0)])
    return np.vstack([points - offsets, points + offsets]), wedges, np.tile(np.arange(count), 2)


def _as_tetrahedra(picture: Picture, level: float, thickness: float | None) -> tuple[Array, ...]:
    points, cells, kind, heights = (
        picture.points,
        picture.cells,
        picture.cell_type,
        picture.values[:, 0] - level,
    )
    sheet = kind in ("triangle", "quad")
    if picture.values.shape[1] > 1 or not (sheet or kind in ("tetra", "hexahedron")):
        raise MeshError("Only a scalar field on a sheet or a solid has a surface to write.")
    if not picture.on_cells and len(points) == cells.size:  # join the cells of a field with jumps
        points, same = np.unique(points, axis=0, return_inverse=True)
        same = same.ravel()
        cells, heights = same[cells], np.bincount(same, heights) / np.bincount(same)
    depth = thickness or usual_thickness(points[cells].reshape(-1, points.shape[1]))
    if sheet and points.shape[1] == 3:
        pieces, owners = simplices(kind, cells)
        (points, cells, sources), kind = thickened(points, pieces, depth), "wedge"
        heights = heights[owners if picture.on_cells else sources]
    elif sheet:
        cells, kind = (
            np.hstack([cells, cells + len(points)]),
            "wedge" if kind == "triangle" else "hexahedron",
        )
        points = np.vstack([np.column_stack([points, np.full(len(points), z)]) for z in (0, depth)])
        heights = heights if picture.on_cells else np.tile(heights, 2)
    cells, owners = tetrahedra(kind, cells)
    return (
        points,
        oriented(points, "tetra", cells),
        heights[owners] if picture.on_cells else heights,
    )


def usual_thickness(points: Array) -> float:
    """A tenth of the shorter side of a flat sheet, and a fiftieth of one in space."""
    return float(np.sort(np.ptp(points, axis=0))[-2]) / (10 if points.shape[1] == 2 else 50)


def skin(cells: Array) -> Array:
    faces = cells[:, FACES["tetra"]].reshape(-1, 3)
    _, first, counts = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    return faces[first[counts == 1]]


def _is_manifold(faces: Array) -> bool:
    edges = np.sort(faces[:, FACES["triangle"]].reshape(-1, 2))
    return bool(np.all(np.unique(edges, axis=0, return_counts=True)[1] == 2))


def _subdivided(points: Array, cells: Array, solid: Array) -> tuple[Array, ...]:
    """Barycentrically, with heights whose contour lies just outside the solid cells. Where two of
    those touch along an edge only, it joins them."""
    subsets = [s for size in range(1, 5) for s in itertools.combinations(range(4), size)]
    keys = np.sort(
        np.stack(
            [np.pad(cells[:, s], ((0, 0), (4 - len(s), 0)), constant_values=-1) for s in subsets],
            axis=1,
        )
    )
    corners, nodes = np.unique(keys.reshape(-1, 4), axis=0, return_inverse=True)
    nodes, real = nodes.reshape(len(cells), -1), (corners >= 0)[..., None]
    places = (points[corners] * real).sum(axis=1) / real.sum(axis=1)
    chains = [
        [subsets.index(tuple(sorted(order[:size]))) for size in range(1, 5)]
        for order in itertools.permutations(range(4))
    ]
    heights = np.full(len(places), -1.0)
    heights[nodes[solid]] = _CLEAR
    return places, oriented(places, "tetra", nodes[:, chains].reshape(-1, 4)), heights


def _cut(simplices: Array, heights: Array) -> list[Array]:
    """Triangles of (solid, void) pairs of points. An odd sorting of the corners turns them over."""
    inside, size = heights[simplices] > 0, simplices.shape[1]
    order = np.argsort(~inside, axis=1, kind="stable")
    odd = sum(order[:, i] > order[:, j] for i, j in itertools.combinations(range(size), 2)) % 2
    corners, found = np.take_along_axis(simplices, order, axis=1), []
    for count in (1, 2, 3):
        chosen = inside.sum(axis=1) == count
        pieces = corners[chosen][:, _CUTS[size, count]]
        turned = np.where(np.asarray(odd)[chosen, None, None, None], pieces[:, :, ::-1], pieces)
        found.append(turned.reshape(-1, 3, 2))
    return found
