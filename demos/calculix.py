"""A 3D bracket for two load cases, solved by CalculiX through its files, and written as STL."""

from __future__ import annotations

from typing import Any

import meshio
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.spatial import KDTree

import ccx
from fenics_solo import minimize, plot, write_design
from harness import draw_conditions, parse_flags, report

VOLUME, RADIUS = 0.2, 1.6  # the filter's is in cells


def bricks(counts: tuple[int, int, int]) -> tuple[Any, Any]:
    """The points and the hexahedra of a box of unit cubes."""
    numbers = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    face = numbers[[0, 1, 1, 0], [0, 0, 1, 1], 0]
    cells = numbers[:-1, :-1, :-1].reshape(-1, 1) + np.r_[face, face + 1]
    return np.argwhere(numbers >= 0).astype(float), cells


def cone_filter(centres: Any) -> Any:
    tree = KDTree(centres)
    pairs = tree.sparse_distance_matrix(tree, RADIUS, output_type="ndarray")
    cone = sparse.csr_matrix((RADIUS - pairs["v"], (pairs["i"], pairs["j"])))
    return sparse.diags(1 / np.ravel(cone.sum(axis=1))) @ cone


class Bracket:
    """It is bolted to a wall at four corners. Its tip is pulled down, or pushed to one side.

    The search is told nothing of the filter, the material law, the bolts or the loads.
    """

    def __init__(self, layers: int) -> None:
        self.points, self.cells = bricks((2 * layers, layers, layers))
        x, y, z = self.points.T / layers
        bolts = np.flatnonzero((x == 0) & (np.abs(y - 0.5) > 0.3) & (np.abs(z - 0.5) > 0.3))
        self.tip = np.flatnonzero((x == 2) & (np.abs(y - 0.5) < 0.1) & (z < 0.2))
        self.filter = cone_filter(self.points[self.cells].mean(axis=1))
        self.forces = {"down": (3, -1.0), "sideways": (2, 0.5)}
        self.jobs = {
            name: ccx.Job(
                self.points, self.cells, "C3D8", held=[(bolts, 1, 3)],
                loads=[(self.tip, axis, force / self.tip.size)],
            )
            for name, (axis, force) in self.forces.items()
        }  # fmt: skip

    def __call__(self, design: Any) -> tuple[float, dict[str, Any]]:
        """The work of both loads, and the displacements under each."""
        moduli = 1e-4 + (self.filter @ design) ** 3
        motions = {name: job.solve(moduli) for name, job in self.jobs.items()}
        work = sum(
            force * motions[name][self.tip, axis - 1].mean()
            for name, (axis, force) in self.forces.items()
        )
        return work, motions

    def part(self, design: Any) -> meshio.Mesh:
        """With the mean density round each point, whose contour is smooth."""
        density, corners = np.repeat(self.filter @ design, 8), self.cells.ravel()
        means = np.bincount(corners, density) / np.bincount(corners)
        return meshio.Mesh(self.points, [("hexahedron", self.cells)], {"design": means})


if __name__ == "__main__":
    flags = parse_flags(__doc__, {10: 9, 4: 6}, ["solo"])
    model = Bracket(flags.size)
    count = len(model.cells)
    result = minimize(
        model,
        np.full(count, VOLUME),
        bounds=(0, 1),
        constraints=LinearConstraint(np.full(count, 1 / count), ub=VOLUME),
        mesh=(model.points, model.cells),
        state=True,
        **flags.parameters,
    )
    print(result.explanation)
    result.update(design=result.x)
    part = model.part(result.x)
    write_design(part, flags.out / "design.vtu")
    level = np.quantile(part.point_data["design"], 1 - VOLUME)  # as much solid as the design has
    write_design(part, flags.out / "part.stl", level=level)
    result.update(control=part, control_bounds=[(0, 2 * level)])
    figure, n = plot({"solo": result}), flags.size
    bolts = [[(0, y, z), (0, y, z + 0.15 * n)] for y in (0, n) for z in (0, 0.85 * n)]
    tip = 2 * n, n / 2, 0
    draw_conditions(figure, bolts, [(tip, (0, 0, -0.4 * n)), (tip, (0, 0.4 * n, 0))])
    figure.savefig(flags.out / "calculix.png", dpi=110)
    report({"solo": result}, flags.out)
