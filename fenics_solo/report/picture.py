"""A field on a mesh as plain arrays, which plots and files are made from."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import meshio
import numpy as np

from ..types import Array

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}


@dataclass(frozen=True)
class Picture:
    """A field on a mesh: a row of `values` for each cell, or else for each point."""

    points: Array
    cell_type: str
    cells: Array
    values: Array
    on_cells: bool


@functools.singledispatch
def picture_of(control: object) -> Picture | None:
    """None, unless the plugin has registered how to sample this type of control."""
    return None


@picture_of.register
def _picture_of_mesh(mesh: meshio.Mesh) -> Picture | None:
    """Of its one field. None if it has another number of them, or more than one kind of cell."""
    dimension = max((block.dim for block in mesh.cells), default=0)
    kept = [i for i, block in enumerate(mesh.cells) if block.dim == dimension]
    kinds = {mesh.cells[i].type.rstrip("0123456789") for i in kept}
    fields = [np.concatenate([blocks[i] for i in kept]) for blocks in mesh.cell_data.values()]
    fields += mesh.point_data.values()
    if len(fields) != 1 or len(kinds) != 1 or (kind := kinds.pop()) not in _CORNERS:
        return None
    cells = np.vstack([mesh.cells[i].data[:, : _CORNERS[kind]] for i in kept])
    points = mesh.points if np.ptp(mesh.points[:, -1]) else mesh.points[:, :-1]
    values = np.reshape(fields[0], (len(fields[0]), -1))
    return Picture(points, kind, cells, values, on_cells=bool(mesh.cell_data))
