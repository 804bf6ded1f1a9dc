"""Quadrature over cells or outer facets, which are both called items.

The rules and the shape functions are scikit-fem's. Its `Basis` is not used, as that stores every
function and gradient at every point of every cell, and has no surfaces in space.

An array of values at the points has the shape (point, item). An axis along which it is constant has
length 1, so the gradient of a linear element costs a single point. `axis` names what is sampled: 0
is the value, and 1 to 3 are the derivatives. `MEAN` more than those are their means over the cell.
In a space of vector-valued functions, each further component adds `COMPONENT`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import skfem
from scipy import sparse
from skfem.quadrature import get_quadrature

from ..types import Array
from .mesh import Mesh, Space, shape_functions

MEAN, COMPONENT = 4, 8
LUMPED = 0  # in place of a degree: the corners are the points
Cells = Array | slice
_ALL = slice(None)


class Quadrature:
    """Exact to `degree` on the `cells`, or on one of the `sides` of each.

    With `places`, an item is one point of its cell, in the reference cell's coordinates. With
    `points`, the mesh's own have moved there. Its weights and tables are made when first used.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        cells: Cells | None = None,
        sides: Array | None = None,
        places: Array | None = None,
        points: Array | None = None,
    ) -> None:
        self._made_of, self._moved_points = (mesh, degree, cells, sides, places), points
        self.mesh, self.cells = mesh, _ALL if cells is None else cells
        self.size, reference = mesh.cells[0, self.cells].size, mesh.geometry.refdom
        if places is not None:
            self._points, weights = places.T[:, None], np.ones(1)
            tangents = np.empty((1, len(self._points), 0))
        elif sides is None:
            points, weights = get_quadrature(reference, degree or 2)
            if degree == LUMPED:
                points = reference.p
                weights = np.full(reference.nnodes, weights.sum() / reference.nnodes)
            self._points, tangents = points[..., None], np.eye(len(points))[None]
        else:
            points, weights = get_quadrature(reference.brefdom, degree)
            # The first corner of a side, and the edges from it to its two neighbours.
            ends = reference.p.T[np.array(reference.facets)[sides]]
            edges = ends[:, [1 % ends.shape[1], -1][: len(points)]] - ends[:, :1]
            tangents = edges.swapaxes(1, 2)
            self._points = ends[:, 0].T[:, None] + np.einsum("irs,sq->rqi", tangents, points)
        self._tangents, self._reference_weights = tangents, weights[:, None]
        self._tables: dict[object, list[Array]] = {}
        self._means: dict[tuple[object, int], Array] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Another rank makes its own tables."""
        return Quadrature, (*self._made_of, self._moved_points)

    def _mapping(self) -> tuple[skfem.Element, Array]:
        if self._moved_points is None:
            return self.mesh.mapping(self.cells)
        return self.mesh.geometry, self._moved_points.T[:, self.mesh.cells[:, self.cells]]

    def _jacobians(self) -> Array:
        """As (point, item, coordinate, reference axis). They are too large to keep."""
        geometry, corners = self._mapping()
        is_affine = self.mesh.is_simplex and geometry is self.mesh.geometry
        derivatives = shape_functions(geometry, self._points[:, : 1 if is_affine else None])[1]
        return np.einsum("xbi,rbqi->xrqi", corners, derivatives).transpose(2, 3, 0, 1)

    @cached_property
    def weights(self) -> Array:
        spans = self._jacobians()
        if self._tangents.shape[1] > self._tangents.shape[2]:
            spans = spans @ self._tangents
        if spans.shape[-1] == spans.shape[-2]:
            return self._reference_weights * np.abs(np.linalg.det(spans))
        # With the metric J'J, a line or a surface in space needs no special case.
        return self._reference_weights * np.sqrt(np.abs(np.linalg.det(_metric(spans))))

    def _left_inverse(self, jacobians: Array) -> Array:
        if self.mesh.has_collapsed_cells:
            return np.linalg.pinv(jacobians, 1e-10)
        if jacobians.shape[-1] == jacobians.shape[-2]:
            return np.linalg.inv(jacobians)
        return np.linalg.solve(_metric(jacobians), jacobians.swapaxes(-1, -2))

    def moved(self, points: Array) -> Quadrature:
        """Raises `LinAlgError` if the move turns a cell inside out."""
        found = Quadrature(*self._made_of, points)
        if np.any(np.linalg.det(self._jacobians().swapaxes(-1, -2) @ found._jacobians()) <= 0):
            raise np.linalg.LinAlgError("the design inverts cells of the mesh")
        return found

    @cached_property
    def projector(self) -> Array:
        """The projection onto an item's tangents, as (axis, axis, point, item)."""
        tangents = self._jacobians() @ self._tangents
        found = tangents @ self._left_inverse(tangents)
        return found.transpose(2, 3, 0, 1)

    @cached_property
    def positions(self) -> Array:
        """Of the points, as (coordinate, point, item)."""
        geometry, corners = self._mapping()
        values = shape_functions(geometry, self._points)[0]
        return np.array([_combined(values, coordinate) for coordinate in corners])

    def table(self, space: Space, axis: int) -> Array:
        """The shape functions or their derivatives, as (function, point, item)."""
        component, derivative = divmod(axis, COMPONENT)
        if derivative >= MEAN:
            return self._mean(space, axis - MEAN)
        if (key := _kind(space)) not in self._tables:
            self._tables[key] = self._tabulated(space)
        return self._tables[key][component * (1 + self.mesh.dimension) + derivative]

    def _tabulated(self, space: Space) -> list[Array]:
        values, gradients = shape_functions(space.element, self._points)
        if not space.degree:
            tables = [values[:, :1], *[0 * values[:, :1]] * self.mesh.dimension]
        else:
            gradients = gradients[:, :, : 1 if space.degree == 1 and self.mesh.is_simplex else None]
            inverse = np.ascontiguousarray(
                self._left_inverse(self._jacobians()).transpose(3, 2, 0, 1)
            )
            tables = [values, *(np.einsum("rqi,rbqi->bqi", by, gradients) for by in inverse)]
        if space.expansion is None:
            return tables
        parts = space.expansion[..., self.cells]
        return [np.einsum("nbi,bqi->nqi", part, table) for part in parts for table in tables]

    def _mean(self, space: Space, axis: int) -> Array:
        """A value's is over the reference cell, so that of a linear element is over its corners."""
        if (key := (_kind(space), axis)) not in self._means:
            weights = self.weights if axis else self._reference_weights
            shares = weights / weights.sum(axis=0)
            self._means[key] = (self.table(space, axis) * shares).sum(axis=1, keepdims=True)
        return self._means[key]

    def nodes(self, space: Space) -> Array:
        return space.nodes[:, self.cells]

    def touches(self, space: Space) -> Array:
        """Which of its cell's nodes each item depends on, as (function, item)."""
        sizes = (np.abs(self.table(space, COMPONENT * k)).max(axis=1) for k in range(space.width))
        table = np.sum(list(sizes), axis=0)
        return np.broadcast_to(table > 1e-9 * table.max(axis=0), (len(table), self.size))

    def sample(self, space: Space, axis: int, coefficients: Array) -> Array:
        return _combined(self.table(space, axis), coefficients[self.nodes(space)])

    def tested(self, space: Space, axis: int, weighted: Array) -> Array:
        """Σ_q weighted_q φ_b(q), as (function, item). `weighted` holds the weights already."""
        table = self.table(space, axis)
        if table.shape[1] == 1:
            return table[:, 0] * weighted.sum(axis=0)
        if table.shape[2] == 1:
            return table[..., 0] @ weighted
        return np.einsum("bqi,qi->bi", table, weighted)

    def assembled(self, space: Space, local: Array) -> Array:
        """The sum at each node of values given as (function, item)."""
        return np.bincount(self.nodes(space).ravel(), local.ravel(), space.size)

    def spread(self, space: Space, local: Array) -> sparse.csc_matrix:
        """The matrix from values at the points to the nodes, given as (function, point, item)."""
        shape = len(local), *self.weights.shape
        rows = np.broadcast_to(self.nodes(space)[:, None], shape).reshape(len(local), -1).T
        entries = np.broadcast_to(local, shape).reshape(len(local), -1).T
        starts = np.arange(self.weights.size + 1) * len(local)
        return sparse.csc_matrix(
            (entries.ravel(), rows.ravel(), starts), (space.size, self.weights.size)
        )

    @staticmethod
    def paired(test: Array, trial: Array, weighted: Array) -> Array:
        """The element matrices Σ_q weighted_q φ_a(q) ψ_b(q) of two tables, as (a, b, item)."""
        if trial.shape[1] == 1:
            if test.shape[1] == 1:
                return (test[:, 0] * weighted.sum(axis=0))[:, None] * trial[:, 0]
            return np.einsum("aqi,qi->ai", test, weighted)[:, None] * trial[:, 0]
        if test.shape[2] == trial.shape[2] == 1:
            return (test[:, None, :, 0] * trial[:, :, 0]) @ weighted
        return np.einsum("aqi,bqi->abi", test * weighted, trial)


class Rules:
    """Gives the quadrature of any degree on the same `cells`."""

    def __init__(self, mesh: Mesh, cells: Cells | None = None) -> None:
        self._mesh, self._cells = mesh, cells
        self._known: dict[int, Quadrature] = {}

    def __call__(self, degree: int) -> Quadrature:
        if degree not in self._known:
            self._known[degree] = Quadrature(self._mesh, degree, self._cells)
        return self._known[degree]


def at_nodes(space: Space, nodes: Array) -> Quadrature:
    """Each of the `nodes` is an item, with a weight of 1."""
    owners = np.zeros(space.size, dtype=int)
    owners[space.nodes.ravel()] = np.arange(space.nodes.size)
    functions, cells = np.divmod(owners[nodes], space.mesh.size)
    return Quadrature(space.mesh, LUMPED, cells, places=space.element.doflocs[functions])


def _kind(space: Space) -> object:
    """Spaces of one kind share their tables."""
    return (space.degree, len(space.nodes)) if space.is_nodal and space.doflocs is None else space


def _metric(jacobians: Array) -> Array:
    return jacobians.swapaxes(-1, -2) @ jacobians


def _combined(table: Array, local: Array) -> Array:
    if table.shape[2] == 1:
        return table[..., 0].T @ local
    return np.einsum("bqi,bi->qi", table, local)
