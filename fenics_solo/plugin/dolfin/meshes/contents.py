"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ....fem.cells import DIMENSIONS
from ....types import Array


class Block(NamedTuple):
    """Elements of one kind, with their corners in VTK's order, that are all in these `groups`."""

    kind: str
    corners: Array
    groups: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.kind]


@dataclass
class Contents:
    """`names` are by a group's dimension and number. `losses` are for the user to hear of.

    `node_sets` name boundaries by their points, as Abaqus does.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, Array] = field(default_factory=dict)
    losses: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.corners)), default=0)
