"""A deck's quadratic solids on their corners alone, which leaves about a seventh of the nodes."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..fem.cells import CORNERS, EDGES
from ..types import Array
from .deck import Deck
from .model import Block
from .writing import section_lines, tabulated

_LINEAR = {"C3D10": "C3D4", "C3D15": "C3D6", "C3D20": "C3D8I", "C3D20R": "C3D8I"}


def on_corners(deck: Deck) -> Deck:
    """The middle nodes stay in the deck, so its sets and its constraints need no change."""
    found = copy.copy(deck)
    found.blocks = [
        _linear(block, deck) if block.type in _LINEAR else block for block in deck.blocks
    ]
    cards = {id(old.card): new.card for old, new in zip(deck.blocks, found.blocks, strict=True)}
    found.head = [cards.get(id(card), card) for card in deck.head]
    return found


def corner_count(deck: Deck) -> int:
    """Count the nodes that `on_corners` would use."""
    return np.unique(np.concatenate([_corners(block) for block in deck.blocks], axis=None)).size


def _corners(block: Block) -> Array:
    return block.nodes[:, : CORNERS[str(block.kind)]] if block.type in _LINEAR else block.nodes


def _linear(block: Block, deck: Deck) -> Block:
    name, nodes = _LINEAR[block.type], _corners(block)
    head = section_lines(block.card, TYPE=name)[0]
    text = list(tabulated(head, block.numbers, deck.model.numbers[nodes]))
    return block._replace(type=name, nodes=nodes, card=replace(block.card, text=text))


def interpolation(deck: Deck, coarse: Deck) -> sparse.csr_matrix:
    """Give each node that `coarse` has dropped the mean of its edge's ends."""
    count = deck.model.numbers.size
    ends = np.arange(count).repeat(2).reshape(-1, 2)
    for block in (block for block in deck.blocks if block.type in _LINEAR):
        kind = str(block.kind)
        ends[block.nodes[:, CORNERS[kind] :]] = block.nodes[:, EDGES[kind]]
    kept = coarse.nodes
    ends[kept] = kept[:, None]
    halves = np.full(ends.size, 0.5), (np.arange(count).repeat(2), ends.ravel())
    return sparse.csr_matrix(halves, (count, count))
