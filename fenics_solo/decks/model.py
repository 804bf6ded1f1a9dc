"""The nodes, the elements and the sets of a deck.

meshio's reader loses parts, included sets and cells after a comment, and mistakes a set's members.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import MeshError
from ..types import Array
from .cards import Card, key

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLID = re.compile(r"(?:D?C|F|AC|COH|DCC)3D(4|5|6|8|10|15|20|27)(?!\d)|SC(6|8)")
_SHEET = re.compile(r"(?:CP[SE]G?|C?[CG]AX|DC2D|DCAX|AC2D|M3D|R3D|SFM3D|STRI|[DU]?S)([34689])")
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D)([23])|(?:B|PIPE)[23]([123])")
_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"
_SCOPE = 2**32  # each instance numbers its own nodes and elements, and this keeps them apart


class Block(NamedTuple):
    """Elements of one `type`, with their nodes in VTK's order. A spring or a mass has no `kind`."""

    type: str
    kind: str | None
    numbers: Array
    nodes: Array
    card: Card


@dataclass
class Sets:
    """Their `members` and their `names` as first written, both by keys."""

    members: dict[str, list[Array]] = field(default_factory=lambda: defaultdict(list))
    names: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, members: Array) -> None:
        self.names.setdefault(key(name), name)
        self.members[key(name)].append(members)

    def __getitem__(self, name: str) -> Array:
        """Raises `KeyError` for one that there is not."""
        return np.unique(np.concatenate(self.members[key(self.names[key(name)])]))


class Model:
    """`numbers` are the nodes' in rising order, and `points` their places.

    `assembled` is the card of an instance, if any has moved or repeats another's numbers.
    """

    def __init__(self, cards: Sequence[Card]) -> None:
        self._places: dict[int, list[float]] = {}
        self.blocks: list[Block] = []
        self.node_sets, self.element_sets = Sets(), Sets()
        self.assembled: Card | None = None
        scoped = list(_by_instance(cards))
        self._scopes = {key(name): k for k, (name, *_) in enumerate(scoped) if name}
        first = 0 if _defines(scoped[0][2]) else 1
        self._offsets = [max(k - first, 0) * _SCOPE for k in range(len(scoped))]
        self._shared = _shared_names([own for *_, own in scoped])
        for k in [*range(1, len(scoped)), 0]:  # the assembly's sets may name those of its parts
            name, instance, own = scoped[k]
            if self._offsets[k] or np.any(_placement(instance) != np.eye(4)):
                self.assembled = self.assembled or instance
            for card in own:
                self._read(card, k, name, _placement(instance))
        self.numbers = np.array(sorted(self._places), dtype=np.int64)
        self.points = np.reshape([self._places[n] for n in self.numbers.tolist()], (-1, 3))
        self.blocks = [block._replace(nodes=self._located(block)) for block in self.blocks]
        if not self.blocks:
            raise MeshError("it has no *ELEMENT")

    def nodes(self, name: str) -> Array:
        """Return the rows of a node set, or of one node by its number. Raises `KeyError`."""
        members = np.array([int(name)]) if name.strip().isdigit() else self.node_sets[name]
        return np.flatnonzero(np.isin(self.numbers, members))

    def _located(self, block: Block) -> Array:
        rows = np.searchsorted(self.numbers, block.nodes).clip(max=self.numbers.size - 1)
        if block.nodes.size and (
            not self.numbers.size or np.any(self.numbers[rows] != block.nodes)
        ):
            missing = np.setdiff1d(block.nodes, self.numbers)[0] % _SCOPE
            raise block.card.fault(f"an element has the node {missing}, which no *NODE gives")
        return rows

    def _read(self, card: Card, scope: int, instance: str, placement: Array) -> None:
        offset = self._offsets[scope]
        sets, parameter = (
            (self.node_sets, "NSET") if card.keyword[0] == "N" else (self.element_sets, "ELSET")
        )
        if card.keyword in _GENERATORS and (card.lines or card.keyword != "SYSTEM"):
            raise card.fault(
                "it is not read. Save the deck with every node and element written out"
            )
        if card.keyword == "NODE":
            members = self._read_nodes(card, offset, placement)
        elif card.keyword == "ELEMENT":
            self.blocks.append(_block(card, offset))
            members = self.blocks[-1].numbers
        elif card.keyword in ("NSET", "ELSET"):
            card.name(parameter)
            members = np.concatenate(
                [np.empty(0, np.int64), *self._members(card, sets, scope, instance)]
            )
        else:
            return
        if name := card.parameters.get(parameter):
            sets.add(self._qualified(instance, name), members)

    def _qualified(self, instance: str, name: str) -> str:
        return f"{instance}.{name}" if instance and key(name) in self._shared else name

    def _read_nodes(self, card: Card, offset: int, placement: Array) -> Array:
        if key(card.parameters.get("SYSTEM", "R")) != "R":
            raise card.fault("only rectangular coordinates are read")
        table = np.reshape(
            [[*card.numbers(row, entries[:4]), 0, 0, 0][:4] for row, entries in card.rows()],
            (-1, 4),
        )
        for row in np.flatnonzero((table[:, 0] % 1 != 0) | ~np.isfinite(table).all(axis=1))[:1]:
            raise card.fault("a node needs a whole number, and then its coordinates", int(row))
        numbers = offset + table[:, 0].astype(np.int64)
        places = table[:, 1:] @ placement[:3, :3].T + placement[:3, 3]
        self._places.update(zip(numbers.tolist(), places.tolist(), strict=True))
        return numbers

    def _members(self, card: Card, sets: Sets, scope: int, instance: str) -> Iterator[Array]:
        if "INSTANCE" in card.parameters:
            instance = card.parameters["INSTANCE"]
            scope = self._scopes.get(key(instance), scope)
        if card.keyword == "NSET" and "ELSET" in card.parameters:
            chosen = self.element_sets[self._qualified(instance, card.parameters["ELSET"])]
            yield from (b.nodes[np.isin(b.numbers, chosen)].ravel() for b in self.blocks)
        for row, entries in card.rows():
            if "GENERATE" in card.parameters:
                first, last, step = map(int, [*card.numbers(row, entries), 0, 0][:3])
                if last < first or last - first > _SCOPE // 40:
                    raise card.fault("GENERATE needs a first and a last number, and a step", row)
                yield self._offsets[scope] + np.arange(first, last + 1, step or 1)
                continue
            yield self._offsets[scope] + np.array(
                [int(e) for e in entries if e.isdigit()], np.int64
            )
            for entry in (e for e in entries if e and not e.isdigit()):
                owner, _, name = entry.strip('"').rpartition(".")
                if key(owner) not in self._scopes:
                    owner, name = instance, entry
                try:
                    yield (
                        self._offsets[self._scopes[key(owner)]] + np.array([int(name)])
                        if name.isdigit()
                        else sets[self._qualified(owner, name)]
                    )
                except KeyError:
                    raise card.fault(
                        f"{entry!r} is neither a number nor an earlier set", row
                    ) from None


def _defines(cards: Sequence[Card]) -> bool:
    return any(card.keyword in ("NODE", "ELEMENT") for card in cards)


def _by_instance(cards: Sequence[Card]) -> Iterator[tuple[str, Card | None, list[Card]]]:
    """Yield the cards outside all parts, and then each instance's name, its card and its cards."""
    outside: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances, current = [], outside
    for card in cards:
        if card.keyword == "PART":
            parts[card.name("NAME")] = current = [card]
        elif card.keyword == "INSTANCE":
            if card.name("PART") not in parts:
                raise card.fault("there is no such *PART")
            current = list(parts[card.name("PART")])
            instances.append((card.parameters.get("NAME", ""), card, current))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    yield "", None, outside
    yield from instances or ((own[0].parameters["NAME"], own[0], own) for own in parts.values())


def _shared_names(scopes: Sequence[Sequence[Card]]) -> set[str]:
    """Find the names of sets that more than one scope has."""
    seen, shared = set[str](), set[str]()
    for cards in scopes:
        defining = (card for card in cards if card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET"))
        own = {key(card.parameters.get(p, "")) for card in defining for p in ("NSET", "ELSET")}
        seen, shared = seen | own, shared | (seen & own)
    return shared


def _placement(instance: Card | None) -> Array:
    """An instance is shifted, and then turned about the axis through two points."""
    found = np.eye(4)
    for row, entries in instance.rows() if instance else ():
        assert instance is not None
        numbers = np.array([*instance.numbers(row, entries), *[0.0] * 7])
        if not row:
            found[:3, 3] = numbers[:3]
        elif numbers[6]:
            start, axis = numbers[:3], numbers[3:6] - numbers[:3]
            turn = Rotation.from_rotvec(numbers[6] * axis / np.linalg.norm(axis), degrees=True)
            found[:3, :3], found[:3, 3] = turn.as_matrix(), start + turn.apply(found[:3, 3] - start)
    return found


def _shape(element: str) -> tuple[str | None, int]:
    """Return a type's kind of cell, and its number of nodes."""
    if match := _SOLID.match(element):
        return _SOLIDS.get(count := int(match[1] or match[2]), "hexahedron"), count
    if match := _SHEET.match(element):
        return "triangle" if (count := int(match[1])) in (3, 6) else "quad", count
    if match := _LINE.match(element):
        return "line", int(match[1] or 2 + (match[2] == "2"))
    return None, 0


def _block(card: Card, offset: int) -> Block:
    """An element goes on over as many lines as its nodes need. Any beyond those are ignored."""
    kind, count = _shape(element := card.name("TYPE"))
    rows, pending = [], list[float]()
    for row, entries in card.rows():
        pending += card.numbers(row, [entry for entry in entries if entry])
        if len(pending) > count:
            rows.append(pending[: 1 + count])
            pending = []
    if pending:
        raise card.fault(
            f"an element of the type {element} needs {count} nodes", len(card.lines) - 1
        )
    table = offset + np.reshape(rows, (-1, 1 + count)).astype(np.int64)
    nodes = table[:, [1, 3, 2]] if (kind, count) == ("line", 3) else table[:, 1:]
    return Block(element, kind, table[:, 0], nodes, card)
