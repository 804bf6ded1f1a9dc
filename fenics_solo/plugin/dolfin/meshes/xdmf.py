"""XDMF files. meshio reads one plain grid, so those of DOLFIN's files are handed to it singly."""

from __future__ import annotations

import copy
import re
import tempfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type

from ....errors import MeshError
from ....fem.cells import CELL_TYPES
from ....report import hdf5
from ....types import Array

_SHAPES = ("Topology", "Geometry")
# XDMF's names are in any case, and some have a short form. meshio knows one spelling of each.
_TOPOLOGIES = {name.lower(): name for name in xdmf_to_meshio_type} | {
    "mixed": "Mixed", "tri_6": "Triangle_6", "quad_8": "Quadrilateral_8",
    "quad_9": "Quadrilateral_9", "tet_10": "Tetrahedron_10", "hex_20": "Hexahedron_20",
    "hex_27": "Hexahedron_27",
}  # fmt: skip


class Checkpoint(NamedTuple):
    """`table` has a row of coefficients for each cell."""

    grid: meshio.Mesh
    family: str
    degree: int
    table: Array


def write(path: str, mesh: meshio.Mesh) -> None:
    hdf5.write("xdmf", path, mesh)


def read_grids(path: Path) -> list[meshio.Mesh]:
    """Of a series in time, only the last."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for domain in root.iter("Domain") for grid in _leaves(domain)]
    with tempfile.TemporaryDirectory() as folder:
        names = [f"{folder}/{i}.xdmf" for i in range(len(grids))]
        for name, grid in zip(names, grids, strict=True):
            alone = Element("Xdmf", root.attrib)
            ElementTree.SubElement(alone, "Domain").append(
                _standing_alone(grid, root, path.resolve().parent)
            )
            ElementTree.ElementTree(alone).write(name, encoding="utf-8")
        return hdf5.read_each("xdmf", names)


def read_checkpoint(path: Path, name: str | None) -> Checkpoint | None:
    """The last that `write_checkpoint` saved under `name`, or None if the file has no such."""
    grids = [g for domain in ElementTree.parse(path).iter("Domain") for g in _leaves(domain)]
    saved = {
        field.get("Name"): (grid, field)
        for grid in grids
        for field in grid.findall("Attribute[@ItemType='FiniteElementFunction']")
    }
    if not saved:
        return None
    name = name or (next(iter(saved)) if len(saved) == 1 else "design")
    if name not in saved:
        raise MeshError(f"it has the fields {list(saved)}: choose one with name=")
    grid, field = saved[name]
    items = [*grid.findall("Topology/DataItem"), *grid.findall("Geometry/DataItem"), *field[:2]]
    texts = [(item.text or "").strip() for item in items]
    if items[0].get("Format") == "HDF":
        arrays = hdf5.read_datasets([f"{path.parent / text}".rsplit(":", 1) for text in texts])
    else:
        arrays = [np.array(text.split(), dtype=float) for text in texts]
    count, corners = map(int, items[0].attrib["Dimensions"].split())
    cells, dofs = arrays[0].astype(int).reshape(count, corners), arrays[2].astype(int).ravel()
    points = arrays[1].reshape(int(items[1].attrib["Dimensions"].split()[0]), -1)
    return Checkpoint(
        meshio.Mesh(points, [(CELL_TYPES[field.attrib["ElementCell"]][0], cells)]),
        field.attrib["ElementFamily"], int(field.attrib["ElementDegree"]),
        arrays[3].ravel()[dofs].reshape(count, -1),
    )  # fmt: skip


def _leaves(parent: Element) -> list[Element]:
    grids = parent.findall("Grid")
    grids = grids[-1:] if parent.get("CollectionType") == "Temporal" else grids
    return [leaf for grid in grids for leaf in (_leaves(grid) or [grid])]


def _standing_alone(grid: Element, root: Element, folder: Path) -> Element:
    alone = Element("Grid", Name="grid")
    alone.extend(copy.deepcopy(_shape(grid, tag, root)) for tag in _SHAPES)
    alone.extend(copy.deepcopy(a) for a in grid.findall("Attribute") if not a.get("ItemType"))
    topology = alone[0]
    for key in {"TopologyType", "Type"} & topology.attrib.keys():
        topology.set(key, _TOPOLOGIES.get(topology.attrib[key].lower(), topology.attrib[key]))
    for item in alone.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary") and item.text:
            item.text = (
                f"{folder}/{item.text.strip()}" if item.text.strip()[0] != "/" else item.text
            )
    return alone


def _shape(grid: Element, tag: str, root: Element) -> Element:
    """The grid's own or, where it refers to another's, that of the grid that it names."""
    own = grid.find(tag)
    if own is not None and not own.get("Reference") and not any(i.get("Reference") for i in own):
        return own
    pointers = " ".join(f"{e.get('xpointer', '')} {e.text}" for e in grid.iter())
    names = re.findall(r"""@Name=["']([^"']*)""", pointers)
    owners = [*(g for g in root.iter("Grid") if g.get("Name") in names), root]
    found = next((e for g in owners for e in g.iter(tag) if e is not own and len(e)), None)
    if found is None:
        raise ValueError(f"a grid has no {tag}")
    return found
