"""XDMF files. meshio reads one plain grid, so those of DOLFIN's files are handed to it singly."""

from __future__ import annotations

import copy
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio

from . import hdf5

_SHAPES = ("Topology", "Geometry")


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
        topology.set(
            key, re.sub("^Poly(L|V)", lambda found: found[0].capitalize(), topology.attrib[key])
        )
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
