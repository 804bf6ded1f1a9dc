"""Write a design into a deck. The user's cards stay as they are: a later section overrides
theirs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..types import Array
from .cards import Card
from .deck import Deck
from .steps import TEMPERATURE, Procedure, Step

_OUTPUT = {
    "NODEFILE", "ELFILE", "NODEPRINT", "ELPRINT", "CONTACTFILE", "CONTACTPRINT", "SECTIONPRINT",
    "FACEPRINT", "NODEOUTPUT", "ELEMENTOUTPUT", "CONTACTOUTPUT", "OUTPUT", "RESTART",
}  # fmt: skip
_AT_END = "GLOBAL=YES, FREQUENCY=999999"


class Shares(NamedTuple):
    """Each cell's shares of its material's stiffness and density."""

    moduli: Array
    masses: Array


class Writer:
    """Its own sets and materials begin with a `prefix` that the deck does not have."""

    def __init__(self, deck: Deck) -> None:
        self._deck, self._head = deck, _text(deck.head)
        self.prefix, whole = "SOLO", _text(deck.cards).upper()
        while self.prefix in whole:
            self.prefix += "X"

    def design(self, shares: Shares) -> str:
        """Write the whole deck. Its static steps also print the strain energy."""
        deck, name = self._deck, f"{self.prefix}_ALL"
        lines = [
            self._head,
            *self._sections(shares),
            *listed("ELSET", name, deck.numbers, deck.others),
        ]
        for step in deck.steps:
            total = [f"*EL PRINT, ELSET={name}, TOTALS=ONLY", "ELSE"]
            lines += _with(step.cards, total * (step.procedure is Procedure.STATIC))
        return "\n".join([*lines, ""])

    def job(self, shares: Shares, steps: Sequence[Step]) -> str:
        """Write it with these steps, which print what is needed and nothing else."""
        deck, lines = self._deck, [self._head, *self._sections(shares)]
        for k in range(len(steps)):
            lines += listed("NSET", f"{self.prefix}_N{k}_", deck.model.numbers)
            lines += listed("ELSET", f"{self.prefix}_E{k}_", deck.numbers, deck.others)
            lines += listed("ELSET", f"{self.prefix}_C{k}_", deck.numbers)
        for k, step in enumerate(steps):
            kept = [card for card in step.cards if card.keyword not in _OUTPUT]
            lines += _with(kept, self._requests(step, k, bool(np.all(shares.moduli == 1))))
        return "\n".join([*lines, ""])

    def _requests(self, step: Step, k: int, is_solid: bool) -> list[str]:
        last = _AT_END if step.procedure is not Procedure.FREQUENCY else "GLOBAL=YES"
        nodes = f"*NODE PRINT, NSET={self.prefix}_N{k}_, {last}"
        elements, cells = (f"*EL PRINT, ELSET={self.prefix}_{of}{k}_, {last}" for of in "EC")
        return {
            Procedure.STATIC: [
                nodes,
                "U, RF" if step.driven or is_solid else "U",
                elements,
                "ELSE",
                cells,
                "S",
            ],
            Procedure.FREQUENCY: [nodes, "U", elements, "ELSE"],
            Procedure.HEAT: [nodes, "NT", cells, "HFL"],
        }.get(step.procedure, [])

    def _sections(self, shares: Shares) -> Iterator[str]:
        deck = self._deck
        changed = np.flatnonzero((shares.moduli != 1) | (shares.masses != 1))
        table = np.column_stack([deck.sections, *shares])[changed]
        kinds, which, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
        members = np.split(changed[np.argsort(which.ravel(), kind="stable")], np.cumsum(counts))
        for k, (section, modulus, mass) in enumerate(kinds.tolist()):
            name, card = f"{self.prefix}{k:06}", deck.section_cards[int(section)]
            yield from listed("ELSET", name, deck.numbers[members[k]])
            yield f"*MATERIAL, NAME={name}"
            yield from deck.material(int(section)).scaled(modulus, mass)
            yield from section_lines(card, ELSET=name, MATERIAL=name)

    def under(self, step: Step, forces: Mapping[tuple[int, int], float]) -> Step:
        """Put these point loads in place of a step's own."""
        thermal, numbers = step.procedure is Procedure.HEAT, self._deck.model.numbers
        keyword = "CFLUX" if thermal else "CLOAD"
        rows = [
            f"{numbers[node]}, {dof}, {value:.10e}"
            for (node, dof), value in forces.items()
            if (dof == TEMPERATURE) == thermal
        ]
        loads = Card(keyword, {}, step.cards[0].place, [f"*{keyword}, OP=NEW", *rows])
        end = next(k for k, card in enumerate(step.cards) if card.keyword == "ENDSTEP")
        kept = [card for card in step.cards[:end] if card.keyword != keyword]
        return replace(step, cards=[*kept, loads, step.cards[end]], forces=dict(forces))


def section_lines(card: Card, **changes: str) -> list[str]:
    pairs = (f"{k}={value}" if value else k for k, value in (card.parameters | changes).items())
    return [", ".join([card.text[0].partition(",")[0], *pairs]), *card.lines]


def _text(cards: Iterable[Card]) -> str:
    return "\n".join(line for card in cards for line in card.text)


def _with(cards: Sequence[Card], lines: Sequence[str]) -> list[str]:
    """Write a step with more lines before its end."""
    end = next(k for k, card in enumerate(cards) if card.keyword == "ENDSTEP")
    return [_text(cards[:end]), *lines, _text(cards[end:])]


def listed(keyword: str, name: str, *members: Array) -> list[str]:
    numbers = [*map(str, np.concatenate(members).tolist())]
    rows = (", ".join(numbers[k : k + 10]) for k in range(0, len(numbers), 10))
    return [f"*{keyword}, {keyword}={name}", *rows]


def tabulated(head: str, *columns: Array) -> Iterator[str]:
    """A line holds 16 entries at most, and a number 20 characters."""
    yield head
    for row in np.column_stack(columns).tolist():
        entries = [f"{entry:.12g}" for entry in row]
        yield ",\n".join(", ".join(entries[k : k + 16]) for k in range(0, len(entries), 16))
