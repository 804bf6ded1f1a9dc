"""Write designs for ParaView, and their solids for making."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import dolfin
import meshio
import numpy as np

from ...errors import MeshError
from ...ranks import is_root
from ...report.plots import Picture, picture_of
from ...types import Array, FilePath
from . import xdmf
from .pictures import cell_coefficients, has_corner_values, whole_mesh
from .surface import solid_surface

COEFFICIENT = " coefficient "
_OVERSHOOT = 0.1  # by which a filtered or projected density may leave its range
_WRITERS: dict[str, Any] = {
    ".vtu": meshio.vtu.write,
    ".xdmf": xdmf.write,
    ".stl": partial(meshio.stl.write, binary=True),
}


def write_design(
    design: dolfin.Function | meshio.Mesh,
    path: FilePath,
    name: str = "design",
    *,
    level: float | None = None,
    thickness: float | None = None,
) -> None:
    """Write a design for ParaView, or its solid as STL. Under `mpirun`, call it on every rank.

    Parameters
    ----------
    design
        A Function, such as `solve()` returns, or a `meshio.Mesh` with one field, such as the
        `control` in the result of `minimize(mesh=...)`.
    path
        The file to write, ending in `.vtu`, `.xdmf` or `.stl`.
    name
        What the field is called in the file.
    level
        For STL: the solid is where the design is above this. By default that is 0.5 for values
        within 0 and 1, and else the middle of their range.
    thickness
        For STL: how far a 2D design is extruded. By default, a tenth of its shorter side.

    Examples
    --------
    >>> write_design(rho, "design.vtu")
    """
    path = Path(path)
    if path.suffix not in _WRITERS:
        raise MeshError(f"Cannot write {path.name}: the name must end in .vtu, .xdmf or .stl.")
    if (picture := picture_of(design)) is None:
        raise MeshError(
            "Only a Function, or a meshio.Mesh with one kind of cell and one field, can be "
            f"written as a design, not {design!r}."
        )
    if thickness is not None and not 0 < thickness < np.inf:
        raise MeshError(f"thickness must be a positive number, not {thickness!r}.")
    if path.suffix == ".stl":
        points, faces = solid_surface(
            picture, _middle(picture.values) if level is None else level, thickness
        )
        mesh = meshio.Mesh(points, [("triangle", faces)])
    else:
        mesh = _field(design, picture, name)
    if is_root():
        path.parent.mkdir(parents=True, exist_ok=True)
        _WRITERS[path.suffix](str(path), mesh)
    if isinstance(design, dolfin.Function):
        design.function_space().mesh().mpi_comm().barrier()


def _middle(values: Array) -> float:
    low, high = values.min(), values.max()
    return 0.5 if low > -_OVERSHOOT and high < 1 + _OVERSHOOT else (low + high) / 2


def _field(design: dolfin.Function | meshio.Mesh, picture: Picture, name: str) -> meshio.Mesh:
    values = picture.values
    space = design.function_space() if isinstance(design, dolfin.Function) else None
    if values.shape[1] == 2:  # ParaView's vectors have three components
        values = np.pad(values, ((0, 0), (0, 1)))
    data: Any = values[:, 0] if values.shape[1] == 1 else values
    cell_data = {name: [data]} if picture.on_cells else {}
    if not (space is None or picture.on_cells or has_corner_values(space)):
        # Its corners do not tell all of it.
        table = whole_mesh(space.mesh(), cell_coefficients(design))
        cell_data = {f"{name}{COEFFICIENT}{i}": [column] for i, column in enumerate(table.T)}
    return meshio.Mesh(
        np.pad(picture.points, ((0, 0), (0, 3 - picture.points.shape[1]))),
        [(picture.cell_type, picture.cells)],
        point_data={} if picture.on_cells else {name: data},
        cell_data=cell_data,
    )
