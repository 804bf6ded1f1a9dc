"""`write_design`, for a Function of either FEniCS or for a mesh of meshio's."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import meshio

from .errors import MeshError
from .report.files import NOT_XML, write_field, write_mesh, write_solid
from .report.plots import picture_of
from .types import FilePath


def write_design(
    design: Any,
    path: FilePath,
    name: str = "design",
    *,
    level: float | None = None,
    thickness: float | None = None,
    smooth: bool = False,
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
        For STL: how far a 2D design is extruded, by default a tenth of its shorter side, or how
        thick a shell is.
    smooth
        For STL: round off the steps of a design on cells, and keep its volume.

    Raises
    ------
    MeshError
        For another ending or kind of design, or an STL of a design with no solid.

    Examples
    --------
    >>> write_design(rho, "design.vtu")
    """
    path, solid = Path(path), Path(path).suffix == ".stl"
    if path.suffix not in (".vtu", ".xdmf", ".stl"):
        raise MeshError(f"Cannot write {path.name}: the name must end in .vtu, .xdmf or .stl.")
    if thickness is not None and not 0 < thickness < math.inf:
        raise MeshError(f"thickness must be a positive number, not {thickness!r}.")
    if not isinstance(name, str) or not name.strip() or NOT_XML.search(name):
        raise MeshError(f"name must be text without control characters, not {name!r}.")
    if hasattr(design, "function_space"):
        from .plugin.pictures import for_file

        picture, tables, comm = for_file(design, solid)
    elif (found := picture_of(design)) is not None:
        picture, tables, comm = found, {}, None
    else:
        raise MeshError(
            "Only a Function, or a meshio.Mesh with one field and no polygons, can be "
            f"written as a design, not {design!r}."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    if solid:
        write_solid(path, picture, level, thickness, smooth)
    elif isinstance(design, meshio.Mesh):
        write_mesh(path, design, name)
    else:
        write_field(path, picture, name, tables)
    if comm is not None:
        comm.barrier()
