"""A deck's materials, and each of them as it is at a lower density."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .cards import Card, key

_KEPT = "EXPANSION", "SPECIFICHEAT", "DAMPING", "ELECTRICALCONDUCTIVITY", "MAGNETICPERMEABILITY"
_SCALED = "ELASTIC", "HYPERELASTIC", "PLASTIC", "CYCLICHARDENING", "CONDUCTIVITY", "DENSITY"
_OTHERS = (
    "CREEP", "USERMATERIAL", "DEPVAR", "DEFORMATIONPLASTICITY", "HYPERFOAM", "FLUIDCONSTANTS",
    "SPECIFICGASCONSTANT", "MOHRCOULOMB", "MOHRCOULOMBHARDENING", "RATEDEPENDENT", "VISCOELASTIC",
)  # fmt: skip
# Void must not yield before the solid does (Maute, Schwarz and Ramm 1998).
_STRENGTH = 2 / 3
# For each line of a record, the power of the modulus's share that multiplies each entry.
_POWERS: dict[tuple[str, str], list[list[float]]] = {
    ("ELASTIC", "ISO"): [[1]],
    ("ELASTIC", "ORTHO"): [[1] * 8, [1]],
    ("ELASTIC", "ENGINEERINGCONSTANTS"): [[1, 1, 1, 0, 0, 0, 1, 1], [1]],
    ("ELASTIC", "ANISO"): [[1] * 8, [1] * 8, [1] * 5],
    ("CONDUCTIVITY", "ISO"): [[1]],
    ("CONDUCTIVITY", "ORTHO"): [[1] * 3],
    ("CONDUCTIVITY", "ANISO"): [[1] * 6],
    ("HYPERELASTIC", "NEOHOOKE"): [[1, -1]],
    ("HYPERELASTIC", "MOONEY-RIVLIN"): [[1, 1, -1]],
    ("HYPERELASTIC", "YEOH"): [[1, 1, 1, -1, -1, -1]],
    ("PLASTIC", "ISO"): [[_STRENGTH]],
    ("CYCLICHARDENING", "ISO"): [[_STRENGTH]],
    ("DENSITY", "ISO"): [[1]],
}


@dataclass
class Material:
    cards: list[Card]

    def first(self, keyword: str) -> float:
        """Return the first number of a property, or 0 if it has none."""
        cards = (card for card in self.cards if card.keyword == keyword)
        return next((c.numbers(r, row[:1])[0] for c in cards for r, row in c.rows()), 0.0)

    def unscalable(self) -> Card | None:
        return next((c for c in self.cards if c.keyword not in _KEPT and not _powers(c)), None)

    def scaled(self, modulus: float, mass: float) -> Iterator[str]:
        """Write its cards, with these shares of its stiffness and of its density."""
        for card in self.cards:
            if not (powers := _powers(card)):
                yield from card.text
                continue
            yield card.text[0]
            share = mass if card.keyword == "DENSITY" else modulus
            for k, (row, entries) in enumerate(card.rows()):
                own = np.r_[powers[k % len(powers)], np.zeros(len(entries))][: len(entries)]
                yield ", ".join(f"{x:.10e}" for x in card.numbers(row, entries) * share**own)


def _powers(card: Card) -> list[list[float]] | None:
    kind = key(card.parameters.get("TYPE", "ISO"))
    if card.keyword == "HYPERELASTIC":
        kind = next(iter(card.parameters), "")
    return _POWERS.get((card.keyword, kind.removesuffix("TROPIC")))


def read_materials(cards: Sequence[Card]) -> dict[str, Material]:
    materials, current = {}, Material([])
    for card in cards:
        if card.keyword == "MATERIAL":
            materials[card.name("NAME")] = current = Material([])
        elif card.keyword in (*_KEPT, *_SCALED, *_OTHERS) and materials:
            current.cards += [card] * (card.keyword != "DAMPING")  # which may be the whole model's
    return materials
