"""Functions as pictures, for plots and files."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..fem.cells import CELL_TYPES, oriented
from ..fem.locating import corner_shares
from ..report.plots import Picture, picture_of
from ..types import Array, Communicator
from .stack import stack

_JUMP = 0.01  # of the field's range: a smaller one between cells is smoothed over


@picture_of.register(stack.Function)
def _picture(function: Any) -> Picture | None:
    return stack.sample(function) if stack.is_function(function) else None


def for_file(function: Any, solid: bool) -> tuple[Picture, dict[str, Array], Communicator]:
    """Its picture, the tables that complete that, and the ranks that share it."""
    element, picture = stack.described(function.ufl_element()), stack.sample(function)
    tables = {} if solid else stack.coefficient_tables(function, picture)
    if (
        element.is_lagrange
        and not (element.shape or tables)
        and element.degree > (0 if solid else 1)
    ):
        picture = _in_detail(function, element.degree)
    return picture, tables, stack.comm_of(stack.mesh_of(stack.space_of(function)))


def _in_detail(function: Any, degree: int) -> Picture:
    """A scalar field at all its nodes or, if it jumps, in parts of each cell. So no member that
    lies between the corners is lost."""
    whole = stack.cells_of(stack.mesh_of(stack.space_of(function)))
    (kind, order), dimension = CELL_TYPES[whole.kind], whole.dimension
    numbers, corners = whole.vertices, whole.corners
    # Two cells give a point of their common side the same weighted sum of its corners' labels.
    labels = np.random.default_rng(0).integers(2**50, size=numbers.max() + 1)[numbers]
    for splits, on_cells in ((degree, False), (2 * degree, True)):
        local = _subcells(dimension, splits, whole.is_simplex)[:, order]
        shares = corner_shares(local.reshape(-1, dimension), len(order))
        keys = labels @ np.rint(shares.T * splits**dimension).astype(np.int64)
        _, first, cells = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        points = (shares @ corners).reshape(keys.size, -1)[first]
        where = local.mean(axis=1) if on_cells else local.reshape(-1, dimension)
        values = stack.values_at(function, where).ravel()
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
