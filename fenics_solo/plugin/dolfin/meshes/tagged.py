"""What `read_mesh` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import dolfin
import numpy as np

from ....errors import MeshError
from .marking import Marks, NamedMeasure


@dataclass(frozen=True)
class TaggedMesh:
    """`regions` marks cells and `boundaries` facets, 0 where untagged. `names` maps to tags.

    The measures take a tag or a name, and are right also where groups overlap.
    """

    mesh: dolfin.Mesh
    regions: dolfin.MeshFunction
    boundaries: dolfin.MeshFunction
    names: dict[str, int]
    _cell_marks: Marks = field(default_factory=dict, repr=False)
    _facet_marks: Marks = field(default_factory=dict, repr=False)

    @property
    def dx(self) -> dolfin.Measure:
        return self._measure("dx", self.regions, self._cell_marks)

    @property
    def ds(self) -> dolfin.Measure:
        return self._measure("ds", self.boundaries, self._facet_marks)

    @property
    def dS(self) -> dolfin.Measure:
        """On interior facets."""
        return self._measure("dS", self.boundaries, self._facet_marks)

    def region(self, group: str | int) -> tuple[dolfin.MeshFunction, int]:
        """Marks on all cells of one group, and their tag: a basis's `fixed` takes the pair."""
        return self._alone(self.regions, self._cell_marks, group)

    def boundary(self, group: str | int) -> tuple[dolfin.MeshFunction, int]:
        """Likewise for facets, as in `DirichletBC(V, value, *part.boundary("walls"))`."""
        return self._alone(self.boundaries, self._facet_marks, group)

    def _measure(self, kind: str, function: dolfin.MeshFunction, marks: Marks) -> dolfin.Measure:
        measure = NamedMeasure(kind, domain=self.mesh, subdomain_data=function)
        measure.marks = marks
        return measure

    def _alone(
        self, function: dolfin.MeshFunction, marks: Marks, group: str | int
    ) -> tuple[dolfin.MeshFunction, int]:
        if group not in marks:
            raise MeshError(f"{group!r} is none of the groups of that dimension: {list(marks)}.")
        alone = dolfin.MeshFunction("size_t", self.mesh, function.dim(), 0)
        alone.array()[:] = np.isin(function.array(), marks[group])
        return alone, 1
