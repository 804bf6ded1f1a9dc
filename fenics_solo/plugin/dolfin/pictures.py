"""Sample a Function into plain arrays, for plots and files."""

from __future__ import annotations

import dolfin
import numpy as np
from pyadjoint import stop_annotating

from ...fem.cells import CELL_TYPES, oriented
from ...report.plots import Picture
from ...types import Array
from .tables import cell_coefficients, leaves, whole_mesh

COEFFICIENT = " coefficient "
TURNED = f"{COEFFICIENT}order"  # marks the boxes whose corners were mirrored, to give them a volume
_CONTINUOUS = {"Lagrange", "Q", "Real"}


def sample(function: dolfin.Function) -> Picture:
    """A function's values on the cells (degree 0) or vertices of its whole mesh.

    A field with jumps gets its own points for each cell.
    """
    space = function.function_space()
    mesh, element = space.mesh(), space.ufl_element()
    cell_type, order = CELL_TYPES[mesh.ufl_cell().cellname()]
    on_cells = element.degree() == 0
    jumps = not on_cells and not {p.ufl_element().family() for p in leaves(space)} <= _CONTINUOUS
    with stop_annotating():
        if on_cells:
            values = cell_coefficients(function)
        else:
            values = _corner_values(function, jumps)[:, order]
    numbers = np.asarray(mesh.topology().global_indices(0))[mesh.cells()[:, order]]
    numbers, places, values = (
        whole_mesh(mesh, table)
        for table in (numbers, mesh.coordinates()[mesh.cells()[:, order]], values)
    )
    numbers = np.arange(numbers.size).reshape(numbers.shape) if jumps else numbers.astype(np.int64)
    first = np.unique(numbers, return_index=True)[1]
    points = places.reshape(numbers.size, -1)[first]
    values = values if on_cells else values.reshape(numbers.size, -1)[first]
    return Picture(points, cell_type, oriented(points, cell_type, numbers), values, on_cells)


def coefficient_tables(function: dolfin.Function, picture: Picture) -> dict[str, Array]:
    """What `read_design` needs beside the picture, if the corners do not tell all."""
    mesh = (space := function.function_space()).mesh()
    if picture.on_cells or has_corner_values(space):
        return {}
    table = whole_mesh(mesh, cell_coefficients(function))
    tables = {f"{COEFFICIENT}{i}": column for i, column in enumerate(table.T)}
    if not mesh.ufl_cell().is_simplex():  # whose corners are in the order of their numbers
        second = whole_mesh(mesh, mesh.coordinates()[mesh.cells()[:, 1]])
        tables[TURNED] = (
            (picture.points[picture.cells[:, 1]] != second).any(axis=1).astype(np.int32)
        )
    return tables


def has_corner_values(space: dolfin.FunctionSpace) -> bool:
    """Whether the coefficients are just the values at each cell's corners."""
    kinds = {(p.ufl_element().family(), p.ufl_element().degree()) for p in leaves(space)}
    return kinds <= {(family, 1) for family in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")}


def _corner_values(function: dolfin.Function, jumps: bool) -> Array:
    space = function.function_space()
    mesh = space.mesh()
    if has_corner_values(space):
        table = cell_coefficients(function)
        return table.reshape(len(table), -1, mesh.cells().shape[1]).transpose(0, 2, 1)
    if not jumps:
        return function.compute_vertex_values(mesh).reshape(-1, mesh.num_vertices()).T[mesh.cells()]
    values = np.zeros((*mesh.cells().shape, space.ufl_element().value_size()))
    for number, corners in enumerate(mesh.coordinates()[mesh.cells()]):
        for value, corner in zip(values[number], corners, strict=True):
            function.eval_cell(value, corner, dolfin.Cell(mesh, number))
    return values
