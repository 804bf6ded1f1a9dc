"""The storage cell, meshed afresh around the copper of each design.

Copper conducts 2,000 times better than wax, so a search exploits any mesh on which pieces of it
touch that are really apart. Here triangles are cut along the copper's outline, and an edge
conducts only if the field stays above the threshold along it. The threshold is raised by a margin
that vanishes with refinement, so that a neck which only just closes does not count.
"""

from __future__ import annotations

import dolfin
import numpy as np
from numpy.typing import NDArray

from fenics_solo import gaussian_interpolation, volume_threshold

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

WALL, PIPE, HEIGHT = 0.048, 0.05, 0.1  # metres
WIDTH, COPPER_FRACTION = 0.005, 0.2
ON_WALL = f"on_boundary && hypot(x[0], x[1]) < {WALL + 1e-5}"


def position(angle: Array, step: Array) -> Array:
    """Map the unit square onto the design region. Steps from -1 to 0 cross the pipe."""
    theta = angle * np.pi / 4
    reach = np.where(step < 0, PIPE - WALL, HEIGHT / np.cos(theta) - PIPE)
    radius = PIPE + step * reach
    return np.column_stack([(radius * np.sin(theta)).ravel(), (radius * np.cos(theta)).ravel()])


CENTRES = position(*np.meshgrid(np.linspace(0, 1, 10), np.linspace(0, 1, 10), indexing="ij"))


def triangulate(n: int) -> tuple[Array, Indices, Array]:
    """Vertices and triangles of an n by n grid and the pipe, and which lie in the pipe."""
    steps = np.concatenate([[-1.0], np.linspace(0, 1, n + 1)])
    vertices = position(*np.meshgrid(np.linspace(0, 1, n + 1), steps, indexing="ij"))
    index = np.arange(len(vertices)).reshape(n + 1, n + 2)
    a, b, c, d = (
        q.ravel() for q in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    triangles = np.vstack([np.column_stack([a, b, d]), np.column_stack([b, c, d])])
    return vertices, triangles, np.tile(a % (n + 2) == 0, 2)


def areas(vertices: Array, triangles: Indices) -> Array:
    return np.abs(np.linalg.det(vertices[triangles[:, 1:]] - vertices[triangles[:, :1]])) / 2


def dolfin_mesh(vertices: Array, triangles: Indices) -> dolfin.Mesh:
    mesh, editor = dolfin.Mesh(dolfin.MPI.comm_self), dolfin.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(vertices))
    editor.init_cells(len(triangles))
    for i, vertex in enumerate(vertices.tolist()):
        editor.add_vertex(i, vertex)
    for i, triangle in enumerate(triangles.tolist()):
        editor.add_cell(i, triangle)
    editor.close()
    return mesh


class FittedMesher:
    """Cuts an n by n grid along the outline of the copper."""

    def __init__(self, n: int) -> None:
        self.caution = 10 / n**2  # of the field's range: about what the grid cannot resolve
        self.vertices, self.triangles, self.in_pipe = triangulate(n)
        opposite = np.sort(self.triangles[:, [[1, 2], [2, 0], [0, 1]]], axis=2)
        self.edges, inverse = np.unique(opposite.reshape(-1, 2), axis=0, return_inverse=True)
        self.opposite_edge = inverse.reshape(-1, 3)
        midpoints = self.vertices[self.edges].mean(axis=1)
        # The threshold comes from one sampling for every n, so all meshes show the same copper.
        vertices, triangles, in_pipe = triangulate(64)
        self.sample_areas = areas(vertices, triangles[~in_pipe])
        samples = vertices[triangles[~in_pipe]].mean(axis=1)
        self.points = np.vstack([samples, self.vertices, midpoints])
        self.interpolation = gaussian_interpolation(CENTRES, WIDTH, self.points)

    def field(self, design: Array) -> Array:
        """The field at `points`, from its values at `CENTRES`."""
        return self.interpolation @ np.asarray(design, dtype=float)

    def mesh(self, field: Array) -> tuple[dolfin.Mesh, Array]:
        """The mesh for a `field` at `points`, and which cells are copper. A flat field has none."""
        sampled, field = np.split(field, [len(self.sample_areas)])
        level = sampled[volume_threshold(sampled, self.sample_areas, COPPER_FRACTION)].min()
        level += self.caution * np.ptp(sampled) + 1e-7
        height, middle = np.split(field - level, [len(self.vertices)])
        ends = height[self.edges]
        broken = (ends > 0).all(axis=1) & (middle <= 0)
        height[self.edges[broken, ends[broken].argmin(axis=1)]] = -1e-9
        return self.cut(height, middle)

    def cut(self, height: Array, middle: Array) -> tuple[dolfin.Mesh, Array]:
        """Split triangles where `height`, given at vertices and edge midpoints, changes sign."""
        inside = height > 0
        crossed = np.flatnonzero(inside[self.edges[:, 0]] != inside[self.edges[:, 1]])
        (start, end), middle = height[self.edges[crossed]].T, middle[crossed]
        early = (start > 0) != (middle > 0)
        near, far = np.where(early, start, middle), np.where(early, middle, end)
        along = ((~early + near / (near - far)) / 2).clip(0.02, 0.98)[:, None]  # no slivers
        tail, head = self.vertices[self.edges[crossed].T]
        vertices = np.vstack([self.vertices, tail + along * (head - tail)])
        crossing = np.zeros(len(self.edges), dtype=int)
        crossing[crossed] = len(self.vertices) + np.arange(crossed.size)

        # In a cut triangle corner `a` is alone on its side, and the cut runs from `ab` to `ac`.
        corners = inside[self.triangles]
        whole = corners.all(axis=1) | ~corners.any(axis=1)
        split = np.flatnonzero(~whole)
        alone = (corners[split] != (corners[split].sum(axis=1) == 2)[:, None]).argmax(axis=1)
        a, b, c = (self.triangles[split, (alone + k) % 3] for k in range(3))
        ac, ab = (crossing[self.opposite_edge[split, (alone + k) % 3]] for k in (1, 2))
        length = np.linalg.norm(vertices[[ab, ac]] - vertices[[c, b]], axis=2)
        short = length[0] < length[1]
        pieces = [(a, ab, ac), (ab, b, np.where(short, c, ac)), (np.where(short, ab, b), c, ac)]
        triangles = np.vstack([self.triangles[whole], *map(np.column_stack, pieces)])
        copper = np.concatenate([corners[whole, 0], inside[a], inside[b], inside[b]])
        copper |= np.concatenate([self.in_pipe[whole], np.tile(self.in_pipe[split], 3)])
        return dolfin_mesh(vertices, triangles), copper
