"""A deck as a model to optimise: its cells with their sections, and what it may not hold."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import meshio
import numpy as np

from ..errors import MeshError
from ..fem.cells import CORNERS, DIMENSIONS, as_boxes
from ..fem.grid import Grid
from ..types import Array
from .cards import Card, read_cards
from .materials import Material, read_materials
from .model import Block, Model
from .steps import Procedure, Step, split_steps

_SECTIONS = "SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION"
_STORE_ENERGY = "B", "T", "SPRING"
_NONLINEAR = {"PLASTIC", "HYPERELASTIC", "CONTACTPAIR"}
_REFUSED = {
    "MODELCHANGE": "elements may not come and go",
    "CHANGEMATERIAL": "a material may not change between steps",
    "CHANGESOLIDSECTION": "a section may not change between steps",
    "REFINEMESH": "the mesh may not change",
    "SUBMODEL": "the results of another job would not follow the design",
    "CYCLICSYMMETRYMODEL": "the energies would be those of one sector. Tie its sides by *EQUATION",
    "NODALTHICKNESS": "give each section its own thickness",
}
SECTOR = 180  # CalculiX prints the energies and the forces of 2 degrees of an axisymmetric model


class Deck:
    """Its *cells* are the solids and the shells that have a section, block by block.

    `numbers` are their elements', `sections` says which of `section_cards` each has, and `others`
    are the numbers of the beams and springs.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.cards = path, read_cards(path)
        self.model = model = Model(self.cards)
        self._refuse_what_cannot_be_done()
        self.head, self.steps = split_steps(self.cards, model)
        self.materials = read_materials(self.head)
        self.section_cards = [card for card in self.head if card.keyword in _SECTIONS]
        self.blocks: list[Block] = []
        assigned: dict[int, int] = {}
        for k, card in enumerate(self.section_cards):
            assigned |= dict.fromkeys(self._elements(card).tolist(), k)
        for block in (b for b in model.blocks if b.kind and DIMENSIONS[b.kind] > 1):
            if (kept := np.isin(block.numbers, list(assigned))).any():
                self.blocks.append(
                    block._replace(numbers=block.numbers[kept], nodes=block.nodes[kept])
                )
        if not self.blocks:
            raise MeshError("it has no solids or shells with a *SOLID SECTION or a *SHELL SECTION")
        self.numbers = np.concatenate([block.numbers for block in self.blocks])
        self.sections = np.array([assigned[number] for number in self.numbers.tolist()])
        lines = (b.numbers for b in model.blocks if b.type.startswith(_STORE_ENERGY))
        self.others = np.concatenate([np.empty(0, np.int64), *lines])

    def _refuse_what_cannot_be_done(self) -> None:
        if self.model.assembled is not None:
            raise self.model.assembled.fault(
                "CalculiX ignores assemblies. Save the deck without parts"
            )
        for card in self.cards:
            if card.keyword in _REFUSED:
                raise card.fault(_REFUSED[card.keyword])
            if {"FILE", "READ", "INPUT"} & card.parameters.keys():
                raise card.fault("it reads another file. Use *INCLUDE, or write its data here")

    def _elements(self, card: Card) -> Array:
        try:
            return self.model.element_sets[card.name("ELSET")]
        except KeyError:
            raise card.fault(f"there is no set {card.parameters['ELSET']}") from None

    def cells_in(self, name: str) -> Array:
        """Mark the cells of an element set, or one by its number. Raises `KeyError`."""
        return np.isin(self.numbers, int(name) if name.isdigit() else self.model.element_sets[name])

    def steps_of(self, procedure: Procedure) -> list[int]:
        return [k for k, step in enumerate(self.steps) if step.procedure is procedure]

    def material(self, section: int) -> Material:
        card = self.section_cards[section]
        if "COMPOSITE" in card.parameters:
            raise card.fault("a composite cannot be designed. Leave it out with --design")
        if card.name("MATERIAL") not in self.materials:
            raise card.fault(f"there is no material {card.parameters['MATERIAL']}")
        return self.materials[card.name("MATERIAL")]

    def is_scalable(self, section: int) -> bool:
        composite = "COMPOSITE" in self.section_cards[section].parameters
        return not (composite or self.material(section).unscalable())

    def of_material(self, keyword: str) -> Array:
        """Give each cell the first number of a property of its material."""
        plain = [k for k, c in enumerate(self.section_cards) if "COMPOSITE" not in c.parameters]
        values = np.zeros(len(self.section_cards))
        values[plain] = [self.material(k).first(keyword) for k in plain]
        return values[self.sections]

    def accelerations(self, step: Step, places: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the cells under each body load, and its force on a unit mass at some `places`."""
        for (target, label), (size, *rest) in step.body_loads.items():
            vectors = np.reshape([*rest, *[0.0] * 6][:6], (2, 3))
            axis = vectors[int(label == "CENTRIF")]
            axis, arms = axis / np.linalg.norm(axis), places - vectors[0]
            pull = arms - np.outer(arms @ axis, axis) if label == "CENTRIF" else 0 * arms + axis
            yield self.cells_in(target), size * pull

    def by_block(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([block.numbers.size for block in self.blocks])[:-1])

    def cell_means(self, nodal: Array) -> Array:
        return np.concatenate([nodal[block.nodes].mean(axis=1) for block in self.blocks])

    @property
    def nodes(self) -> Array:
        """The rows of the nodes that its cells use."""
        return np.unique(np.concatenate([block.nodes for block in self.blocks], axis=None))

    @cached_property
    def centres(self) -> Array:
        return self.cell_means(self.model.points)

    @cached_property
    def is_axisymmetric(self) -> bool:
        return any("AX" in block.type for block in self.blocks)

    @cached_property
    def is_linear(self) -> bool:
        return not any(
            card.keyword in _NONLINEAR or card.parameters.get("NLGEOM", "NO").upper() != "NO"
            for card in self.cards
        )

    @cached_property
    def thicknesses(self) -> Array:
        """Of the shells and the plane elements. A composite's is that of all its layers."""
        found = [
            sum(card.numbers(row, entries[:1])[0] for row, entries in card.rows()) or 1.0
            for card in self.section_cards
        ]
        return np.array(found)[self.sections]

    @cached_property
    def volumes(self) -> Array:
        found = []
        for block, thickness in zip(self.blocks, self.by_block(self.thicknesses), strict=True):
            size = Grid(self.mesh([block])).volumes
            if "AX" in block.type:
                thickness = 2 * np.pi * self.model.points[block.nodes, 0].mean(axis=1)
            found.append(size if DIMENSIONS[str(block.kind)] == 3 else size * thickness)
        return np.concatenate(found)

    def mesh(self, blocks: list[Block] | None = None) -> meshio.Mesh:
        return meshio.Mesh(self.model.points, [*map(_in_meshio, blocks or self.blocks)])


def _in_meshio(block: Block) -> tuple[str, Array]:
    kind, nodes = str(block.kind), block.nodes
    if nodes.shape[1] == CORNERS[kind]:
        return kind, nodes
    if kind == "wedge":  # meshio has no quadratic one
        return "hexahedron20", as_boxes(kind, nodes)
    return f"{kind}{nodes.shape[1]}", nodes
