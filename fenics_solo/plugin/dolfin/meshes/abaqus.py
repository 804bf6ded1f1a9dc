"""The mesh and the groups of an input deck."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ....decks.cards import read_cards
from ....decks.model import Model
from ....fem.cells import DIMENSIONS
from .contents import Contents
from .tags import in_runs

_POINTLIKE = "SPRING", "DASHPOT", "MASS", "ROTARYI", "GAP", "DCOUP", "CONN"


def read(path: Path) -> Contents:
    model = Model(cards := read_cards(path))
    node_sets = {name: model.nodes(name) for name in model.node_sets.names.values()}
    contents = Contents(model.points, [], node_sets=node_sets)
    sets = {name: model.element_sets[name] for name in model.element_sets.names.values()}
    for block in model.blocks:
        if block.kind is None:
            if not block.type.startswith(_POINTLIKE):
                contents.losses.append(f"its elements of the type {block.type} are left out")
            continue
        labels = [np.zeros(block.numbers.size, dtype=np.int32)]
        for number, (name, members) in enumerate(sets.items(), 1):
            if (inside := np.isin(block.numbers, members)).any():
                labels.append(np.int32(number) * inside)
                contents.names[DIMENSIONS[block.kind], number] = name
        contents.blocks += in_runs(block.kind, block.nodes, np.transpose(labels))
    if any(card.keyword == "SURFACE" for card in cards):
        contents.losses.append("its *SURFACE entries are not read. Name those by sets of nodes")
    return contents
