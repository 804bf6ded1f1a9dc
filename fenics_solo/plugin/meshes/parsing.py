"""Read a mesh file through meshio, and reduce it to one type of cell with its facets."""

from __future__ import annotations

import codecs
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from ...errors import MeshError
from ...outcomes import describe
from ...types import Array, FilePath
from . import xdmf

_READERS = {".msh": meshio.gmsh, ".xdmf": xdmf, ".xmf": xdmf, ".vtu": meshio.vtu}
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
_FACETS = {
    "line": "vertex",
    "triangle": "line",
    "quad": "line",
    "tetra": "triangle",
    "hexahedron": "quad",
}
_NOT_TAGS = ("gmsh:geometrical", "gmsh:bounding_entities", "vtkGhostType", "vtkOriginalCellIds")


@dataclass(frozen=True)
class MeshData:
    points: Array
    dimension: int
    cell_type: str
    cells: Array
    cell_tags: Array
    facets: Array
    facet_tags: Array
    names: dict[str, int]


def load_mesh_data(path: FilePath, tags: str | None, split_quads: bool = False) -> MeshData:
    path = Path(path)
    try:
        if not path.is_file():
            raise MeshError("there is no such file")
        if path.suffix.lower() not in _READERS:
            raise MeshError(f"its name must end in one of {', '.join(_READERS)}")
        return _reduce(_parse(path), tags, split_quads)
    except MeshError as error:
        raise MeshError(f"Cannot read {path}: {error}.") from error.__cause__


def _parse(path: Path) -> meshio.Mesh:
    reader, raw = _READERS[path.suffix.lower()], path.read_bytes()
    if not raw.strip():
        raise MeshError("it is empty")
    clean = _plain_gmsh(raw) if reader is meshio.gmsh else raw
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # NumPy's way to report bad numbers
            warnings.filterwarnings("ignore", "(?!string or file)", DeprecationWarning)
            if clean != raw:
                path = Path(folder, "mesh.msh")
                path.write_bytes(clean)
            return reader.read(str(path))
    except Exception as error:  # meshio raises whatever its parser happens to meet
        if "Incompatible cell data" in str(error):
            raise MeshError(
                "only some elements are in physical groups. Save it without Mesh.SaveAll, "
                "or in Gmsh's format 2.2"
            ) from error
        raise MeshError(
            f"it is damaged, or not a {path.suffix} file ({describe(error)})"
        ) from error


def _plain_gmsh(raw: bytes) -> bytes:
    """Undo what editors do to a text file: byte-order marks, line ends, stray blanks."""
    if re.search(rb"\$MeshFormat\s+\S+\s+1\s", raw[:1000]):
        return raw  # binary
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise MeshError(f"line {line} is not UTF-8 text. Save the file as UTF-8") from error
    lines = [line for line in map(str.strip, text.splitlines()) if line]
    if "$EndElements" not in lines:
        raise MeshError("it is cut short, or not a Gmsh mesh: $EndElements is missing")
    return "\n".join([*lines, ""]).encode()


def _reduce(mesh: meshio.Mesh, tag_name: str | None, split_quads: bool) -> MeshData:
    blocks = [pair for pair in zip(mesh.cells, _tags(mesh, tag_name), strict=True) if len(pair[0])]
    dimension = max((block.dim for block, _ in blocks), default=0)
    if dimension == 0:
        raise MeshError("it holds no cells")
    kinds = {_shape(block.type) for block, _ in blocks if block.dim == dimension}
    if kinds == {"triangle", "quad"} or (split_quads and kinds == {"quad"}):
        kinds = {"triangle"}
    if len(kinds) > 1 or not kinds <= _FACETS.keys():
        raise MeshError(
            f"DOLFIN cannot use a mesh of {' and '.join(sorted(kinds))}. Use tetrahedra"
        )
    (kind,) = kinds
    cells, cell_tags = _collect(blocks, kind, dimension)
    facets, facet_tags = _collect(blocks, _FACETS[kind], dimension - 1)
    if cells.min() < 0 or cells.max() >= len(mesh.points) or not np.isfinite(mesh.points).all():
        raise MeshError("its cells refer to points that are missing or not finite")

    # Gmsh 2.2 repeats a cell for each physical group that it is in. The first counts.
    first = np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])
    used = np.unique(cells)
    if kind in ("quad", "hexahedron"):  # DOLFIN needs their numbers to rise along each axis
        used = used[np.lexsort((mesh.points[used] / np.ptp(mesh.points)).round(9).T)]
    number = np.full(len(mesh.points), -1)
    number[used] = np.arange(used.size)
    attached = np.isin(facets, used).all(axis=1)
    points = np.asarray(mesh.points[used], dtype=float)
    while points.shape[1] > dimension and np.ptp(points[:, -1]) <= 1e-12 * np.ptp(points):
        points = points[:, :-1]
    names = {name: int(data[0]) for name, data in mesh.field_data.items() if np.size(data) == 2}
    return MeshData(
        np.ascontiguousarray(points), dimension, kind, number[cells[first]],
        cell_tags[first], number[facets[attached]], facet_tags[attached], names,
    )  # fmt: skip


def _shape(cell_type: str) -> str:
    """`triangle6` is a triangle. DOLFIN's cells are straight, so only the corners are kept."""
    return cell_type.rstrip("0123456789")


def _collect(
    blocks: list[tuple[meshio.CellBlock, Array]], kind: str, dimension: int
) -> tuple[Array, Array]:
    cells, tags = [np.empty((0, _CORNERS[kind]), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for block, marks in blocks:
        if _shape(block.type) == kind:
            cells.append(block.data[:, : _CORNERS[kind]])
            tags.append(marks)
        elif (_shape(block.type), kind, block.dim) == ("quad", "triangle", dimension):
            cells += [block.data[:, [0, 1, 2]], block.data[:, [0, 2, 3]]]
            tags += [marks, marks]
    return np.vstack(cells).astype(np.int64), np.concatenate(tags)


def _tags(mesh: meshio.Mesh, name: str | None) -> list[Array]:
    """One array of tags for each block of cells."""

    def whole(arrays: list[Array]) -> bool:
        return all(a.size == len(a) and np.all(a == np.round(a)) for a in map(np.asarray, arrays))

    usable = [key for key, arrays in mesh.cell_data.items() if whole(arrays)]
    if name is None:
        likely = [key for key in usable if key not in _NOT_TAGS]
        if "gmsh:physical" in likely or len(likely) == 1:
            name = "gmsh:physical" if "gmsh:physical" in likely else likely[0]
        elif likely:
            raise MeshError(f"any of {likely} could be its tags: choose one with tags=")
        else:
            return [np.zeros(len(block), dtype=np.int64) for block in mesh.cells]
    if name not in usable:
        raise MeshError(f"it has no whole-numbered cell data {name!r}, only {usable}")
    return [np.maximum(np.ravel(a), 0).astype(np.int64) for a in mesh.cell_data[name]]
