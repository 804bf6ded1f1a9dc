"""Which coefficients of a field lie in a region."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from ...errors import ProblemError
from ...types import Array
from ..controls import Field
from ..stack import stack

Region: TypeAlias = Any


def region_mask(field: Field, region: Region) -> Array:
    """`region` is a `SubDomain`, a function of a point, or `(cell_tags, tag)`."""
    if hasattr(region, "inside"):
        mask = np.array([region.inside(point, False) for point in field.points], dtype=bool)
    elif callable(region):
        mask = np.array([region(point) for point in field.points], dtype=bool)
    elif isinstance(region, tuple) and len(region) == 2 and hasattr(region[0], "dim"):
        mask = _tagged(field, *region)
    else:
        raise ProblemError(
            f"A region is a SubDomain, a function of a point or (cell_tags, tag), not {region!r}."
        )
    if not mask.any():
        raise ProblemError(f"The fixed region {region!r} holds no part of the control.")
    return mask


def _tagged(field: Field, tags: Any, tag: int) -> Array:
    if (marks := stack.cell_tags(field.mesh, tags)) is None:
        raise ProblemError("The tags of a fixed region must mark the cells of the control's mesh.")
    mask = np.zeros(field.size, dtype=bool)
    mask[stack.cell_dofs(field.space)[marks == tag]] = True
    return mask
