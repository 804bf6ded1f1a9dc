"""A field on a mesh as plain arrays, which plots and files are made from."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import meshio
import numpy as np

from ..fem.cells import CORNERS, simplices, straight
from ..types import Array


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
    """Of its one field, if it has no other. Wedges, and cells of several kinds, are cut up."""
    dimension = max((block.dim for block in mesh.cells), default=0)
    kept = [i for i, block in enumerate(mesh.cells) if block.dim == dimension]
    blocks = [(straight(mesh.cells[i].type), mesh.cells[i].data) for i in kept]
    fields = [np.concatenate([own[i] for i in kept]) for own in mesh.cell_data.values()]
    fields += mesh.point_data.values()
    if len(fields) != 1 or not dimension or any(kind not in CORNERS for kind, _ in blocks):
        return None
    values, kind = np.reshape(fields[0], (len(fields[0]), -1)), blocks[0][0]
    if kind in ("wedge", "pyramid") or any(other != kind for other, _ in blocks):
        starts = np.cumsum([0, *(len(cells) for _, cells in blocks)])
        cut, kind = (
            [simplices(*block) for block in blocks],
            "tetra" if dimension == 3 else "triangle",
        )
        owners = np.concatenate([own + start for (_, own), start in zip(cut, starts, strict=False)])
        blocks, values = (
            [(kind, own) for own, _ in cut],
            values[owners] if mesh.cell_data else values,
        )
    cells = np.vstack([own[:, : CORNERS[kind]] for _, own in blocks])
    extents = np.ptp(mesh.points[cells], axis=(0, 1))
    is_flat = extents[-1] <= 1e-7 * extents.max() and extents.size > dimension
    points = mesh.points[:, :-1] if is_flat else mesh.points
    return Picture(points, kind, cells, values, on_cells=bool(mesh.cell_data))
