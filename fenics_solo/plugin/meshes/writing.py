"""Write designs for ParaView."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import dolfin
import meshio
import numpy as np

from ...errors import MeshError
from ...ranks import is_root
from ...types import FilePath
from . import xdmf
from .pictures import sample


def write_design(design: dolfin.Function, path: FilePath, name: str = "design") -> None:
    """Write a design for ParaView. Under `mpirun`, call it on every rank.

    Parameters
    ----------
    design
        A Function, such as `solve()` returns.
    path
        The file to write, ending in `.vtu` or `.xdmf`.
    name
        What the field is called in the file.

    Examples
    --------
    >>> write_design(rho, "design.vtu")
    """
    path = Path(path)
    if path.suffix not in (".vtu", ".xdmf"):
        raise MeshError(f"Cannot write {path.name}: the name must end in .vtu or .xdmf.")
    if not isinstance(design, dolfin.Function):
        raise MeshError(f"Only a Function can be written as a field, not {design!r}.")
    picture = sample(design)
    if not is_root():
        return
    values = picture.values
    if values.shape[1] == 2:  # ParaView's vectors have three components
        values = np.pad(values, ((0, 0), (0, 1)))
    data: Any = values[:, 0] if values.shape[1] == 1 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    mesh = meshio.Mesh(
        np.pad(picture.points, ((0, 0), (0, 3 - picture.points.shape[1]))),
        [(picture.cell_type, picture.cells)],
        point_data={} if picture.on_cells else {name: data},
        cell_data={name: [data]} if picture.on_cells else {},
    )
    (xdmf if path.suffix == ".xdmf" else meshio.vtu).write(str(path), mesh)
