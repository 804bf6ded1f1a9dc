"""How a back end describes its meshes and elements to the rest of the plugin."""

from __future__ import annotations

from typing import NamedTuple

from ..types import Array

LAGRANGE = "Lagrange", "Discontinuous Lagrange"


class Cells(NamedTuple):
    """A whole mesh, the same on every rank. Each row of `vertices` counts along x first."""

    kind: str
    dimension: int
    points: Array
    vertices: Array
    is_straight: bool

    @property
    def corners(self) -> Array:
        return self.points[self.vertices]

    @property
    def is_simplex(self) -> bool:
        return self.vertices.shape[1] == self.dimension + 1


class Element(NamedTuple):
    """`parts` are those of a mixed element, or the components of a vector or a tensor."""

    family: str
    degree: int
    shape: tuple[int, ...]
    parts: tuple[Element, ...] = ()

    @property
    def scalars(self) -> list[Element]:
        return [scalar for part in self.parts for scalar in part.scalars] or [self]

    @property
    def fields(self) -> list[Element]:
        """The scalars, vectors and tensors that it is made of."""
        return (
            [it for part in self.parts for it in part.fields] if self.family == "Mixed" else [self]
        )

    @property
    def is_lagrange(self) -> bool:
        return all(scalar.family in LAGRANGE for scalar in self.scalars)
