"""A bolted bracket with a rigid pin: a CalculiX deck goes in, and a part comes out."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from fenics_solo import optimize_deck
from harness import parse_flags

LENGTH, HEIGHT, THICKNESS = 130.0, 72.0, 10.0  # mm
HOLES = np.array([[16.0, 16.0], [16.0, 56.0], [113.0, 24.0]])  # two bolts, and the pin
BORE, RING = 6.0, 11.0
EDGES = [0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]  # in CalculiX's order
ANALYSIS = """\
*MATERIAL, NAME=STEEL
*ELASTIC
210000., 0.3
*DENSITY
7.85e-9
*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL
*RIGID BODY, NSET=PIN, REF NODE={centre}, ROT NODE={turn}
*BOUNDARY
BOLTS, 1, 3
*STEP
*STATIC
*CLOAD
{centre}, 2, -5000.
*NODE FILE
U
*END STEP
"""


def from_holes(points: Any) -> Any:
    """The distance of each point from each hole's axis."""
    return np.linalg.norm(points[:, None, :2] - HOLES, axis=2)


def outline(rows: int) -> tuple[Any, Any]:
    """Triangles on the plate's face, with circles of points round each hole."""
    size = HEIGHT / rows
    x, y = np.meshgrid(np.linspace(0, LENGTH, round(LENGTH / size) + 1), np.arange(rows + 1) * size)
    x[1::2, 1:-1] += size / 4
    x[::2, 1:-1] -= size / 4
    lattice = np.column_stack([x.ravel(), y.ravel()])
    on_rim = np.isin(lattice[:, 0], [0, LENGTH]) | np.isin(lattice[:, 1], [0, y.max()])
    angles = np.linspace(0, 2 * np.pi, max(8, round(2 * np.pi * RING / size)), endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    circles = (centre + radius * circle for centre in HOLES for radius in (BORE, RING))
    clear = from_holes(lattice).min(axis=1) > RING + size / 2
    points = np.vstack([lattice[clear | on_rim], *circles])
    triangles = np.sort(Delaunay(points).simplices)
    return points, triangles[from_holes(points[triangles].mean(axis=1)).min(axis=1) > BORE]


def quadratic_tetrahedra(rows: int) -> tuple[Any, Any]:
    """Sweep the triangles through the plate, and bend the edges that lie on a bore."""
    face, triangles = outline(rows)
    layers = max(1, round(THICKNESS * rows / HEIGHT))
    levels = np.linspace(0, THICKNESS, layers + 1)
    points = np.vstack([np.insert(face, 2, z, axis=1) for z in levels])
    prisms = np.vstack([np.hstack([triangles, triangles + len(face)]) + k * len(face)
                        for k in range(layers)])  # fmt: skip
    cells = np.vstack([prisms[:, k : k + 4] for k in range(3)])
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    ends, which = np.unique(np.sort(cells[:, EDGES]).reshape(-1, 2), axis=0, return_inverse=True)
    middles, on_bores = points[ends].mean(axis=1), np.isclose(from_holes(points), BORE)[ends]
    for centre, bent in zip(HOLES, on_bores.all(axis=1).T, strict=True):
        arms = middles[bent, :2] - centre
        middles[bent, :2] = centre + BORE * arms / np.linalg.norm(arms, axis=1, keepdims=True)
    return np.vstack([points, middles]), np.hstack([cells, len(points) + which.reshape(-1, 6)])


def listed(kind: str, name: str, members: Any) -> Iterator[str]:
    yield f"*{kind}, {kind}={name}"
    numbers = map(str, np.flatnonzero(members) + 1)
    while row := list(itertools.islice(numbers, 12)):
        yield ", ".join(row)


def bracket(rows: int) -> str:
    """An ordinary deck. The set DESIGN is the plate without the rings round its holes."""
    points, cells = quadratic_tetrahedra(rows)
    on_bores, centres = np.isclose(from_holes(points), BORE), points[cells].mean(axis=1)
    nodes = [*points, *[(*HOLES[2], THICKNESS / 2)] * 2]
    return "\n".join([
        "*NODE", *(f"{k}, {x:.9g}, {y:.9g}, {z:.9g}" for k, (x, y, z) in enumerate(nodes, 1)),
        "*ELEMENT, TYPE=C3D10, ELSET=PLATE",
        *(", ".join(map(str, [k, *cell])) for k, cell in enumerate(cells + 1, 1)),
        *listed("NSET", "BOLTS", on_bores[:, :2].any(axis=1)),
        *listed("NSET", "PIN", on_bores[:, 2]),
        *listed("ELSET", "DESIGN", from_holes(centres).min(axis=1) > RING),
        ANALYSIS.format(centre=len(points) + 1, turn=len(points) + 2),
    ])  # fmt: skip


if __name__ == "__main__":
    flags = parse_flags(__doc__, {18: 15, 10: 15, 4: 6}, ["solo"])
    (deck := flags.out / "bracket.inp").write_text(bracket(flags.size))
    result = optimize_deck(
        deck, volume=0.3, design="DESIGN", extrusion="z", out=flags.out, **flags.parameters
    )
    print(json.dumps({"design": result.fun, "part": result.part, "runs": result.runs}, indent=1))
    print(f"report.html, part.stl and design.inp are in {flags.out}")
