"""Write a field for ParaView, or its solid for making."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import meshio
import numpy as np

from ..ranks import is_root
from ..types import Array
from . import hdf5
from .parts import Cells, smooth_surface
from .picture import Picture
from .surface import solid_surface, usual_thickness

_OVERSHOOT = 0.1  # by which a filtered or projected density may leave its range
_WRITERS: dict[str, Any] = {".vtu": meshio.vtu.write, ".xdmf": partial(hdf5.write, "xdmf")}
_STAND_IN = "field-name"  # meshio does not escape a name
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FINE, _COARSE = 0.01, 0.25  # of the shortest edge: single precision is enough, or spoils the part


def write_field(path: Path, picture: Picture, name: str, tables: Mapping[str, Array]) -> None:
    """Each of `tables` has a number for each cell, and is stored under `name` and its own key."""
    values = picture.values
    if values.shape[1] == 2:  # ParaView's vectors have three components
        values = np.pad(values, ((0, 0), (0, 1)))
    data: Any = values[:, 0] if values.shape[1] == 1 else values
    on_cells = {"": data} if picture.on_cells else tables
    mesh = meshio.Mesh(
        np.pad(picture.points, ((0, 0), (0, 3 - picture.points.shape[1]))),
        [(picture.cell_type, picture.cells)],
        point_data={} if picture.on_cells else {_STAND_IN: data},
        cell_data={_STAND_IN + key: [column] for key, column in on_cells.items()},
    )
    _write_named(path, mesh, name)


def write_mesh(path: Path, design: meshio.Mesh, name: str) -> None:
    """Write the one field of a mesh on its own cells, where they lie."""
    points = np.pad(design.points, ((0, 0), (0, 3 - design.points.shape[1])))
    on_points, on_cells = (
        dict(zip([_STAND_IN], data.values(), strict=False))
        for data in (design.point_data, design.cell_data)
    )
    _write_named(path, meshio.Mesh(points, design.cells, on_points, on_cells), name)


def _write_named(path: Path, mesh: meshio.Mesh, name: str) -> None:
    if not is_root():
        return

    def text(plain: str) -> bytes:
        spaced = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
        return escape(plain, spaced).encode("ascii", "xmlcharrefreplace")

    _WRITERS[path.suffix](str(path), mesh)
    heavy = path.with_suffix(".h5").name
    written = path.read_bytes().replace(f">{heavy}:".encode(), b">" + text(heavy) + b":")
    path.write_bytes(written.replace(f'Name="{_STAND_IN}'.encode(), b'Name="' + text(name)))


def write_solid(
    path: Path, picture: Picture, level: float | None, thickness: float | None, smooth: bool
) -> None:
    level = _middle(picture.values) if level is None else level
    if not (smooth and picture.on_cells and picture.values.shape[1] == 1):
        write_surface(path, *solid_surface(picture, level, thickness))
        return
    depth, solid = thickness or usual_thickness(picture.points), picture.values[:, 0] > level
    points = np.pad(picture.points, ((0, 0), (0, 3 - picture.points.shape[1])))
    points[:, 2] += depth / 2 * (picture.points.shape[1] == 2)
    cells = Cells(points, [(picture.cell_type, picture.cells)], np.full(solid.size, depth))
    write_surface(path, *smooth_surface(cells, 1.0 * solid, np.zeros_like(solid)))


def write_surface(path: Path, points: Array, faces: Array) -> None:
    """Binary STL has single precision, which far from the origin is too coarse. Text has any."""
    if not is_root():
        return
    mesh, corners = meshio.Mesh(points, [("triangle", faces)]), points[faces]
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
