"""Sample a field more finely than its mesh, where the corners of its cells do not tell all."""

from __future__ import annotations

import itertools

import dolfin
import numpy as np

from ...fem.locating import corner_shares
from ...report.plots import Picture
from ...types import Array
from .pictures import CELL_TYPES, cell_coefficients, oriented, sample, whole_mesh
from .stored import is_nodal, shape_functions

_JUMP = 0.01  # of the field's range: a smaller one between cells is smoothed over


def in_detail(function: dolfin.Function) -> Picture:
    """A scalar field at all its nodes or, if it jumps, in parts of each cell. So no member that
    lies between the corners is lost."""
    space = function.function_space()
    mesh, element = space.mesh(), space.ufl_element()
    degree, dimension = element.degree(), mesh.topology().dim()
    if degree == 0 or element.value_shape() or not is_nodal(element):
        return sample(function)
    kind, order = CELL_TYPES[mesh.ufl_cell().cellname()]
    numbers = np.asarray(mesh.topology().global_indices(0))[mesh.cells()]
    numbers, corners, table = (
        whole_mesh(mesh, it)
        for it in (numbers, mesh.coordinates()[mesh.cells()], cell_coefficients(function))
    )
    # Two cells give a point of their common side the same weighted sum of its corners' labels.
    labels = np.random.default_rng(0).integers(2**50, size=numbers.max() + 1)[numbers]
    for splits, on_cells in ((degree, False), (2 * degree, True)):
        local = _subcells(dimension, splits, mesh.ufl_cell().is_simplex())[:, order]
        shares = corner_shares(local.reshape(-1, dimension), len(order))
        keys = labels @ np.rint(shares.T * splits**dimension).astype(np.int64)
        _, first, cells = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        points = (shares @ corners).reshape(keys.size, -1)[first]
        where = local.mean(axis=1) if on_cells else local.reshape(-1, dimension)
        values = (table @ shape_functions(element, where)[:, 0]).ravel()
        if not on_cells:
            means = np.bincount(cells, values) / np.bincount(cells)
            if np.abs(values - means[cells]).max() > _JUMP * np.ptp(values):
                continue
            values = means
        break
    cells = oriented(points, kind, cells.reshape(-1, len(order)))
    return Picture(points, kind, cells, values[:, None], on_cells)


def _subcells(dimension: int, splits: int, simplex: bool) -> Array:
    """The reference corners of each. A simplex is cut as by Freudenthal (1942)."""
    origins = np.array(list(itertools.product(range(splits), repeat=dimension)))[:, None]
    if not simplex:
        box = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
        return (origins + box) / splits
    steps = np.tri(dimension + 1, dimension, -1, dtype=int)
    paths = np.vstack([origins + steps[:, p] for p in itertools.permutations(range(dimension))])
    local = -np.diff(paths, axis=2, append=0)  # from x₁ ≥ x₂ ≥ … ≥ 0 to the reference simplex
    return local[(local >= 0).all(axis=(1, 2))] / splits
