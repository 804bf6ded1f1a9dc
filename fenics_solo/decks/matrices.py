"""Take every element's matrices, and all that ties or holds the nodes, from one run of CalculiX.

The run solves nothing. It assembles the deck beside a copy in which no two elements share a node,
so each element is a block of its own. A unit spring joins each of the deck's nodes to a free probe,
whose row then shows how that node follows the independent unknowns.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..fem.cells import CORNERS, DIMENSIONS
from ..memory import Memory
from ..types import Array
from .deck import SECTOR, Deck
from .running import SolverError
from .writing import listed, section_lines, tabulated

_SMOOTH = np.cos(np.radians(20))  # CalculiX gives shells one normal where they meet within this
_ROUND_OFF = 1e-11
# A node's unknowns: 3 motions, 3 rotations, the stretch of its thickness, and 3 of its mid-layer.
WIDTH, _STRETCH = 10, 6


class MatrixJob:
    """The supports are those of the first step. Its own sets begin with the `prefix`."""

    def __init__(self, deck: Deck, prefix: str) -> None:
        self._deck, self._prefix = deck, prefix
        self._probes = deck.model.numbers.max() + 1 + np.arange(deck.model.numbers.size)
        ends = self._probes[-1] + 1 + np.cumsum([0, *(block.nodes.size for block in deck.blocks)])
        self._copies = [
            np.arange(start, end).reshape(block.nodes.shape)
            for start, end, block in zip(ends, ends[1:], deck.blocks, strict=False)
        ]
        self._first = 1 + max(block.numbers.max(initial=0) for block in deck.model.blocks)
        self._normals = _normals(deck)

    def text(self) -> str:
        deck, lines = self._deck, []
        for card in deck.head:
            lines += card.text
            if card.keyword == "MATERIAL" and not deck.materials[card.name("NAME")].first(
                "DENSITY"
            ):
                lines += ["*DENSITY", "1."]
        lines += [*self._copy(), *self._springs(), "*STEP", "*FREQUENCY, SOLVER=MATRIXSTORAGE"]
        supports = (card for card in deck.steps[0].cards if card.keyword == "BOUNDARY")
        lines += [line for card in supports for line in card.text]
        return "\n".join([*lines, "*END STEP", ""])

    def _copy(self) -> Iterator[str]:
        deck = self._deck
        numbers = self._first + np.arange(deck.numbers.size)
        for k, (block, own) in enumerate(zip(deck.blocks, deck.by_block(numbers), strict=True)):
            copies = self._copies[k]
            yield from tabulated("*NODE", copies.ravel(), deck.model.points[block.nodes.ravel()])
            yield from tabulated(f"*ELEMENT, TYPE={block.type}", own, copies)
            if k in self._normals:
                owners = np.repeat(own, copies.shape[1])
                yield from tabulated(
                    "*NORMAL", owners, copies.ravel(), self._normals[k].reshape(-1, 3)
                )
        for section in np.unique(deck.sections):
            name = f"{self._prefix}{section:06}"
            yield from listed("ELSET", name, numbers[deck.sections == section])
            yield from section_lines(deck.section_cards[section], ELSET=name)

    def _springs(self) -> Iterator[str]:
        model, count = self._deck.model, self._probes.size
        yield from tabulated("*NODE", self._probes, model.points)
        for axis in range(3):
            name = f"{self._prefix}_PROBE{axis}"
            numbers = self._first + self._deck.numbers.size + axis * count + np.arange(count)
            head = f"*ELEMENT, TYPE=SPRING2, ELSET={name}"
            yield from tabulated(head, numbers, model.numbers, self._probes)
            yield from (f"*SPRING, ELSET={name}", f"{axis + 1}, {axis + 1}", "1.")

    def read(self, folder: Path) -> Memory:
        """Give each block's `stiffness` and `mass` by its cells, and the entries of the `ties`.

        A cell's unknowns go node by node, and `slots` says which of a node's those are. The ties
        give the nodes' motions along the three axes from the independent unknowns.
        """
        nodes, axes = np.loadtxt(folder / "job.dof", np.int64, delimiter=".", ndmin=2).T
        matrices = {
            name: _symmetric(folder / f"job.{suffix}", nodes.size)
            for name, suffix in (("stiffness", "sti"), ("mass", "mas"))
        }
        is_probe = np.isin(nodes, self._probes)
        ties = -matrices["stiffness"][is_probe][:, ~is_probe].tocoo()
        ties.eliminate_zeros()
        found = {
            "ties/rows": (3 * (nodes - self._probes[0]) + axes - 1)[is_probe][ties.row],
            "ties/columns": np.unique(ties.col, return_inverse=True)[1],
            "ties/weights": ties.data,
        }
        pieces = connected_components(matrices["stiffness"], directed=False)[1]
        scale = SECTOR if self._deck.is_axisymmetric else 1
        for k, copies in enumerate(self._copies):
            rows = _rows_by_cell(nodes, pieces, copies[:, 0])
            raw = {name: _blocks(matrix, rows) for name, matrix in matrices.items()}
            spread = self._spread(k, nodes[rows[0]] - copies[0, 0], axes[rows[0]] - 1)
            found[f"{k}/slots"] = slots = np.flatnonzero(spread.any(axis=(0, 1, 2)))
            spread = _relaxed(spread[..., slots].reshape(*rows.shape, -1), raw["stiffness"])
            for name, own in raw.items():
                found[f"{k}/{name}"] = scale * spread.swapaxes(1, 2) @ own @ spread
        return found

    def _spread(self, k: int, nodes: Array, axes: Array) -> Array:
        """Move CalculiX's unknowns of a cell, which belong to these `nodes`, by the cell's own.

        It makes a shell a layer of solid, with two or three nodes across it for each of the deck's.
        """
        deck, block = self._deck, self._deck.blocks[k]
        (cells, count), is_shell = block.nodes.shape, k in self._normals
        found, rows = np.zeros((cells, nodes.size, count, WIDTH)), np.flatnonzero(nodes < count)
        is_plane = DIMENSIONS[str(block.kind)] == 2 and not is_shell
        found[:, rows, nodes[rows], np.where(is_plane & (axes == 2), _STRETCH, axes)[rows]] = 1
        for node in range(count * is_shell):
            layers = np.flatnonzero(nodes == node).reshape(-1, 3)
            across = deck.by_block(deck.thicknesses)[k][:, None] * self._normals[k][:, node]
            for own, level in zip(layers, np.linspace(-0.5, 0.5, len(layers)), strict=True):
                found[:, own, node, 3:_STRETCH] = level * np.cross(across[:, None], np.eye(3))
                found[:, own, node, _STRETCH] = level * across
                found[:, own, node, _STRETCH + 1 :] = np.eye(3) * (level == 0)
        return found


def _normals(deck: Deck) -> dict[int, Array]:
    """Give each block of shells a unit normal for each node of each cell."""
    shells = {k: block for k, block in enumerate(deck.blocks) if block.type[0] == "S"}
    if not shells:
        return {}
    flat = []
    for block in shells.values():
        corners = deck.model.points[block.nodes[:, : CORNERS[str(block.kind)]]]
        areas = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
        flat.append(np.repeat(_unit(areas), block.nodes.shape[1], axis=0))
    own, nodes = np.vstack(flat), np.concatenate([b.nodes for b in shells.values()], axis=None)
    at_node = sparse.csr_matrix((np.ones(nodes.size), (np.arange(nodes.size), nodes)))
    pairs = (at_node @ at_node.T).tocoo()
    pairs.data = 1.0 * ((own[pairs.row] * own[pairs.col]).sum(axis=1) > _SMOOTH)
    each = np.split(_unit(pairs @ own), np.cumsum([len(rows) for rows in flat]))
    return {
        k: rows.reshape(*block.nodes.shape, 3)
        for (k, block), rows in zip(shells.items(), each, strict=False)
    }


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _symmetric(path: Path, size: int) -> sparse.csr_matrix:
    """The file holds one triangle. Its zeros are kept, as they show what belongs together."""
    table = np.loadtxt(path)
    table = np.vstack([table, table[table[:, 0] != table[:, 1]][:, [1, 0, 2]]])
    return sparse.csr_matrix((table[:, 2], tuple(table[:, :2].T.astype(int) - 1)), (size, size))


def _rows_by_cell(nodes: Array, pieces: Array, firsts: Array) -> Array:
    """List the rows of the piece that holds each of the nodes `firsts`, in their nodes' order."""
    known, places = np.unique(nodes, return_index=True)
    cells = np.full(pieces.max() + 1, -1)
    cells[pieces[places[np.searchsorted(known, firsts)]]] = np.arange(firsts.size)
    rows = np.flatnonzero(cells[pieces] >= 0)
    if np.ptp(np.bincount(cells[pieces[rows]], minlength=firsts.size)):
        raise SolverError("Its elements of one type differ in their unknowns.")
    return rows[np.lexsort((nodes[rows], cells[pieces[rows]]))].reshape(firsts.size, -1)


def _blocks(matrix: sparse.csr_matrix, rows: Array) -> Array:
    entries, size = matrix[rows.ravel()][:, rows.ravel()].tocoo(), rows.shape[1]
    found = np.zeros((len(rows), size, size))
    found[entries.row // size, entries.row % size, entries.col % size] = entries.data
    return found


def _relaxed(spread: Array, stiffness: Array) -> Array:
    """Condense what no neighbour shares, such as incompatible modes."""
    if spread.shape[1] == spread.shape[2] and np.all(spread == np.eye(spread.shape[1])):
        return spread
    shared = spread @ np.linalg.pinv(spread, _ROUND_OFF)
    inner = np.eye(spread.shape[1]) - shared
    padded = inner @ stiffness @ inner + stiffness.max(axis=(1, 2), keepdims=True) * shared
    return spread - np.linalg.solve(padded, inner @ stiffness @ spread)
