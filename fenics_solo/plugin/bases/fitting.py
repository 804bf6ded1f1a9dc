"""Fit a basis to one field."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...errors import ProblemError
from ...space.gaussian import gaussian_interpolation
from ...space.grids import grid_points, grid_weights, nested_shapes
from ...types import Array
from ..controls import Field
from ..stack import stack
from .kinds import Basis, GaussianBasis, GridBasis
from .reductions import Reduction, Thresholded, side_by_side
from .regions import region_mask


class BasisFitter:
    """Builds the reduction of one field from its bounds and allowed values."""

    def __init__(
        self, layout: Field, lower: Array, upper: Array, values: Array | None, unscaled: bool
    ) -> None:
        if not layout.is_nodal:
            raise ProblemError("A basis needs a control whose coefficients are point values.")
        self.layout, self.values, self.unscaled = layout, values, unscaled
        self.lower, self.upper = lower.copy(), upper.copy()
        if values is not None:
            free = lower < upper
            self.lower[free] = np.maximum(lower[free], values[0])
            self.upper[free] = np.minimum(upper[free], values[-1])
        corners = stack.cells_of(layout.mesh).points
        self.box = np.array([corners.min(axis=0), corners.max(axis=0)])

    def automatic(self, most: int) -> Reduction:
        """The finest grid of at most `most` variables, with the coarser ones as its stages."""
        cells, components = self.values is not None, len(self.layout.components)
        shapes = nested_shapes(self.box[1] - self.box[0], most // components, cells)
        reduction, used = self._affine(GridBasis(shapes[-1]))
        for shape in shapes[:-1]:
            refine = grid_weights(grid_points(shapes[-1], cells), shape, cells)
            stage = sparse.block_diag([refine[columns] for columns in used], format="csr")
            reduction.stages.append((GridBasis(shape), stage))
        return reduction

    def explicit(self, basis: Basis) -> Reduction:
        for region, value in basis.fixed:
            mask = region_mask(self.layout, region)
            if np.any((value < self.lower[mask]) | (value > self.upper[mask])):
                raise ProblemError(f"The fixed value {value} is outside the control's bounds.")
            self.lower[mask] = self.upper[mask] = value
        if isinstance(basis, GaussianBasis) and basis.volume_fraction is not None:
            reduction = self._thresholded(basis, basis.volume_fraction)
        else:
            reduction = self._affine(basis)[0]
        reduction.images = [self._images(axis) for axis in basis.mirror]
        return reduction

    def _images(self, axis: int) -> Array:
        """For each coefficient, the one of its component that is nearest to its mirror image."""
        images = np.arange(self.layout.size)
        for component in self.layout.components:
            points = self.layout.points[component]
            mirrored = points.copy()
            mirrored[:, axis] = self.box[:, axis].sum() - points[:, axis]
            images[component] = component[KDTree(points).query(mirrored)[1]]
        return images

    def _free(self) -> Array:
        if not (free := self.lower < self.upper).any():
            raise ProblemError("The whole control is fixed, so its basis has nothing to vary.")
        return free

    def _folded(self, points: Array, basis: Basis) -> Array:
        points, middle = points.copy(), self.box.mean(axis=0)
        for axis in basis.mirror:
            if axis not in range(len(middle)):
                raise ProblemError(f"mirror lists axes from 0 to {len(middle) - 1}, not {axis!r}.")
            # Rounded, so that mirror images coincide exactly and fall into the same cell.
            size = np.ptp(self.box, axis=0).max()
            away = np.abs(points[:, axis] - middle[axis]) / size
            points[:, axis] = middle[axis] - away.round(12) * size
        return points

    def _affine(self, basis: Basis) -> tuple[Reduction, list[Array]]:
        """Also returns, for each component, which of the basis's functions touch the control."""
        free, discrete = self._free(), self.values is not None
        blocks, dofs, places, used = [], [], [], []
        for component in self.layout.components:
            if not (ours := component[free[component]]).size:
                continue
            points = self._folded(self.layout.points[ours], basis)
            weights = basis.weights(points, self.box, discrete)
            if discrete:  # a mean of allowed values need not be allowed: the largest share wins
                winners = np.ravel(weights.argmax(axis=1))
                entries = np.ones(ours.size), (np.arange(ours.size), winners)
                weights = sparse.csr_matrix(entries, weights.shape)
            totals = np.ravel(weights.sum(axis=0))
            used.append(np.flatnonzero(totals))
            blocks.append(weights[:, used[-1]])
            places.append(self._places(basis, blocks[-1], points, used[-1]))
            dofs.append(ours)
        rows = np.concatenate(dofs)
        scale = np.ones(rows.size) if discrete or self.unscaled else (self.upper - self.lower)[rows]
        scatter = sparse.csr_matrix((scale, (rows, np.arange(rows.size))), (free.size, rows.size))
        matrix = (scatter @ sparse.block_diag(blocks)).tocsr()
        count = matrix.shape[1]
        lower, upper, offset = np.zeros(count), np.ones(count), self.lower
        if discrete or self.unscaled:
            lower[:], upper[:], offset = -np.inf, np.inf, np.where(free, 0.0, self.lower)
            np.maximum.at(lower, matrix.indices, self.lower[free])
            np.minimum.at(upper, matrix.indices, self.upper[free])
        reduction = Reduction(
            lower, upper, [self.values] * count, side_by_side(places), matrix, offset,
            (self.lower, self.upper), basis, self.values,
        )  # fmt: skip
        return reduction, used

    def _places(
        self, basis: Basis, weights: sparse.csr_matrix, points: Array, used: Array
    ) -> Array:
        """Where the variables sit. A grid's stay exactly in line, so that moves can follow it."""
        if isinstance(basis, GridBasis):
            unit = grid_points(basis.shape, self.values is not None)[used]
            return unit * (self.box[1] - self.box[0])
        return weights.T @ points / np.ravel(weights.sum(axis=0))[:, None]

    def _thresholded(self, basis: GaussianBasis, fraction: float) -> Reduction:
        layout, free = self.layout, self._free()
        if len(layout.components) > 1 or not layout.is_bounded_by_coefficients:
            raise ProblemError("A volume threshold needs a scalar control of degree 0 or 1.")
        if not np.isfinite([self.lower, self.upper]).all():
            raise ProblemError("A volume threshold needs finite bounds, which are void and solid.")
        size = np.ptp(self.box)
        centres = self._folded(basis.centres_in(self.box.shape[1]), basis)
        centres = centres[np.sort(_distinct(centres / size)[0])]
        points = self._folded(layout.points[free], basis)
        first, twin = _distinct(points / size)  # mirror images pass the threshold together
        low, high = self.lower[free].min(), self.upper[free].max()
        spent = layout.volumes[~free] @ (self.lower[~free] - low) / (high - low)
        share = (fraction * layout.volumes.sum() - spent) / layout.volumes[free].sum()
        if not 0 < share < 1:
            raise ProblemError("The fixed regions leave no way to reach volume_fraction.")
        count = len(centres)
        return Thresholded(
            np.zeros(count), np.ones(count), [None] * count, centres, None, self.lower,
            (self.lower, self.upper), basis, self.values,
            smooth=gaussian_interpolation(centres, basis.width, points[first]), twin=twin,
            volumes=np.bincount(twin, layout.volumes[free]), share=share,
            means=replace(basis, centres=centres).weights(points, self.box, False),
        )  # fmt: skip


def _distinct(points: Array) -> tuple[Array, Array]:
    _, first, twin = np.unique(points.round(10), axis=0, return_index=True, return_inverse=True)
    return first, twin.ravel()
