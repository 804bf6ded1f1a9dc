"""Gmsh's formats 2, 4.0 and 4.1.

meshio keeps one physical group for each element, and refuses files in which some have none.
"""

from __future__ import annotations

import codecs
import itertools
import re

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type

from ....errors import MeshError
from ....fem.cells import CORNERS, straight
from ....types import Array
from .contents import Block, Contents

_SAVE = "Save it from Gmsh in format 4.1"
_TYPES = {"int": "i4", "size": "u8", "real": "f8"}
_ENTITIES = {2: "surfaces", 3: "volumes"}


class _Numbers:
    """Reads on through a section, of text or binary."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self._data, self._at = data, 0
        self.text = None if binary else np.array(data.split(), dtype=float)

    def take(self, kind: str, count: int) -> Array:
        if self.text is None:
            taken = np.frombuffer(self._data, _TYPES[kind], count, self._at)
            self._at += taken.nbytes
        else:
            taken = self.text[self._at : self._at + count].reshape(count)
            self._at += count
        return taken if kind == "real" else taken.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> Array:
        return self.take("int", self.one("size"))


def plain_text(raw: bytes) -> bytes:
    """Undo what editors do to a text file: byte-order marks, line ends, stray blanks."""
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise MeshError(f"line {line} is not UTF-8 text. Save the file as UTF-8") from error
    return "\n".join([*filter(None, map(str.strip, text.splitlines())), ""]).encode()


def is_binary(raw: bytes) -> bool:
    return bool(re.search(rb"\$MeshFormat\s+\S+\s+1\s", raw[:1000]))


def read(raw: bytes) -> Contents:
    binary = is_binary(raw)
    raw = raw if binary else plain_text(raw)
    sections = {
        found[1].decode(): found[2]
        for found in re.finditer(rb"^\$(\w+)\r?\n(.*?)\$End\1\r?$", raw, re.DOTALL | re.MULTILINE)
    }
    if raw.startswith(b"$NOD"):
        raise MeshError(f"it is in Gmsh's format 1. {_SAVE}")
    if not {"MeshFormat", "Elements"} <= sections.keys():
        raise MeshError("it is cut short, or not a Gmsh mesh: $EndElements is missing")
    try:
        version, _, width, *rest = sections["MeshFormat"].split()
        native = not binary or (width == b"8" and rest[0].startswith(b"\1") and float(version) != 4)
        if int(float(version)) not in (2, 4) or not native or "Nodes" not in sections:
            raise MeshError(
                f"this variety of format {version.decode()} is not read. {_SAVE}, as text"
            )
        return _contents(sections, float(version), binary)
    except (ValueError, IndexError, KeyError) as error:
        if isinstance(error, MeshError):
            raise
        raise MeshError(f"it is damaged: its numbers do not add up to a mesh ({error})") from error


def _contents(sections: dict[str, bytes], version: float, binary: bool) -> Contents:
    groups: dict[tuple[int, int], tuple[int, ...]] = {}
    if version < 3:
        (tags, points), blocks = (
            _nodes_2(sections["Nodes"], binary),
            _elements_2(sections["Elements"], binary),
        )
    else:
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                groups |= _entities(_Numbers(sections[name], binary), version, name != "Entities")
        tags, points = _nodes_4(_Numbers(sections["Nodes"], binary), version)
        blocks = _elements_4(_Numbers(sections["Elements"], binary), version, groups)
    order = tags.argsort()
    for block in blocks:
        places = order[np.searchsorted(tags, block.corners, sorter=order)]
        if np.any(tags[places] != block.corners):
            raise ValueError("an element has a node that is missing")
        block.corners[:] = places
    named = re.findall(
        r'^\s*(\d)\s+-?(\d+)\s+"(.*)"', sections.get("PhysicalNames", b"").decode(), re.MULTILINE
    )
    contents = Contents(points, blocks, {(int(d), int(tag)): name for d, tag, name in named})
    top, spanned = contents.dimension, np.linalg.matrix_rank(points - points[:1])
    drawn = max((d for d, _ in groups), default=0) if groups else spanned
    saved = {(b.dimension, g) for b in blocks for g in b.groups}
    if 0 < top < drawn:
        contents.losses.append(
            f"its cells have only {top} dimensions. If it should have {_ENTITIES[int(drawn)]}, "
            "put them in a physical group, as Gmsh saves nothing else"
        )
    elif saved and "PartitionedEntities" not in sections and _unsaved(groups, blocks, top):
        contents.losses.append("some of its parts are in no physical group, so Gmsh left them out")
    if contents.names and not saved:
        contents.losses.append(f"Mesh.SaveAll has lost its groups, as it does in format 2. {_SAVE}")
    return contents


def _unsaved(groups: dict[tuple[int, int], tuple[int, ...]], blocks: list[Block], top: int) -> bool:
    bare = any(dimension == top and not tags for (dimension, _), tags in groups.items())
    return bare and all(block.groups for block in blocks if block.dimension == top)


def _kind(number: int) -> tuple[str, int]:
    """The straight cell of a type of element, and that type's number of nodes."""
    name = gmsh_to_meshio_type.get(number, "")
    if straight(name) not in CORNERS or name not in num_nodes_per_cell:
        raise MeshError(f"elements of Gmsh's type {number} are not read. Mesh it with -order 1")
    return straight(name), num_nodes_per_cell[name]


def _physical(tags: Array) -> tuple[int, ...]:
    """A negative one only says that the entity is reversed."""
    return tuple(sorted(set(np.abs(tags).tolist()) - {0}))


def _nodes_2(data: bytes, binary: bool) -> tuple[Array, Array]:
    count, _, data = data.partition(b"\n")
    if binary:
        nodes = np.frombuffer(data, [("tag", "i4"), ("place", "f8", 3)], int(count))
        return nodes["tag"], nodes["place"]
    table = np.array(data.split(), dtype=float).reshape(int(count), 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements_2(data: bytes, binary: bool) -> list[Block]:
    count, _, data = data.partition(b"\n")
    values = (
        np.frombuffer(data, "i4", len(data) // 4)
        if binary
        else np.array(data.split(), dtype=np.int64)
    ).tolist()
    rows, at, alike = [], 0, 0
    for _ in range(int(count)):
        if not binary:
            number, tags, at = values[at + 1], values[at + 2], at + 3
        elif alike:
            at += 1
        else:
            (number, alike, tags), at = values[at : at + 3], at + 4
        kind, nodes = _kind(number)
        rows.append(
            (kind, values[at] if tags else 0, values[at + tags : at + tags + CORNERS[kind]])
        )
        at, alike = at + tags + nodes, alike - binary
    return [
        Block(kind, np.array([row[2] for row in run], dtype=np.int64), _physical(np.array([tag])))
        for (kind, tag), run in itertools.groupby(rows, lambda row: row[:2])
    ]


def _entities(
    numbers: _Numbers, version: float, partitioned: bool
) -> dict[tuple[int, int], tuple[int, ...]]:
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent = numbers.one("int"), dimension
            if partitioned:
                parent = numbers.take("int", 2)[0]
                numbers.counted()
            numbers.take("real", 6 if dimension or version == 4 else 3)
            physical = _physical(numbers.counted())
            # A cut between partitions inherits the groups of the region that it cuts.
            groups[dimension, tag] = physical if parent == dimension else ()
            if dimension:
                numbers.counted()
    return groups


def _nodes_4(numbers: _Numbers, version: float) -> tuple[Array, Array]:
    tags, points = [], []
    for _ in range(numbers.take("size", 2 if version == 4 else 4)[0]):
        head, count = numbers.take("int", 3), numbers.one("size")
        width = 3 + head[2] * head[int(version == 4)]  # with its parametric coordinates
        if version == 4:
            table = numbers.take("real", count * (1 + width)).reshape(count, 1 + width)
            tags.append(table[:, 0].astype(np.int64))
            points.append(table[:, 1:4])
        else:
            tags.append(numbers.take("size", count))
            points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _elements_4(
    numbers: _Numbers, version: float, groups: dict[tuple[int, int], tuple[int, ...]]
) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("size", 2 if version == 4 else 4)[0]):
        (first, second, number), count = numbers.take("int", 3).tolist(), numbers.one("size")
        kind, nodes = _kind(number)
        table = numbers.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        entity = (second, first) if version == 4 else (first, second)
        blocks.append(Block(kind, table[:, 1 : 1 + CORNERS[kind]], groups.get(entity, ())))
    return blocks
