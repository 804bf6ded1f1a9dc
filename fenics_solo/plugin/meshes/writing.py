"""Write designs for ParaView, and their solids for making."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import dolfin
import meshio
import numpy as np

from ...errors import MeshError
from ...ranks import is_root
from ...report.plots import Picture, picture_of
from ...types import Array, FilePath
from . import xdmf
from .pictures import CELL_TYPES, cell_coefficients, has_corner_values, whole_mesh
from .refining import in_detail
from .surface import solid_surface

COEFFICIENT = " coefficient "
_OVERSHOOT = 0.1  # by which a filtered or projected density may leave its range
TURNED = f"{COEFFICIENT}order"  # marks the boxes whose corners were mirrored, to give them a volume
_WRITERS: dict[str, Any] = {".vtu": meshio.vtu.write, ".xdmf": xdmf.write}
_STAND_IN = "field-name"  # meshio does not escape a name
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FINE, _COARSE = 0.01, 0.25  # of the shortest edge: single precision is enough, or spoils the part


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
    if path.suffix not in (*_WRITERS, ".stl"):
        raise MeshError(f"Cannot write {path.name}: the name must end in .vtu, .xdmf or .stl.")
    if (picture := picture_of(design)) is None:
        raise MeshError(
            "Only a Function, or a meshio.Mesh with one kind of cell and one field, can be "
            f"written as a design, not {design!r}."
        )
    if thickness is not None and not 0 < thickness < np.inf:
        raise MeshError(f"thickness must be a positive number, not {thickness!r}.")
    if not isinstance(name, str) or not name.strip() or _NOT_XML.search(name):
        raise MeshError(f"name must be text without control characters, not {name!r}.")
    if path.suffix == ".stl":
        picture = in_detail(design) if isinstance(design, dolfin.Function) else picture
        points, faces = solid_surface(
            picture, _middle(picture.values) if level is None else level, thickness
        )
        mesh = meshio.Mesh(points, [("triangle", faces)])
    else:
        mesh = _field(design, picture, _STAND_IN)
    if is_root():
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".stl":
            _write_stl(path, mesh)
        else:
            _write_xml(path, mesh, name)
    if isinstance(design, dolfin.Function):
        design.function_space().mesh().mpi_comm().barrier()


def _write_xml(path: Path, mesh: meshio.Mesh, name: str) -> None:
    def text(plain: str) -> bytes:
        spaced = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
        return escape(plain, spaced).encode("ascii", "xmlcharrefreplace")

    _WRITERS[path.suffix](str(path), mesh)
    heavy = path.with_suffix(".h5").name
    written = path.read_bytes().replace(f">{heavy}:".encode(), b">" + text(heavy) + b":")
    path.write_bytes(written.replace(f'Name="{_STAND_IN}'.encode(), b'Name="' + text(name)))


def _write_stl(path: Path, mesh: meshio.Mesh) -> None:
    """Binary STL has single precision, which far from the origin is too coarse. Text has any."""
    corners = mesh.points[mesh.cells[0].data]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()
    error = np.abs(mesh.points.astype(np.float32) - mesh.points).max()
    meshio.stl.write(str(path), mesh, binary=error <= _FINE * shortest)
    if error > _COARSE * shortest:
        warnings.warn(
            f"{path.name} is written as text, with all digits. A program that reads it in single "
            f"precision moves its points by up to {error:.2g}: shift the mesh to the origin.",
            stacklevel=3,
        )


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
        mesh = space.mesh()
        if not mesh.ufl_cell().is_simplex():  # whose corners are in the order of their numbers
            second = mesh.coordinates()[
                mesh.cells()[:, CELL_TYPES[mesh.ufl_cell().cellname()][1][1]]
            ]
            turned = (picture.points[picture.cells[:, 1]] != whole_mesh(mesh, second)).any(axis=1)
            cell_data[name + TURNED] = [turned.astype(np.int32)]
    return meshio.Mesh(
        np.pad(picture.points, ((0, 0), (0, 3 - picture.points.shape[1]))),
        [(picture.cell_type, picture.cells)],
        point_data={} if picture.on_cells else {name: data},
        cell_data=cell_data,
    )
