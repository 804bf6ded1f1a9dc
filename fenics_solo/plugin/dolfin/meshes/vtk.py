"""VTK's files. meshio keeps only the cells of a .vtu file's last piece, so each is read alone."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from ....errors import MeshError
from .gmsh import plain_text

_PIECE = re.compile(rb"<Piece\b(?:[^>]*/>|.*?</Piece\s*>)", re.DOTALL)


def read_legacy(raw: bytes) -> meshio.Mesh:
    if re.search(rb"^\s*BINARY\s*$", raw[:1000], re.MULTILINE | re.IGNORECASE):
        return _read(raw, "vtk")
    header, *lines = plain_text(raw).splitlines(keepends=True)
    title = [b"mesh\n"] * (lines[0].strip().upper() == b"ASCII")  # an empty one has been dropped
    return _read(b"".join([b" ".join(header.split()) + b"\n", *title, *lines]), "vtk")


def read_pieces(raw: bytes) -> meshio.Mesh:
    if b"VTKFile" not in raw[:2000].replace(b"\0", b""):
        raise MeshError("it is damaged, or not a .vtu file")
    pieces = list(_PIECE.finditer(raw.partition(b"<AppendedData")[0]))
    if len(pieces) < 2:
        return _read(raw, "vtu")
    head, tail = raw[: pieces[0].start()], raw[pieces[-1].end() :]
    filled = (p[0] for p in pieces if not re.match(rb"[^>]*NumberOfCells=.\s*0\s*[\"']", p[0]))
    return _joined([_read(head + piece + tail, "vtu") for piece in filled])


def _read(raw: bytes, kind: str) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"mesh.{kind}")).write_bytes(raw)
        return getattr(meshio, kind).read(str(path))


def _joined(pieces: list[meshio.Mesh]) -> meshio.Mesh:
    """Each piece repeats the points that it shares with others, and those become one."""
    points, numbers, known = np.vstack([p.points for p in pieces]), list[int](), dict[bytes, int]()
    for piece in pieces:  # within a piece, equal points are meant to be apart
        keys = list(enumerate(map(bytes, piece.points + 0.0), len(numbers)))
        numbers += [known.get(key, number) for number, key in keys]
        known = {key: number for number, key in keys} | known
    kept, new = np.unique(numbers, return_inverse=True)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        (block.type, new[start + block.data.astype(int)], piece.cell_data, k)
        for piece, start in zip(pieces, starts, strict=False)
        for k, block in enumerate(piece.cells)
    ]
    kinds = [[b for b in blocks if b[0] == kind] for kind in dict.fromkeys(b[0] for b in blocks)]
    first = pieces[0]
    return meshio.Mesh(
        points[kept],
        [(own[0][0], np.vstack([cells for _, cells, *_ in own])) for own in kinds],
        {n: np.concatenate([p.point_data[n] for p in pieces])[kept] for n in first.point_data},
        {
            name: [np.concatenate([data[name][k] for *_, data, k in own]) for own in kinds]
            for name in first.cell_data
        },
        first.field_data,
    )
