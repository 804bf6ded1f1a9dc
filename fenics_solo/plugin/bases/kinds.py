"""The kinds of basis that a user can choose."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from ...errors import ProblemError
from ...fem.locating import INSIDE, locate
from ...space.grids import grid_weights
from ...types import Array
from ..described import Cells
from ..stack import stack
from .regions import Region

_NEAREST = 24  # cells or Gaussians considered for each point
_MOST_NODES = 10**7


@dataclass(frozen=True, eq=False)
class Basis:
    """What all bases share: `fixed` regions and `mirror` axes, as `GridBasis` describes them."""

    _: KW_ONLY
    fixed: Sequence[tuple[Region, float]] = ()
    mirror: Sequence[int] = ()

    def weights(self, points: Array, box: Array, discrete: bool) -> sparse.csr_matrix:
        """Each point's share in each variable. Shares are at least 0 and sum to 1."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class GridBasis(Basis):
    """A grid over the mesh's bounding box: of nodes, or of cells if the values are discrete.

    Parameters
    ----------
    shape
        The number of variables along each axis.
    fixed
        Pairs `(region, value)` that are held. A region is a `SubDomain`, a function of a point,
        or `(cell_tags, tag)`.
    mirror
        The axes about whose middle the design is symmetric.

    Returns
    -------
    Basis
        For a solver's option `basis`.

    Raises
    ------
    ProblemError
        When a solver is made, if the shape, a region or an axis does not fit the control.

    Examples
    --------
    >>> basis = GridBasis((4, 4), fixed=[(lambda x: x[0] > 0.8, 0.0)], mirror=[1])
    >>> rho_opt = SOLOSolver(problem, {"max_evaluations": 20, "basis": basis}).solve()
    """

    shape: Sequence[int]

    def weights(self, points: Array, box: Array, discrete: bool) -> sparse.csr_matrix:
        whole = all(isinstance(n, int | np.integer) and n >= 1 for n in np.ravel(self.shape))
        if np.shape(self.shape) != (points.shape[1],) or not whole:
            raise ProblemError(
                f"GridBasis needs {points.shape[1]} positive whole numbers, not {self.shape!r}."
            )
        if math.prod(map(int, self.shape)) > _MOST_NODES:
            raise ProblemError(
                f"A GridBasis may have {_MOST_NODES:,} nodes at most, not {self.shape!r}."
            )
        extent = np.where(box[1] > box[0], box[1] - box[0], 1.0)
        return grid_weights((points - box[0]) / extent, self.shape, cells=discrete)


@dataclass(frozen=True, eq=False)
class SpaceBasis(Basis):
    """The coefficients of a function space, usually on a coarser mesh.

    Parameters
    ----------
    space
        A scalar space of degree 0 or 1.
    fixed
        As for `GridBasis`.
    mirror
        As for `GridBasis`.

    Returns
    -------
    Basis
        For a solver's option `basis`.

    Raises
    ------
    ProblemError
        When a solver is made, if the space is not scalar, or of a higher degree.

    Examples
    --------
    >>> basis = SpaceBasis(FunctionSpace(UnitSquareMesh(2, 2), "P", 1))
    >>> rho_opt = SOLOSolver(problem, {"max_evaluations": 20, "basis": basis}).solve()
    """

    space: Any

    def weights(self, points: Array, box: Array, discrete: bool) -> sparse.csr_matrix:
        element = stack.described(self.space.ufl_element())
        if element.parts or not element.is_lagrange or element.degree > 1:
            raise ProblemError("A basis space must be scalar and of degree 0 or 1 to keep bounds.")
        mesh = stack.cells_of(stack.mesh_of(self.space))
        if mesh.points.shape[1] != points.shape[1]:
            raise ProblemError("The basis space's mesh and the control's differ in dimension.")
        corners = mesh.corners
        count = min(_NEAREST, len(corners))
        nearby = KDTree(corners.mean(axis=1)).query(points, k=range(1, count + 1))[1]
        owners, pending = nearby[:, 0].copy(), np.arange(len(points))
        for cells in nearby.T:  # a point outside the coarse mesh keeps the nearest cell
            inside = (
                _vertex_shares(mesh, corners[cells[pending]], points[pending]).min(axis=1) > -1e-9
            )
            owners[pending[inside]] = cells[pending[inside]]
            pending = pending[~inside]
        holders, depths = locate(corners, points[pending], mesh.dimension)
        owners[pending[depths > INSIDE]] = holders[depths > INSIDE]  # among stretched cells
        dofs = stack.cell_dofs(self.space)[owners]
        shares = np.ones(dofs.shape)
        if dofs.shape[1] > 1:
            shares = _vertex_shares(mesh, corners[owners], points)
        return _convex(np.where(shares > 1e-12, shares, 0), dofs, stack.size_of(self.space))


def _vertex_shares(mesh: Cells, corners: Array, points: Array) -> Array:
    """Each cell's vertex functions at its point. DOLFIN cannot evaluate them on boxes."""
    dimension, simplex = mesh.dimension, mesh.is_simplex
    ends = np.arange(1, dimension + 1) if simplex else 2 ** np.arange(dimension)
    edges = corners[:, ends] - corners[:, :1]
    offsets = (points - corners[:, 0])[:, :, None]
    local = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offsets)[:, :, 0]
    if simplex:
        return np.column_stack([1 - local.sum(axis=1), local])
    far_side = (np.arange(2**dimension)[:, None] & ends) > 0
    return np.where(far_side, local[:, None], 1 - local[:, None]).prod(axis=2)


@dataclass(frozen=True, eq=False)
class GaussianBasis(Basis):
    """Values at scattered centres, whose Gaussian-weighted mean is the field.

    Parameters
    ----------
    centres
        One row of coordinates for each variable.
    width
        Each weight is `exp(-(r / width)**2)` at the distance `r`.
    volume_fraction
        If given, the field is interpolated through the variables. This share of the volume,
        where it is highest, takes the upper bound, and the rest the lower.
    fixed
        As for `GridBasis`.
    mirror
        As for `GridBasis`.

    Returns
    -------
    Basis
        For a solver's option `basis`.

    Raises
    ------
    ProblemError
        If the centres, the width or the fraction cannot be used.

    Examples
    --------
    >>> basis = GaussianBasis([(0, 0), (0, 1), (1, 0), (1, 1)], width=0.5)
    >>> rho_opt = SOLOSolver(problem, {"max_evaluations": 20, "basis": basis}).solve()
    """

    centres: ArrayLike
    width: float
    volume_fraction: float | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.centres) != 2 or not np.isfinite(self.centres).all():
            raise ProblemError("centres must hold one row of finite coordinates for each Gaussian.")
        if not self.width > 0:
            raise ProblemError(f"width must be positive, not {self.width!r}.")
        if self.volume_fraction is not None and not 0 < self.volume_fraction < 1:
            raise ProblemError(f"volume_fraction must lie in (0, 1), not {self.volume_fraction!r}.")

    def centres_in(self, dimension: int) -> Array:
        if np.shape(self.centres)[1] != dimension:
            raise ProblemError(f"The mesh has {dimension} coordinates, but the centres do not.")
        return np.asarray(self.centres, dtype=float)

    def weights(self, points: Array, box: Array, discrete: bool) -> sparse.csr_matrix:
        centres = self.centres_in(points.shape[1])
        count = min(_NEAREST, len(centres))
        distance, nearest = KDTree(centres).query(points, k=range(1, count + 1))
        shares = np.exp((distance[:, :1] ** 2 - distance**2) / self.width**2)
        return _convex(np.where(shares > 1e-6, shares, 0), nearest, len(centres))


def _convex(shares: Array, columns: Array, count: int) -> sparse.csr_matrix:
    shares = shares / shares.sum(axis=1, keepdims=True)
    starts = np.arange(len(shares) + 1) * shares.shape[1]
    matrix = sparse.csr_matrix((shares.ravel(), columns.ravel(), starts), (len(shares), count))
    matrix.eliminate_zeros()
    return matrix


def as_basis(given: object) -> Basis:
    """A tuple stands for a `GridBasis`, and a function space for a `SpaceBasis`."""
    if isinstance(given, Basis):
        return given
    if stack.is_space(given):
        return SpaceBasis(given)
    if isinstance(given, tuple):
        return GridBasis(given)
    raise ProblemError(
        f"basis must be a grid shape such as (8, 8), a FunctionSpace or a Basis, not {given!r}."
    )
