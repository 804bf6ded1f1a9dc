"""DOLFIN's XML meshes, and the region files that `dolfin-convert` leaves beside them.

DOLFIN reads the mesh, and ElementTree the tags. meshio reads no facet tags from these files.
"""

from __future__ import annotations

import gzip
import locale
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import dolfin
import numpy as np

from ....errors import MeshError
from ....fem.cells import CELL_TYPES
from ....types import Array
from ..tables import entity_corners
from .contents import Contents
from .tags import in_runs, positive

_KINDS = {(0, 1): "vertex", (1, 2): "line", (2, 3): "triangle", (2, 4): "quad"}


def is_xml(path: Path) -> bool:
    return path.name.lower().endswith((".xml", ".xml.gz"))


def read(path: Path, facets: Path | None) -> Contents:
    if (element := _root(path).find("mesh")) is None:
        raise MeshError("it holds no mesh in DOLFIN's XML. Give the mesh, and its tags as facets=")
    mesh = _mesh(path)
    top, contents = mesh.topology().dim(), Contents(mesh.coordinates().copy(), [])
    for dimension, ending in ((top, "physical_region"), (top - 1, "facet_region")):
        stem = re.sub(r"\.xml(\.gz)?$", "", path.name, flags=re.IGNORECASE)
        beside = [path.with_name(f"{stem}_{ending}.xml{packed}") for packed in ("", ".gz")]
        source = facets if facets and dimension < top else next(filter(Path.is_file, beside), None)
        corners = entity_corners(mesh, dimension)
        tags = np.zeros(len(corners), dtype=np.int64)
        if source is not None:
            _fill(tags, source, mesh, dimension)
        elif element.find("domains/*") is not None:
            for entity, tag in mesh.domains().markers(dimension).items():
                tags[entity] = tag
        kind, order = CELL_TYPES[mesh.ufl_cell().cellname()]
        if dimension < top:
            kind = _KINDS[dimension, corners.shape[1]]
            order = [0, 1, 3, 2] if kind == "quad" else list(range(corners.shape[1]))
        contents.blocks += in_runs(
            kind, corners[:, order], positive([tags], contents.losses)[0][:, None]
        )
    return contents


def _mesh(path: Path) -> dolfin.Mesh:
    """DOLFIN goes by the exact ending of a name, and leaves the process reading text as ASCII."""
    language = locale.setlocale(locale.LC_ALL)
    try:
        with tempfile.NamedTemporaryFile(suffix=".xml") as plain:
            Path(plain.name).write_bytes(_unpacked(path))
            return dolfin.Mesh(dolfin.MPI.comm_self, plain.name)
    finally:
        locale.setlocale(locale.LC_ALL, language)


def _fill(tags: Array, source: Path, mesh: dolfin.Mesh, dimension: int) -> None:
    """Entries give an entity by its number, or by a cell and its place in that."""
    root, top = _root(source), mesh.topology().dim()
    entries = [*root.iter("entity"), *root.iter("value")]
    try:
        if {int(e.attrib["dim"]) for e in root.iter() if "dim" in e.attrib} != {dimension}:
            raise ValueError(f"they are not of dimension {dimension}")
        mesh.init(top, dimension)
        for entry in entries:
            entity = int(entry.get("index") or entry.attrib["cell_index"])
            if entry.tag == "value" and dimension < top:
                entity = mesh.topology()(top, dimension)(entity)[int(entry.attrib["local_entity"])]
            tags[entity] = min(int(entry.attrib["value"]), 2**32)
    except (ValueError, KeyError, IndexError) as error:
        raise MeshError(f"the tags in {source.name} do not fit it: {error}") from None


def _root(path: Path) -> ElementTree.Element:
    return ElementTree.fromstring(_unpacked(path))


def _unpacked(path: Path) -> bytes:
    raw = path.read_bytes()
    return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
