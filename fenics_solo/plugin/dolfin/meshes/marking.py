"""Groups that may overlap, on a MeshFunction that has one mark for each entity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfin
import numpy as np

from ....types import Array
from ..backend import ufl
from ..tables import entity_corners
from .reducing import Elements

Marks = dict[int | str, tuple[int, ...]]


class NamedMeasure(ufl.Measure):
    """Called with a group's number or name, it measures all the marks that the group has."""

    marks: Mapping[int | str, tuple[int, ...]]

    def __call__(self, subdomain_id: Any = None, *arguments: Any, **keywords: Any) -> Any:
        groups = subdomain_id if isinstance(subdomain_id, tuple) else (subdomain_id,)
        if any(
            isinstance(group, str | int | np.integer) and group in self.marks for group in groups
        ):
            found = sorted({mark for group in groups for mark in self.marks.get(group, (group,))})
            subdomain_id = found[0] if len(found) == 1 else tuple(found)
        return super().__call__(subdomain_id, *arguments, **keywords)


def marks_of(elements: Elements, spare: int) -> tuple[Array, Marks]:
    """Each element's mark, and each group's marks. A new one, above `spare`, is for an overlap
    that is not the whole of one of its groups."""
    groups = dict(sorted(elements.groups.items(), key=lambda item: len(item[1])))
    table = np.zeros((len(elements.corners), len(groups)), dtype=bool)
    for column, rows in enumerate(groups.values()):
        table[rows, column] = True
    marks, pieces = np.zeros(len(table), dtype=np.uintp), dict[int | str, tuple[int, ...]]()
    if not groups:
        return marks, pieces
    kinds, which = np.unique(table, axis=0, return_inverse=True)
    for kind, chosen in enumerate(kinds):
        owners, rows = (
            np.array(list(groups))[chosen].tolist(),
            np.flatnonzero(which.ravel() == kind),
        )
        if owners:
            whole = len(owners) == 1 or len(groups[owners[0]]) == rows.size
            spare += not whole
            marks[rows] = mark = owners[0] if whole else spare
            pieces |= {owner: (*pieces.get(owner, ()), mark) for owner in owners}
    return marks, pieces


def marked(mesh: dolfin.Mesh, dimension: int, corners: Array, marks: Array) -> dolfin.MeshFunction:
    """Match by vertex numbers, as DOLFIN renumbers cells and creates facets itself."""
    function = dolfin.MeshFunction("size_t", mesh, dimension, 0)
    if marks.any():
        ours = np.asarray(mesh.topology().global_indices(0))[entity_corners(mesh, dimension)]
        which = np.unique(np.sort(np.vstack([corners, ours])), axis=0, return_inverse=True)[
            1
        ].ravel()
        lookup = np.zeros(which.max() + 1, dtype=np.uintp)
        lookup[which[: len(corners)]] = marks
        function.array()[:] = lookup[which[len(corners) :]]
    return function
