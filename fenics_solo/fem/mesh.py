"""A mesh of one kind of cell, and spaces on it. Elements up to degree 2 are scikit-fem's."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import skfem
from numpy.polynomial import legendre
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..types import Array

_ELEMENTS = {  # of degree 0, 1 and 2
    "interval": (skfem.ElementLineP0, skfem.ElementLineP1, skfem.ElementLineP2),
    "triangle": (skfem.ElementTriP0, skfem.ElementTriP1, skfem.ElementTriP2),
    "quadrilateral": (skfem.ElementQuad0, skfem.ElementQuad1, skfem.ElementQuad2),
    "tetrahedron": (skfem.ElementTetP0, skfem.ElementTetP1, skfem.ElementTetP2),
    "hexahedron": (skfem.ElementHex0, skfem.ElementHex1, skfem.ElementHex2),
}
_SERENDIPITY = {("quadrilateral", 8): skfem.ElementQuadS2, ("hexahedron", 20): skfem.ElementHexS2}
_HIGHEST_BUILT_IN = 2
_STRAIGHT = 1e-6  # of a cell: a file's few digits move a middle node less


def _element(kind: str, degree: int, nodes: int) -> skfem.Element:
    return _SERENDIPITY.get((kind, nodes), _ELEMENTS[kind][degree])()


class _Lagrange:
    """The element of any `degree` whose nodes lie at the reference points `doflocs`."""

    def __init__(self, degree: int, doflocs: Array, is_simplex: bool) -> None:
        orders = itertools.product(range(degree + 1), repeat=doflocs.shape[1])
        self._orders = np.array([row for row in orders if not is_simplex or sum(row) <= degree])
        self.doflocs, self._degree = doflocs, degree
        self._inverse = np.linalg.inv(self._polynomials(doflocs.T, None).T)

    def _polynomials(self, points: Array, derived: int | None) -> Array:
        unit = np.eye(self._degree + 1)
        tables = (
            legendre.legval(2 * x - 1, legendre.legder(unit, int(axis == derived), 2))[orders]
            for axis, (x, orders) in enumerate(zip(points, self._orders.T, strict=True))
        )
        return np.prod(list(tables), axis=0)

    def lbasis(self, points: Array, i: int) -> tuple[Array, Array]:
        value, *gradient = (
            np.tensordot(self._inverse[:, i], self._polynomials(points, axis), 1)
            for axis in (None, *range(len(points)))
        )
        return value, np.array(gradient)


def shape_functions(element: skfem.Element, points: Array) -> tuple[Array, Array]:
    """Values (function, ...) and gradients (axis, function, ...) at points (axis, ...)."""
    pairs = [element.lbasis(points, i) for i in range(len(element.doflocs))]
    values = np.array([np.broadcast_to(value, points.shape[1:]) for value, _ in pairs])
    return values, np.stack(
        [np.broadcast_to(gradient, points.shape) for _, gradient in pairs], axis=1
    )


class Mesh:
    """`cells` has a column for each cell, with its corners in the order of scikit-fem.

    They are given with a row for each cell, and with the `corners` of the reference cell that
    say in which order that is, unless it is scikit-fem's. A cell may have a corner twice. If its
    sides are curved, `curved` holds its quadratic nodes, as (coordinate, node, cell).
    """

    def __init__(
        self, kind: str, points: Array, cells: Array, corners: Array | None = None
    ) -> None:
        self.kind, self.points = kind, points
        self.geometry = _ELEMENTS[kind][1]()
        corners = self.geometry.doflocs if corners is None else corners
        self.cells = np.ascontiguousarray(cells.T[cdist(self.geometry.doflocs, corners).argmin(1)])
        self.dimension, self.size = points.shape[1], len(cells)
        self.is_simplex = len(corners) == corners.shape[1] + 1
        self.curved: Array | None = None

    def bend(self, space: Space, places: Array) -> None:
        """Let its cells pass through the `places` of a quadratic space's nodes."""
        shares = shape_functions(self.geometry, space.element.doflocs.T)[0]
        nodes, corners = places.T[:, space.nodes], self.points.T[:, self.cells]
        gaps = np.abs(nodes - np.einsum("cb,xci->xbi", shares, corners)).max(axis=(0, 1))
        if np.any(gaps > _STRAIGHT * np.ptp(corners, axis=1).max(axis=0)):
            self.curved = nodes

    def mapping(self, cells: Array | slice = slice(None)) -> tuple[skfem.Element, Array]:
        """Return the element that shapes some cells, and its nodes as (coordinate, node, cell)."""
        if self.curved is None:
            return self.geometry, self.points.T[:, self.cells[:, cells]]
        return _element(self.kind, 2, self.curved.shape[1]), self.curved[..., cells]

    @cached_property
    def has_collapsed_cells(self) -> bool:
        return not np.diff(np.sort(self.cells, axis=0), axis=0).all()

    @cached_property
    def vertices(self) -> Space:
        """The linear space whose nodes are the points, in their order."""
        return Space(self, 1, self.cells)

    def reference_points(self, places: Array, cells: Array | int = 0) -> Array:
        """Map each of the `places` back from its cell to the reference cell, by Newton's method."""
        element, nodes = self.mapping(np.broadcast_to(cells, len(places)))
        local = np.tile(self.geometry.doflocs.mean(axis=0), (len(places), 1))
        for _ in range(8):
            values, gradients = shape_functions(element, local.T)
            inverses = np.linalg.pinv(np.einsum("xbp,rbp->pxr", nodes, gradients))
            gaps = places - np.einsum("xbp,bp->px", nodes, values)
            local = np.clip(local + np.einsum("prx,px->pr", inverses, gaps), -1, 2)
        return local

    @cached_property
    def _sides(self) -> Array:
        return np.array(self.geometry.refdom.facets)

    @cached_property
    def boundary(self) -> tuple[Array, Array]:
        """For each outer facet: its cell, and which side of that cell it is."""
        facets = np.sort(self.cells[self._sides], axis=1).transpose(1, 0, 2)
        facets = facets.reshape(len(facets), -1)
        facets[1:][np.diff(facets, axis=0) == 0] = -1  # a corner that is there twice
        facets.sort(axis=0)
        order = np.lexsort(facets)
        repeated = np.all(np.diff(facets[:, order], axis=1) == 0, axis=0)
        alone = order[~(np.r_[repeated, False] | np.r_[False, repeated])]
        alone = alone[(facets[:, alone] >= 0).sum(axis=0) >= self.geometry.refdom.dim()]
        sides, cells = np.divmod(alone, self.size)
        return cells, sides


@dataclass(frozen=True, eq=False)
class Space:
    """`nodes` has a column for each cell. Cells across a periodic edge share their nodes.

    Above degree 2, `doflocs` are the reference points of a cell's nodes. Any element that is not
    Lagrange's, such as Raviart and Thomas's, has an `expansion` in the Lagrange functions of this
    `degree`, as (component of the value, node, Lagrange function, cell).
    """

    mesh: Mesh
    degree: int
    nodes: Array
    doflocs: Array | None = None
    expansion: Array | None = None

    @classmethod
    def numbered(
        cls, mesh: Mesh, degree: int, numbers: Array, first: Array, cell: int = 0
    ) -> tuple[Space, Array]:
        """The space of another code, and that code's number for each of its nodes.

        `numbers` has a row for each cell, and `first` says where those of one `cell` lie. Equal
        spaces get equal `nodes`, however that code numbers them.
        """
        doflocs = mesh.reference_points(first, cell) if degree > _HIGHEST_BUILT_IN else None
        if degree and doflocs is None:
            places = _element(mesh.kind, degree, numbers.shape[1]).doflocs.T
            ours = shape_functions(mesh.geometry, places)[0].T @ mesh.points[mesh.cells[:, cell]]
            numbers = numbers[:, linear_sum_assignment(cdist(ours, first, "sqeuclidean"))[1]]
        theirs, seen_at, inverse = np.unique(numbers, return_index=True, return_inverse=True)
        order = np.argsort(seen_at)
        nodes = np.argsort(order)[inverse].reshape(numbers.shape).T
        return cls(mesh, degree, np.ascontiguousarray(nodes), doflocs), theirs[order]

    @classmethod
    def uniform(cls, mesh: Mesh) -> Space:
        return cls(mesh, 0, np.zeros((1, mesh.size), dtype=int))

    @classmethod
    def cellwise(cls, mesh: Mesh) -> Space:
        return cls(mesh, 0, np.arange(mesh.size)[None])

    @cached_property
    def element(self) -> skfem.Element:
        if self.doflocs is not None:
            return _Lagrange(self.degree, self.doflocs, self.mesh.is_simplex)
        return _element(self.mesh.kind, self.degree, len(self.nodes) * self.is_nodal)

    @property
    def is_nodal(self) -> bool:
        return self.expansion is None

    @property
    def width(self) -> int:
        """How many components a function's value has."""
        return 1 if self.expansion is None else len(self.expansion)

    @cached_property
    def size(self) -> int:
        return int(self.nodes.max()) + 1

    @cached_property
    def places(self) -> Array:
        """A row for each node."""
        (geometry, nodes), found = self.mesh.mapping(), np.zeros((self.size, self.mesh.dimension))
        shares = shape_functions(geometry, self.element.doflocs.T)[0]
        shares = shares if self.is_nodal else shares.mean(axis=1, keepdims=True)
        found[self.nodes] = np.einsum("cb,xci->bix", shares, nodes)
        return found

    def cells_around(self, marked: Array) -> Array:
        """The cells that touch a marked node."""
        return np.flatnonzero(marked[self.nodes].any(axis=0))
