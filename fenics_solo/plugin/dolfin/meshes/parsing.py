"""Read a mesh file of any format."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError

import meshio
import numpy as np
from scipy.spatial import KDTree

from ....errors import MeshError
from ....outcomes import describe
from ....report import hdf5
from . import abaqus, dolfin_xml, gmsh, vtk, xdmf
from .contents import Contents
from .tags import from_meshio

_ENDINGS = (".msh", ".xdmf", ".xmf", ".vtu", ".vtk", ".xml", ".xml.gz", ".med", ".inp")
_SAME_POINT = 1e-6  # of the mesh's size: single precision, or a text file, moves a point less


def read_contents(path: Path, tags: str | None, facets: Path | None) -> Contents:
    with reading(path):
        if dolfin_xml.is_xml(path) and (facets is None or dolfin_xml.is_xml(facets)):
            if facets is not None and not facets.is_file():
                raise MeshError(f"there is no such file as {facets}")
            return dolfin_xml.read(path, facets)
        contents, *others = sorted(_grids(path, tags), key=lambda grid: -grid.dimension)
        for other in others:
            _merge(contents, other)
    if facets is not None:
        with reading(facets):
            if dolfin_xml.is_xml(facets):
                raise MeshError("tags in DOLFIN's XML fit only a mesh in it. Save both as XDMF")
            top, grids = contents.dimension, _grids(facets, tags)
            for grid in grids:
                grid.blocks = [block for block in grid.blocks if block.dimension == top - 1]
            if not any(block.groups for grid in grids for block in grid.blocks):
                raise MeshError("it holds no tagged facets of this mesh")
            contents.blocks = [block for block in contents.blocks if block.dimension != top - 1]
            for grid in grids:
                _merge(contents, grid)
    return contents


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong inside becomes a `MeshError` that names the file."""
    try:
        if not path.is_file():
            raise MeshError("there is no such file")
        if not path.name.lower().endswith(_ENDINGS):
            raise MeshError(f"its name must end in one of {', '.join(_ENDINGS)}")
        if not path.read_bytes().strip():
            raise MeshError("it is empty")
        yield
    except MeshError as error:
        raise MeshError(f"Cannot read {path}: {error}.") from error.__cause__
    except ParseError as error:
        raise MeshError(f"Cannot read {path}: it is damaged, or not XML ({error}).") from error
    except Exception as error:  # parsers raise whatever they happen to meet
        raise MeshError(
            f"Cannot read {path}: {describe(error)}. If other programs open it, save it from "
            "there in Gmsh's format 4.1, or as an unstructured grid in a .vtu file."
        ) from error


def meshio_grids(path: Path) -> list[meshio.Mesh]:
    kind = path.suffix.lower()[1:]
    if kind in ("xdmf", "xmf"):
        return xdmf.read_grids(path)
    if kind == "med":
        return hdf5.read_each(kind, [str(path)])
    raw = path.read_bytes()
    text = not gmsh.is_binary(raw)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # NumPy's way to report bad numbers
        warnings.filterwarnings("ignore", "(?!string or file)", DeprecationWarning)
        if kind in ("vtk", "vtu"):
            return [(vtk.read_legacy if kind == "vtk" else vtk.read_pieces)(raw)]
        if text and (clean := gmsh.plain_text(raw)) != raw:
            (path := Path(folder, path.name)).write_bytes(clean)
        return [meshio.gmsh.read(str(path))]


def _grids(path: Path, tags: str | None) -> list[Contents]:
    if dolfin_xml.is_xml(path):
        return [dolfin_xml.read(path, None)]
    if path.suffix.lower() == ".msh" and tags in (None, "gmsh:physical"):
        return [gmsh.read(path.read_bytes())]
    if path.suffix.lower() == ".inp":
        if tags is not None:
            raise MeshError("its groups are its sets, so it takes no tags=")
        return [abaqus.read(path)]
    grids = meshio_grids(path)
    known = any(tags in grid.cell_data for grid in grids)
    top = max((block.dim for grid in grids for block in grid.cells), default=0)
    found = []
    for grid in grids:  # each may have its own name for its tags
        lower = all(block.dim < top for block in grid.cells)
        if known and tags not in grid.cell_data and not lower:
            grid.cell_data.clear()
        found.append(from_meshio(grid, None if known and tags not in grid.cell_data else tags))
    return found


def _merge(contents: Contents, other: Contents) -> None:
    """Add the elements of `other`, which may number its points otherwise."""
    ours, theirs = (
        np.pad(c.points, ((0, 0), (0, 3 - c.points.shape[1]))) for c in (contents, other)
    )
    gaps, nearest = np.zeros(len(ours)), np.arange(len(ours))
    if not np.array_equal(ours, theirs):
        gaps, nearest = KDTree(ours).query(theirs)
    for block in other.blocks:
        if gaps[block.corners].max(initial=0) > _SAME_POINT * np.ptp(ours, axis=0).max():
            raise MeshError("it has elements whose points are not those of the mesh")
        contents.blocks.append(block._replace(corners=nearest[block.corners]))
    contents.names |= other.names
    contents.losses += [loss for loss in other.losses if "dimensions" not in loss]
