"""The mean of several quantities around each coefficient of a control."""

from __future__ import annotations

from collections.abc import Sequence

from scipy.spatial import KDTree

from ...types import Array
from ..controls import Field
from ..stack import stack
from .expressions import Quantity


class Averages:
    """Weighted by the coefficient's own basis function or, failing that, in the nearest cell."""

    def __init__(self, quantities: Sequence[Quantity], layout: Field) -> None:
        mesh, self._nearest = stack.mesh_in(quantities[0].measure.ufl_domain()), None
        if stack.identity(mesh) != stack.identity(layout.mesh) or not layout.has_positive_basis:
            cells = Field(stack.function_in(stack.discontinuous_space(mesh)))
            self._nearest, layout = KDTree(cells.points).query(layout.points)[1], cells
        self._layout, self._integrals = layout, stack.Integrals(quantities, layout.space)

    def __call__(self) -> Array:
        means = self._integrals() / self._layout.volumes[:, None]
        return means if self._nearest is None else means[self._nearest]
