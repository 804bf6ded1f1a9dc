"""A user's mesh, from meshio or from arrays."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import meshio
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..errors import ProblemError
from ..types import Array
from .layout import Unsupported
from .mesh import Mesh, Space
from .quadrature import Quadrature

# By a cell's dimension and its nodes: its kind, its corners and its degree.
_ELEMENTS = {
    (1, 2): ("interval", 2, 1), (1, 3): ("interval", 2, 2),
    (2, 3): ("triangle", 3, 1), (2, 6): ("triangle", 3, 2),
    (2, 4): ("quadrilateral", 4, 1),
    (2, 8): ("quadrilateral", 4, 2), (2, 9): ("quadrilateral", 4, 2),
    (3, 4): ("tetrahedron", 4, 1), (3, 10): ("tetrahedron", 4, 2),
    (3, 8): ("hexahedron", 8, 1), (3, 20): ("hexahedron", 8, 2), (3, 27): ("hexahedron", 8, 2),
}  # fmt: skip
_IN_MESHIO = {"interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_AROUND = np.array([0, 1, 3, 2, 4, 5, 7, 6])  # a box's corners, from along each axis to VTK's order
_OUTWARDS = np.array([0, 1, 2, 4, 3, 5, 6, 7])  # and to scikit-fem's, for a hexahedron


class Grid:
    """`blocks` are the cells of the highest dimension. Axes along which it is flat are dropped."""

    def __init__(self, given: Any) -> None:
        try:
            if hasattr(given, "cells_dict"):
                self.dimension = max(block.dim for block in given.cells)
                points, blocks = (
                    given.points,
                    [it.data for it in given.cells if it.dim == self.dimension],
                )
            else:
                points, cells = given
                blocks, self.dimension = [cells], 0
            points = np.array(points, dtype=float)
            points, self.blocks = points.reshape(len(points), -1), [np.array(it) for it in blocks]
        except (TypeError, ValueError):
            raise ProblemError("mesh must be a meshio.Mesh, or (points, cells).") from None
        if not np.isfinite(points).all() or not np.ptp(points, axis=0).any():
            raise ProblemError("The mesh's points must be finite, with a row for each.")
        for cells in self.blocks:
            whole = cells.ndim == 2 and cells.size and np.array_equal(cells, cells.astype(int))
            if not whole or cells.min() < 0 or cells.max() >= len(points):
                raise ProblemError(
                    "The mesh's cells need a row of point numbers each, "
                    f"counted from 0 to {len(points) - 1}."
                )
        self.blocks, self.given_points = [it.astype(int) for it in self.blocks], points
        extents = np.ptp(points, axis=0)
        self.points = points[:, extents > 1e-12 * extents.max()]
        self.dimension = self.dimension or min(self.points.shape[1], self.blocks[0].shape[1] - 1)
        self.size = sum(map(len, self.blocks))
        self.centres = self.to_cells @ self.points

    def with_design(self, design: Array) -> meshio.Mesh | None:
        """Attach a row of `design` for each field. None if its cells have no element here."""
        try:
            mesh = self.spaces[0].mesh
        except Unsupported:
            return None
        corners = np.vstack(self.blocks)[:, : len(mesh.cells)]
        order = _corners(self.dimension, self.points[corners[0]])
        if len(order) > self.dimension + 1:
            along = np.argsort(order @ 2 ** np.arange(self.dimension))
            corners = corners[:, along[_AROUND[: len(order)]]]
        cells = [(_IN_MESHIO.get(mesh.kind, mesh.kind), corners)]
        named = {
            "design" if len(design) == 1 else f"design {k}": row for k, row in enumerate(design)
        }
        if design.shape[1] == self.size:
            return meshio.Mesh(
                self.points, cells, cell_data={name: [row] for name, row in named.items()}
            )
        return meshio.Mesh(self.points, cells, named)

    def order_in(self, other: Grid) -> tuple[Array, Array]:
        """Find each cell and each point in another numbering of the same mesh, by where it lies."""
        # Files keep as few as 5 digits.
        reach = 1e-4 * np.ptp(self.points, axis=0).max() + 1e-5 * np.abs(self.points).max()
        cells = _matched(self.centres, other.centres, reach)
        return cells, _matched(self._landmarks, other._landmarks, reach)

    @cached_property
    def _landmarks(self) -> Array:
        """The points, drawn a little into their cells, so that those of touching parts differ."""
        around = self.to_cells.T @ np.column_stack([self.centres, np.ones(self.size)])
        used = around[:, -1:] > 0
        inward = np.divide(around[:, :-1], around[:, -1:], out=self.points.copy(), where=used)
        return (3 * self.points + inward) / 4

    @cached_property
    def to_cells(self) -> sparse.csr_matrix:
        """Takes the mean over each cell's points."""
        widths = np.concatenate([np.full(len(it), it.shape[1]) for it in self.blocks])
        entries = np.repeat(1 / widths, widths), np.concatenate(self.blocks, axis=None)
        return sparse.csr_matrix(
            (*entries, np.r_[0, widths.cumsum()]), (self.size, len(self.points))
        )

    @cached_property
    def to_points(self) -> sparse.csr_matrix:
        return (
            sparse.diags(1 / self.shares) @ self.to_cells.T @ sparse.diags(self.volumes)
        ).tocsr()

    @cached_property
    def volumes(self) -> Array:
        try:
            return Quadrature(self.spaces[0].mesh, 2).weights.sum(axis=0)
        except Unsupported:  # then only their ratios count, and roughly
            return np.concatenate(
                [self.points[it].var(axis=1).sum(axis=1) for it in self.blocks]
            ) ** (self.dimension / 2)
        except np.linalg.LinAlgError:
            raise ProblemError("Some of the mesh's cells have no volume.") from None

    @cached_property
    def shares(self) -> Array:
        """Of the volume, for each point. One that is in no cell has next to none."""
        return self.to_cells.T @ self.volumes + 1e-12 * self.volumes.mean()

    def gradients(self, values: Array) -> Array:
        """From (..., point) to (..., axis, cell), by least squares in each cell."""
        pairs = zip(self._slopes, self.blocks, strict=True)
        return np.concatenate(
            [np.einsum("cxn,...cn->...xc", s, values[..., it]) for s, it in pairs], axis=-1
        )

    @cached_property
    def _slopes(self) -> list[Array]:
        corners = (self.points[it] for it in self.blocks)
        return [np.linalg.pinv(it - it.mean(axis=1, keepdims=True), 1e-9) for it in corners]

    @cached_property
    def spaces(self) -> tuple[Space, Space, Array]:
        """Those on the cells and on the points, and the number of each node's point."""
        if len(widths := {it.shape[1] for it in self.blocks}) > 1:
            raise Unsupported("the mesh has more than one kind of cell")
        if (key := (self.dimension, *widths)) not in _ELEMENTS:
            raise Unsupported(f"it has no element of {key[1]} points in {self.dimension}D")
        (kind, count, degree), cells = _ELEMENTS[key], np.vstack(self.blocks)
        first = self.points[cells[0]]
        mesh = Mesh(kind, self.points, cells[:, :count], _corners(self.dimension, first[:count]))
        return Space.cellwise(mesh), *Space.numbered(mesh, degree, cells, first)


def _matched(ours: Array, theirs: Array, reach: float) -> Array:
    gaps, order = KDTree(theirs).query(ours)
    own = np.linalg.norm(ours - theirs, axis=1)
    if own.max() <= reach and np.all(own <= 2 * gaps):  # then even equal places keep their order
        return np.arange(len(ours))
    if gaps.max() > reach:
        raise ProblemError("The fields are on another mesh: its points or cells lie elsewhere.")
    if np.unique(order).size < order.size:
        raise ProblemError(
            "The fields are on a mesh in another numbering, and some of its points lie too close "
            "together to be matched. Return them in the order of the one given as mesh."
        )
    return order


def _corners(dimension: int, places: Array) -> Array:
    """Of the reference cell. Those of a box are in the known order that distorts it least."""
    if len(places) == dimension + 1:
        return np.eye(dimension + 1)[:, 1:]
    along = np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]
    orders = [along[_AROUND[: len(along)]], along, *([along[_OUTWARDS]] if dimension == 3 else [])]

    def distortion(corners: Array) -> float:
        affine = np.column_stack([corners, np.ones(len(corners))])
        return float(
            np.linalg.norm(affine @ np.linalg.lstsq(affine, places, rcond=None)[0] - places)
        )

    return min(orders, key=distortion)
