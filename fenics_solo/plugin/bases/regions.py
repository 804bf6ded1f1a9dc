"""Which coefficients of a field lie in a region."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import dolfin
import numpy as np

from ...errors import ProblemError
from ...types import Array
from ..controls import Field

Region: TypeAlias = "dolfin.SubDomain | Callable[[Array], bool] | tuple[dolfin.MeshFunction, int]"


def region_mask(field: Field, region: Region) -> Array:
    """`region` is a `SubDomain`, a function of a point, or `(cell_tags, tag)`."""
    if isinstance(region, dolfin.cpp.mesh.SubDomain):
        mask = np.array([region.inside(point, False) for point in field.points], dtype=bool)
    elif callable(region):
        mask = np.array([region(point) for point in field.points], dtype=bool)
    elif isinstance(region, tuple) and len(region) == 2 and hasattr(region[0], "where_equal"):
        mask = _tagged(field, *region)
    else:
        raise ProblemError(
            f"A region is a SubDomain, a function of a point or (cell_tags, tag), not {region!r}."
        )
    if not mask.any():
        raise ProblemError(f"The fixed region {region!r} holds no part of the control.")
    return mask


def _tagged(field: Field, tags: dolfin.MeshFunction, tag: int) -> Array:
    mesh, dofmap = field.space.mesh(), field.space.dofmap()
    if tags.dim() != mesh.topology().dim() or tags.size() != mesh.num_cells():
        raise ProblemError("The tags of a fixed region must mark the cells of the control's mesh.")
    local = np.array([dofmap.cell_dofs(cell) for cell in tags.where_equal(tag)], dtype=int)
    dofs = dofmap.tabulate_local_to_global_dofs()[local.ravel()]
    mask = np.zeros(field.size, dtype=bool)
    mask[np.concatenate(field.comm.allgather(dofs)).astype(int)] = True
    return mask
