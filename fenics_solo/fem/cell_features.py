"""What a solution says in each cell, with no equation known: its squares and textbook energies."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..outcomes import MOST_COLUMNS
from ..types import Array
from .grid import Grid

_BULK = 0.6  # λ / 2μ, for a Poisson's ratio of 0.3: between plane stress and a solid
_EVEN = 1e-6  # of the largest cell: volumes within it are alike
_THICKNESSES = 0.1, 0.3, 1.0  # of a shell, in cells: the energy rule picks among them


def cell_features(grid: Grid, arrays: Mapping[str, Array]) -> Array:
    """Tabulate, with a row for each cell, squares summed over the steps, and the values and the
    strains of a field that has one step.

    The first columns are energies under a modulus of 1: a shell's, where a surface moves in space,
    that of conduction or elasticity, and that of a body of revolution about the y axis.
    """
    columns, shells, rings, energy = [], [], [], np.zeros(grid.size)
    for steps in arrays.values():
        if steps.shape[2] != len(grid.points):
            columns += [steps[0].T if len(steps) == 1 else (steps**2).sum(axis=(0, 1))[:, None]]
            if steps.shape[:2] == (1, 1) and np.ptp(grid.volumes) > _EVEN * grid.volumes.max():
                columns.append(steps[0].T / grid.volumes[:, None])  # it may be a cell's energy
            continue
        if grid.dimension == 2 and steps.shape[1] == 3:
            shells += [_shell_energies(grid, own) for own in steps]
        elif grid.dimension == 2 and steps.shape[1] == 1 < len(steps):
            # Three may be a shell's components. A count of time steps must not change the columns.
            own = steps[:, 0] if len(steps) == 3 else np.zeros((3, steps.shape[2]))
            shells.append(_shell_energies(grid, own))
        slopes = grid.gradients(steps)
        if slopes.shape[1] == slopes.shape[2] > 1:
            slopes = (slopes + slopes.swapaxes(1, 2)) / 2
            columns.append((np.einsum("siic->sc", slopes) ** 2).sum(axis=0)[:, None])
            energy += _BULK * columns[-1][:, 0]
            if slopes.shape[1] == 2 and grid.points[:, 0].min() >= 0:
                rings.append(_ring_energy(grid, steps, slopes))
        energy += (slopes**2).sum(axis=(0, 1, 2))
        squares = grid.to_cells @ (steps**2).sum(axis=(0, 1)), (slopes**2).sum(axis=(0, 1, 2))
        columns.append(np.column_stack(squares))
        if len(steps) == 1:
            columns.append(slopes[0][np.triu_indices(slopes.shape[1], 0, slopes.shape[2])].T)
    energies = [np.sum(own, axis=0) for own in (shells, [energy], rings) if own]
    return np.column_stack([*energies, *columns])[:, :MOST_COLUMNS]


def _ring_energy(grid: Grid, steps: Array, strains: Array) -> Array:
    radii = grid.centres[:, 0]
    hoop = (grid.to_cells @ steps[:, 0].T).T / radii
    squares = (strains**2).sum(axis=(1, 2)) + hoop**2
    return radii * (squares + _BULK * (np.einsum("siic->sc", strains) + hoop) ** 2).sum(axis=0)


def _shell_energies(grid: Grid, displacement: Array) -> Array:
    """Give Kirchhoff's |ε|² + t² |κ|² / 12 for each thickness t.

    The curvature κ is the gradient of the cells' rotations, so a rigid motion has none.
    """

    def gradient(values: Array) -> Array:
        found = np.zeros((grid.size, 3, 3))
        found[:, :, grid.axes] = grid.gradients(values).transpose(2, 0, 1)
        return found

    def square(tensors: Array) -> Array:
        own = tangent @ (tensors + tensors.swapaxes(1, 2)) @ tangent / 2
        return (own**2).sum(axis=(1, 2)) + _BULK * np.trace(own, axis1=1, axis2=2) ** 2

    places = np.zeros((3, len(grid.points)))
    places[grid.axes] = grid.points.T
    normals = np.linalg.svd(gradient(places))[0][:, :, -1]
    tangent = np.eye(3) - normals[:, :, None] * normals[:, None]
    moved = gradient(displacement) @ tangent
    tilt = -np.einsum("ci,cij->cj", normals, moved)
    curl = (moved - moved.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]]
    rotations = np.cross(normals, tilt) + normals * np.sum(curl * normals, 1, keepdims=True) / 2
    curvature = np.cross(gradient((grid.to_points @ rotations).T), normals[:, :, None], axis=1)
    bending = np.outer(square(curvature), np.square(_THICKNESSES)) * grid.volumes.mean() / 12
    return square(moved)[:, None] + bending
