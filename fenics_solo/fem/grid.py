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
from .cells import CELL_TYPES, CORNERS, DIMENSIONS, as_boxes, straight
from .layout import Unsupported
from .mesh import Mesh, Space
from .quadrature import Quadrature

# By a cell's dimension and its nodes.
_KINDS = {
    (DIMENSIONS[kind], count): kind
    for kind, counts in {
        "line": (2, 3), "triangle": (3, 6), "quad": (4, 8, 9), "tetra": (4, 10), "pyramid": (5, 13),
        "wedge": (6, 15), "hexahedron": (8, 20, 27),
    }.items()
    for count in counts
}  # fmt: skip
_IN_MESH = {theirs: ours for ours, (theirs, _) in CELL_TYPES.items()}
_FLAT = 1e-7  # of the mesh's size: a file's digits leave less
_AROUND = np.array([0, 1, 3, 2, 4, 5, 7, 6])  # a box's corners, from along each axis to VTK's order
_OUTWARDS = np.array([0, 1, 2, 4, 3, 5, 6, 7])  # and to scikit-fem's, for a hexahedron


class Grid:
    """`blocks` are the cells of the highest dimension, and `kinds` says what those of each are.

    `points` has only the `axes` along which the cells extend.
    """

    def __init__(self, given: Any) -> None:
        try:
            if hasattr(given, "cells_dict"):
                self.dimension = max(block.dim for block in given.cells)
                highest = [block for block in given.cells if block.dim == self.dimension]
                points, blocks = given.points, [block.data for block in highest]
                self.kinds = [straight(block.type) for block in highest]
            else:
                points, cells = given
                blocks, self.dimension, self.kinds = [cells], 0, []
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
        extents = np.ptp(points[np.concatenate(self.blocks, axis=None)], axis=0)
        least = min(_FLAT * extents.max(), np.sort(extents)[-max(self.dimension, 1) :][0])
        self.axes = np.flatnonzero((extents >= least) & (extents > 0))
        self.points, width = points[:, self.axes], self.blocks[0].shape[1]
        self.dimension = self.dimension or min(self.axes.size, width - 1)
        self.kinds = self.kinds or [_KINDS.get((self.dimension, width), "polygon")]
        self.size = sum(map(len, self.blocks))
        self.centres = self.to_cells @ self.points

    def with_design(self, design: Array) -> meshio.Mesh:
        """Attach a row of `design` for each field, to the cells' corners where they were given."""
        cells = []
        for kind, block in zip(self.kinds, self.blocks, strict=True):
            corners = block[:, : CORNERS.get(kind)]
            if kind in ("quad", "hexahedron") and (whole := _whole(corners)).size:
                order = _corners(self.dimension, self.points[corners[whole[0]]])
                along = np.argsort(order @ 2 ** np.arange(self.dimension))
                corners = corners[:, along[_AROUND[: len(order)]]]
            cells.append((kind, corners))
        named = {
            "design" if len(design) == 1 else f"design {k}": row for k, row in enumerate(design)
        }
        if design.shape[1] != self.size:
            return meshio.Mesh(self.given_points, cells, named)
        ends = np.cumsum([len(block) for block in self.blocks])[:-1]
        data = {name: np.split(row, ends) for name, row in named.items()}
        return meshio.Mesh(self.given_points, cells, cell_data=data)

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
        volumes = np.concatenate([*map(self._volumes_of, self.kinds, self.blocks)])
        if not volumes.all():
            raise ProblemError("Some of the mesh's cells have no volume.")
        return volumes

    def _volumes_of(self, kind: str, cells: Array) -> Array:
        try:
            mesh = self._spaces_of([(kind, cells)])[0].mesh
        except Unsupported:  # then only their ratios count, and roughly
            return self.points[cells].var(axis=1).sum(axis=1) ** (self.dimension / 2)
        return Quadrature(mesh, 2 if mesh.curved is None else 4).weights.sum(axis=0)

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
        return self._spaces_of(list(zip(self.kinds, self.blocks, strict=True)))

    def _spaces_of(self, blocks: list[tuple[str, Array]]) -> tuple[Space, Space, Array]:
        """Wedges, and cells of several kinds, are boxes with collapsed sides."""
        for kind, cells in blocks:
            if _KINDS.get((self.dimension, cells.shape[1])) != kind:
                raise Unsupported(f"it has no element for a {kind} of {cells.shape[1]} points")
        kind, tables = blocks[0][0], [cells for _, cells in blocks]
        if mixed := kind not in _IN_MESH or any(other != kind for other, _ in blocks):
            kind = "quad" if self.dimension == 2 else "hexahedron"
            tables = [as_boxes(*block) for block in blocks]
        if len({table.shape[1] for table in tables}) > 1:
            raise Unsupported("the mesh has cells of different degrees")
        cells, count = np.vstack(tables), CORNERS[kind]
        degree, whole = 1 + (cells.shape[1] > count), _whole(cells[:, :count])
        model = int(whole[0]) if whole.size else 0
        order = _corners(self.dimension, self.points[cells[model, :count]], mixed or not whole.size)
        mesh = Mesh(_IN_MESH[kind], self.points, cells[:, :count], order)
        space, numbers = Space.numbered(mesh, degree, cells, self.points[cells[model]], model)
        if degree > 1:
            mesh.bend(space, self.points[numbers])
        return Space.cellwise(mesh), space, numbers


def _whole(corners: Array) -> Array:
    """Find the cells that have no corner twice."""
    return np.flatnonzero(np.diff(np.sort(corners), axis=1).all(axis=1))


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


def _corners(dimension: int, places: Array, as_vtk: bool = False) -> Array:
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

    return orders[0] if as_vtk else min(orders, key=distortion)
