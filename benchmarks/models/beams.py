"""Small CalculiX decks: a cantilever of unit cells, held at x = 0."""

import numpy as np

from fenics_solo.fem.cells import EDGES, simplices

STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n1000., 0.3\n*DENSITY\n0.001\n*CONDUCTIVITY\n5.\n"
PULLED = "*STEP\n*STATIC\n*CLOAD\nTIP, 2, -1.\n*NODE FILE\nU\n*END STEP\n"
HELD = "*BOUNDARY\nWALL, 1, 3\n"


def grid(counts, kind):
    """Points in space, and cells in VTK's order."""
    numbers = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    face = numbers[[0, 1, 1, 0], [0, 0, 1, 1]].reshape(4, -1)[:, 0]
    first = numbers[tuple(slice(-1) for _ in counts)].reshape(-1, 1)
    points = np.pad(np.argwhere(numbers >= 0), ((0, 0), (0, 3 - len(counts)))).astype(float)
    cells = first + (np.r_[face, face + 1] if len(counts) == 3 else face)
    if kind == "tetra":
        cells = simplices("hexahedron", cells)[0]
    return points, cells


def quadratic(points, cells, kind):
    ends, which = np.unique(
        np.sort(cells[:, EDGES[kind]]).reshape(-1, 2), axis=0, return_inverse=True
    )
    middles = len(points) + which.reshape(len(cells), -1)
    return np.vstack([points, points[ends].mean(axis=1)]), np.hstack([cells, middles])


def listed(keyword, name, marks):
    return f"*{keyword}, {keyword}={name}\n" + "".join(f"{k + 1},\n" for k in np.flatnonzero(marks))


def beam(element="C3D8", counts=(8, 4, 1), steps=PULLED, more=HELD, material=STEEL):
    """TIP is the lower edge of its end. The set DESIGN lacks its last layer of cells."""
    is_solid = element.startswith("C3D")
    kind = "tetra" if element in ("C3D4", "C3D10") else "hexahedron" if is_solid else "quad"
    points, cells = grid(counts[: 2 + is_solid], kind)
    if element in ("C3D10", "C3D20R", "S8R", "CAX8"):
        points, cells = quadratic(points, cells, kind)
    x, y, _ = points.T.copy()
    points[:, 0] += 2 * element.startswith("CAX")
    rows = ([k + 1, *cell] for k, cell in enumerate((cells + 1).tolist()))
    lines = (
        ",\n".join(", ".join(map(str, part)) for part in (r[:16], r[16:]) if part) for r in rows
    )
    section = "SHELL" if element[0] == "S" else "SOLID"
    return "".join([
        "*NODE, NSET=NALL\n", *(f"{k}, {a}, {b}, {c}\n" for k, (a, b, c) in enumerate(points, 1)),
        f"*ELEMENT, TYPE={element}, ELSET=EALL\n", *(f"{line}\n" for line in lines),
        listed("NSET", "WALL", x == 0), listed("NSET", "END", x == counts[0]),
        listed("NSET", "TIP", (x == counts[0]) & (y == 0)),
        listed("ELSET", "DESIGN", x[cells].min(axis=1) < counts[0] - 1), material,
        f"*{section} SECTION, ELSET=EALL, MATERIAL=STEEL\n",
        "0.5\n" * (element[:3] in "CPS S4 S8R"),
        more, steps,
    ])  # fmt: skip


def step(*lines, procedure="*STATIC", head="*STEP"):
    return "\n".join([head, procedure, *lines, "*END STEP", ""])


def _pulled(force, head):
    return step("*CLOAD", f"TIP, 2, {-force}", procedure="*STATIC\n0.5, 1.", head=head)


def _over_a_stop(length):
    """A held block lies a little way under the beam, at two thirds of its length."""
    x, first = 2 * length // 3, 90_001
    corners = grid((1, 1, 1), "hexahedron")
    places = corners[0][corners[1][0]] * [3, 1, 2] + [x - 1.5, -1.05, -0.5]
    points = grid((length, length // 3, 1), "hexahedron")[0]
    return "".join([
        "*NODE, NSET=STOP\n",
        *(f"{k}, {a}, {b}, {c}\n" for k, (a, b, c) in enumerate(places, first)),
        f"*ELEMENT, TYPE=C3D8, ELSET=BLOCK\n{first}, {', '.join(map(str, first + np.arange(8)))}\n",
        "*SOLID SECTION, ELSET=BLOCK, MATERIAL=STEEL\n",
        listed("NSET", "UNDER", (points[:, 1] == 0) & (abs(points[:, 0] - x) <= 1)),
        "*SURFACE, NAME=LOWER, TYPE=NODE\nUNDER\n*SURFACE, NAME=TOP\nBLOCK, S5\n",
        "*SURFACE INTERACTION, NAME=HARD\n",
        "*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR\n1e4, 1e-3\n",
        "*CONTACT PAIR, INTERACTION=HARD, TYPE=NODE TO SURFACE\nLOWER, TOP\n", HELD, "STOP, 1, 3\n",
    ])  # fmt: skip


_COUNTS, _FLAT = (36, 12, 1), "NALL, 3, 3\n"
NONLINEAR = {
    "contact": beam("C3D8", _COUNTS, _pulled(0.5, "*STEP"), _over_a_stop(36) + _FLAT),
    "large_deflection": beam("C3D8", _COUNTS, _pulled(0.7, "*STEP, NLGEOM"), HELD + _FLAT),
    "plasticity": beam(
        "C3D8", _COUNTS, _pulled(0.3, "*STEP"), HELD + _FLAT, f"{STEEL}*PLASTIC\n1., 0.\n101., 1.\n"
    ),
}
