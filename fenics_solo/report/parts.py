"""The smooth surface of a density on any cells, around as much volume as that density has."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ..errors import MeshError
from ..fem.cells import CORNERS, DIMENSIONS, EDGES, oriented, simplices, tetrahedra
from ..types import Array
from .surface import contour, skin, thickened

_SEGMENTS = 48  # of a revolved part
_TAUBIN = (0.5, -0.53) * 6  # steps towards the neighbours and back, which smooth without shrinking
_EVEN = 1e-3  # densities so close are one
_HELD = 1e-6  # the least height of a frozen cell's corner, so that the surface lies on that
# A simplex in parts, by its corners and then the middles of its pairs of corners.
_PARTS = {
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [
        [0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
        [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9],
    ],
}  # fmt: skip


class Cells(NamedTuple):
    """`blocks` are kinds and their cells. Flat ones have `thicknesses`, or are `revolved` about
    y."""

    points: Array
    blocks: Sequence[tuple[str, Array]]
    thicknesses: Array
    revolved: bool = False


class _Solid:
    """Tetrahedra with the `densities` of their points, some of which are `held` solid."""

    def __init__(self, points: Array, cells: Array, densities: Array, held: Array) -> None:
        self.points, self.cells = points, oriented(points, "tetra", cells)
        self.densities, self.held, self._skin = densities, held, skin(self.cells)
        edges = np.sort(self._skin[:, EDGES["triangle"]].reshape(-1, 2))
        self._outer = np.unique(edges @ [len(points), 1])

    def surface(self, level: float) -> tuple[Array, Array]:
        heights = np.where(
            self.held, np.maximum(self.densities - level, _HELD), self.densities - level
        )
        points, faces, edges = contour(self.points, self.cells, heights, self._skin)
        on_skin = np.isin(np.sort(edges) @ [len(self.points), 1], self._outer)
        loose = ~(on_skin | (edges[:, 0] == edges[:, 1]) | self.held[edges[:, 0]])
        pairs = faces[:, EDGES["triangle"]].reshape(-1, 2).T
        neighbours = sparse.csr_matrix((np.ones(pairs.shape[1]), pairs), (len(points),) * 2)
        counts = neighbours @ np.ones((len(points), 1))
        for step in _TAUBIN:
            points = points + step * loose[:, None] * (neighbours @ points / counts - points)
        return points, faces


def smooth_surface(cells: Cells, density: Array, frozen: Array) -> tuple[Array, Array]:
    """Return points and outward triangles. The `frozen` cells are solid, and keep their faces."""
    solids, wanted = [], 0.0
    for dimension in {DIMENSIONS[kind] for kind, _ in cells.blocks}:
        solid, owners = _solid(cells, dimension, density, frozen)
        wanted += _volumes(solid.points, solid.cells) @ density[owners]
        solids.append(solid)
    if not wanted > 0:
        raise MeshError("The design has no solid.")

    def surfaces(level: float) -> Iterator[tuple[Array, Array]]:
        return (solid.surface(level) for solid in solids)

    def excess(level: float) -> float:
        shifted = ((p - cells.points[0], f) for p, f in surfaces(level))
        return sum(np.linalg.det(points[faces]).sum() / 6 for points, faces in shifted) - wanted

    low, high = density.min() - _EVEN, density.max() + _EVEN
    level = low
    if np.ptp(density[~frozen]) > _EVEN:  # an even density has no shape but the whole
        level = high if excess(high) >= 0 else brentq(excess, low, high, xtol=_EVEN / 2)
        level -= _EVEN * (excess(level) <= -wanted)  # it ended just above a plateau
    each = list(surfaces(level))
    starts = np.cumsum([0, *(len(points) for points, _ in each)])
    faces = [own + start for (_, own), start in zip(each, starts, strict=False)]
    return np.vstack([points for points, _ in each]), np.vstack(faces)


def _volumes(points: Array, cells: Array) -> Array:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    scale = 2 if cells.shape[1] == 3 else 6
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / scale


def _solid(cells: Cells, dimension: int, density: Array, frozen: Array) -> tuple[_Solid, Array]:
    """Build it from the blocks of one dimension, and give the cell of each tetrahedron."""
    starts = np.cumsum([0, *(len(block) for _, block in cells.blocks)])
    own = [
        (s, *block)
        for s, block in zip(starts, cells.blocks, strict=False)
        if DIMENSIONS[block[0]] == dimension
    ]
    cut = [(start, *simplices(kind, block)) for start, kind, block in own]
    pieces, owners = np.vstack([p for _, p, _ in cut]), np.concatenate([s + o for s, _, o in cut])
    points, weights = (
        cells.points,
        np.repeat(_volumes(cells.points, pieces) * ~frozen[owners], dimension + 1),
    )
    sums, totals = (
        np.bincount(pieces.ravel(), weights * np.repeat(values, dimension + 1), len(points))
        for values in (density[owners], np.ones(owners.size))
    )
    nodal = np.divide(sums, totals, out=np.zeros(len(points)), where=totals > 0)
    if middles := _curved_middles(points, [(kind, block) for _, kind, block in own]):
        points, nodal, pieces = _refined(points, nodal, pieces, middles)
        owners = np.repeat(owners, len(pieces) // len(owners))
    held, sources = np.isin(np.arange(len(points)), pieces[frozen[owners]]), np.arange(len(points))
    if dimension == 2:
        points, wedges, sources = (
            _revolved(points, pieces)
            if cells.revolved
            else thickened(points, pieces, cells.thicknesses[owners])
        )
        pieces, within = tetrahedra("wedge", wedges)
        owners = owners[within % len(owners)]
    return _Solid(points, pieces, nodal[sources], held[sources]), owners


def _curved_middles(
    points: Array, blocks: Sequence[tuple[str, Array]]
) -> dict[tuple[int, ...], int]:
    """Give the middle node of each edge that is not straight, by the edge's ends."""
    found: dict[tuple[int, ...], int] = {}
    for kind, cells in blocks:
        for (a, b), middles in zip(EDGES[kind], cells[:, CORNERS[kind] :].T, strict=False):
            ends = np.sort(cells[:, [a, b]])
            chords = np.linalg.norm(np.diff(points[ends], axis=1)[:, 0], axis=1)
            curved = (
                np.linalg.norm(points[middles] - points[ends].mean(axis=1), axis=1) > 1e-3 * chords
            )
            found |= dict(
                zip(map(tuple, ends[curved].tolist()), middles[curved].tolist(), strict=True)
            )
    return found


def _refined(
    points: Array, nodal: Array, pieces: Array, middles: dict[tuple[int, ...], int]
) -> tuple[Array, Array, Array]:
    pairs = np.sort(pieces[:, list(itertools.combinations(range(pieces.shape[1]), 2))])
    keys, numbers = np.unique(pairs @ [len(points), 1], return_inverse=True)
    edges = np.column_stack(np.divmod(keys, len(points)))
    places = points[edges].mean(axis=1)
    places[np.searchsorted(keys, np.array(list(middles)) @ [len(points), 1])] = points[
        [*middles.values()]
    ]
    nodes = np.hstack([pieces, len(points) + numbers.reshape(len(pieces), -1)])
    parts = nodes[:, _PARTS[pieces.shape[1]]].reshape(-1, pieces.shape[1])
    return np.vstack([points, places]), np.r_[nodal, nodal[edges].mean(axis=1)], parts


def _revolved(points: Array, triangles: Array) -> tuple[Array, Array, Array]:
    """Return points, wedges, and the source of each point. One on the axis is there once."""
    angles, count = 2 * np.pi * np.arange(_SEGMENTS) / _SEGMENTS, len(points)
    radii, heights = points[:, 0], np.tile(points[:, 1], _SEGMENTS)
    x, z = (np.outer(turn(angles), radii).ravel() for turn in (np.cos, np.sin))
    numbers = np.arange(count) + count * np.outer(np.arange(_SEGMENTS), radii > 1e-9 * radii.max())
    wedges = np.concatenate([numbers[:, triangles], np.roll(numbers, -1, 0)[:, triangles]], axis=2)
    return (
        np.column_stack([x, heights, z]),
        wedges.reshape(-1, 6),
        np.tile(np.arange(count), _SEGMENTS),
    )
