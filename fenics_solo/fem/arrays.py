"""A model on arrays: design fields on a mesh's cells or points, and solved fields given by name."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ..errors import ProblemError
from ..types import Array
from .blackbox import BlackBox
from .grid import Grid
from .layout import VIEW, Field, Kind
from .named_fields import named_arrays, views_of

MOST_DESIGN_FIELDS = 8


class ArrayModel:
    """`columns` has a row for each design field, which says where its values lie in a flat design.

    A design of the `shape` (cells, fields) has them side by side, and any other end to end.
    """

    def __init__(self, grid: Grid, shape: tuple[int, ...]) -> None:
        size, counts = int(np.prod(shape)), (grid.size, len(grid.points))
        fits = [n for n in counts if not size % n and 0 < size // n <= MOST_DESIGN_FIELDS]
        if not fits:
            raise ProblemError(
                f"There are {size} variables, but the mesh has {grid.size} cells and "
                f"{len(grid.points)} points. It needs a variable for each of either, or up to "
                f"{MOST_DESIGN_FIELDS} for each."
            )
        count = min(fits, key=lambda n: (n != size, n not in shape))
        numbers, side_by_side = np.arange(size), len(shape) == 2 and shape[0] == count
        self.columns = numbers.reshape(count, -1).T if side_by_side else numbers.reshape(-1, count)
        self.grid, self.on_cells = grid, count == grid.size

    def source(self) -> BlackBox:
        """Raises `Unsupported` for cells that have no element here."""
        cellwise, nodal, order = self.grid.spaces
        space = cellwise if self.on_cells else nodal
        rows = self.columns if self.on_cells else self.columns[:, order]
        names = ["x"] if len(rows) == 1 else [f"x[{k}]" for k in range(len(rows))]
        designs = [
            Field(name, Kind.DESIGN, space, 1, k * space.size) for k, name in enumerate(names)
        ]
        matrix = sparse.identity(self.columns.size, format="csr")[rows.ravel()]
        spaces = {cellwise.size: cellwise, nodal.size: nodal}
        return BlackBox(
            nodal.mesh, lambda _, nodes: spaces.get(nodes), designs, matrix, np.zeros(rows.size)
        )

    def solution(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """Read the user's fields as the source takes them, with a view for each given name."""
        arrays, numbered = named_arrays(self.grid, given)
        for table in (arrays, numbered):
            for name, array in table.items():
                table[name] = (
                    array[..., self.grid.spaces[2]]
                    if array.shape[2] == len(self.grid.points)
                    else array
                )
        return arrays | {
            VIEW + name: view for name, view in views_of(given, numbered.values()).items()
        }
