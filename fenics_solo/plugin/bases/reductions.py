"""How the search's variables give the numbers of one control."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from ...space.gaussian import volume_threshold
from ...types import Array, Matrix
from .kinds import Basis

_MOST_FROZEN = 2000
_SYMMETRIC = 1e-12  # of the largest value: mirror images are interpolated with other round-off


@dataclass(eq=False)
class Reduction:
    """The affine map `offset + matrix @ variables`, which keeps the control within `limits`."""

    lower: Array
    upper: Array
    values: list[Array | None]
    points: Array | None
    matrix: sparse.csr_matrix
    offset: Array
    limits: tuple[Array, Array]
    basis: Basis | None = None
    listed: Array | None = None  # the values that a control under a basis may take
    stages: list[tuple[Basis, Matrix]] = field(default_factory=list)  # coarser, coarsest first
    images: list[Array] = field(default_factory=list)  # of each number, in each of the mirrors

    def expand(self, variables: Array) -> Array:
        return np.clip(self.offset + self.matrix @ variables, *self.limits)

    @property
    def shares(self) -> sparse.csr_matrix:
        """How much each of the control's numbers has to do with each variable."""
        return self.matrix

    def restrict(self, numbers: Array) -> Array:
        """The variables that come nearest to `numbers`."""
        if self.basis is None:
            return self.matrix.T @ numbers
        target = numbers - self.offset
        means = self.matrix.T @ target / (self.matrix.T @ (self.matrix @ np.ones(len(self.lower))))
        if np.abs(self.matrix @ means - target).max() > 1e-12 * np.abs(target).max():
            means = lsqr(self.matrix, target, atol=1e-13, btol=1e-13, iter_lim=200, x0=means)[0]
        return np.clip(means, self.lower, self.upper)

    def allows(self, numbers: Array) -> bool:
        lower, upper = self.limits
        if self.basis is None:
            pairs = zip(self.restrict(numbers), self.values, strict=True)
            listed = all(allowed is None or x in allowed for x, allowed in pairs)
        else:
            listed = self.listed is None or bool(np.isin(numbers[lower < upper], self.listed).all())
        free, noise = lower < upper, _SYMMETRIC * np.abs(numbers).max()
        gaps = [(numbers - numbers[image])[free & free[image]] for image in self.images]
        symmetric = all(np.abs(gap).max(initial=0) <= noise for gap in gaps)
        return bool(listed and symmetric and np.all((lower <= numbers) & (numbers <= upper)))


def unreduced(
    lower: Array, upper: Array, values: list[Array | None], points: Array | None, keep_frozen: bool
) -> Reduction:
    """One variable for each number, less any large frozen part."""
    frozen = lower == upper
    kept = np.flatnonzero(
        ~frozen if frozen.sum() > _MOST_FROZEN and not keep_frozen else np.ones_like(frozen)
    )
    offset = lower.copy()
    offset[kept] = 0
    matrix = sparse.identity(lower.size, format="csc")[:, kept].tocsr()
    values, points = [values[i] for i in kept], None if points is None else points[kept]
    return Reduction(lower[kept], upper[kept], values, points, matrix, offset, (lower, upper))


def side_by_side(groups: list[Array]) -> Array:
    """Join sets of points, shifted so that no patch or neighbourhood spans two of them."""
    dimension, joined, edge = max(group.shape[1] for group in groups), [], 0.0
    gap = max(np.ptp(group) for group in groups if len(group)) / 2 or 1.0
    for group in filter(len, groups):
        shifted = np.pad(group - group.min(axis=0), ((0, 0), (0, dimension - group.shape[1])))
        shifted[:, 0] += edge
        edge = shifted[:, 0].max() + gap
        joined.append(shifted)
    return np.vstack(joined)


@dataclass(eq=False, kw_only=True)
class Thresholded(Reduction):
    """The upper limit where an interpolated field is highest. It has no `matrix`."""

    smooth: LinearOperator
    twin: Array
    volumes: Array
    share: float
    means: sparse.csr_matrix

    def expand(self, variables: Array) -> Array:
        lower, upper = self.limits
        solid = lower < upper
        solid[solid] = volume_threshold(self.smooth @ variables, self.volumes, self.share)[
            self.twin
        ]
        return np.where(solid, upper, lower)

    @property
    def shares(self) -> sparse.csr_matrix:
        free = np.less(*self.limits)
        return sparse.identity(free.size, format="csc")[:, free] @ self.means

    def allows(self, numbers: Array) -> bool:
        """Only a layout of solid and void that has the volume, to within one place."""
        lower, upper = self.limits
        solid = (numbers == upper)[lower < upper]
        filled = np.bincount(self.twin, solid) / np.bincount(self.twin) @ self.volumes
        has_volume = abs(filled - self.share * self.volumes.sum()) <= self.volumes.max()
        is_layout = np.all((numbers == lower) | (numbers == upper))
        return bool(has_volume and is_layout and super().allows(numbers))

    def restrict(self, numbers: Array) -> Array:
        lower, upper = self.limits
        free = lower < upper
        unit = (numbers - lower)[free] / (upper - lower)[free]
        totals = np.maximum(np.ravel(self.means.sum(axis=0)), 1e-300)
        return np.clip(self.means.T @ unit / totals, 0, 1)
