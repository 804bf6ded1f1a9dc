"""Choose each bar of a tower from 16 sections, for least weight. Discrete variables."""

from __future__ import annotations

import itertools
from typing import Any

import dolfin
import numpy as np
from dolfin import (
    FunctionSpace,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    assemble,
    div,
    dx,
)
from dolfin_adjoint import Control, Function
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from fenics_solo import BlackBoxFunctional, SOLOSolver
from fenics_solo.paper import Architecture, DirectBats, PaperSettings
from fenics_solo.report.plots import draw_convergence
from harness import parse_flags, report

AREAS = np.arange(1, 17) / 5  # inches and pounds throughout
MODULUS, LOAD, STRESS_LIMIT, START = 1e7, 5000.0, 25_000.0, 1.8
PAPER = {
    size: PaperSettings(
        initial=initial,
        increment=initial // 10,
        network=Architecture((width, width // 2), 0.1, residual=True, learning_rate=0.001),
    )
    for size, initial, width in [(72, 100, 512), (432, 500, 512), (1008, 1000, 1024)]
}


class Tower:
    """A truss as a mesh of intervals in 3D. Each storey has 18 bars."""

    def __init__(self, size: int) -> None:
        levels = size // 18 + 1
        grid = np.array([(i, j, k) for k in range(levels) for j in (0, 1) for i in (0, 1)])
        self.nodes = grid * [120.0, 120.0, 60.0]
        self.bars = np.array([
            (a, b)
            for a, b in itertools.combinations(range(len(grid)), 2)
            if b >= 4 and b // 4 - a // 4 <= 1 and (grid[a] != grid[b]).sum() <= 2
        ])  # fmt: skip
        mesh, editor = dolfin.Mesh(dolfin.MPI.comm_self), dolfin.MeshEditor()
        editor.open(mesh, "interval", 1, 3)
        editor.init_vertices(len(self.nodes))
        editor.init_cells(size)
        for i, node in enumerate(self.nodes):
            editor.add_vertex(i, node)
        for i, bar in enumerate(self.bars.tolist()):
            editor.add_cell(i, bar)
        editor.close()

        sections, motions = FunctionSpace(mesh, "DG", 0), VectorFunctionSpace(mesh, "P", 1)
        self.order = np.array(sections.dofmap().entity_dofs(mesh, 1))
        self.area, self.displacement = Function(sections), dolfin.Function(motions)
        self.area.vector()[:] = START
        u, v, bar = TrialFunction(motions), TestFunction(motions), TestFunction(sections)
        # Along a bar, the divergence is the axial strain.
        self.stiffness = MODULUS * self.area * div(u) * div(v) * dx
        self.lengths = assemble(bar * dx).get_local()
        self.stress = assemble(MODULUS * div(u) * bar / dolfin.CellVolume(mesh) * dx)
        self.stresses = dolfin.Function(sections)
        self.ground = dolfin.DirichletBC(motions, (0, 0, 0), "near(x[2], 0)", method="pointwise")
        self.load = dolfin.Function(motions).vector()
        self.load[int(dolfin.vertex_to_dof_map(motions)[-1])] = -LOAD
        self.displacement_limit = 0.01 * levels**2
        self.functional = BlackBoxFunctional(
            lambda area: self.objective(self.design(area)), Control(self.area.copy(deepcopy=True))
        )

    def design(self, area: Any) -> Any:
        """The areas in the order of `bars`."""
        return area.vector().get_local()[self.order]

    def analyse(self, design: Any) -> tuple[float, float]:
        """The weight over the greatest possible, and the sum of relative violations."""
        self.area.vector()[self.order] = np.asarray(design, dtype=float)
        matrix, u = assemble(self.stiffness), self.displacement.vector()
        self.ground.apply(matrix)
        dolfin.solve(matrix, u, self.load, "petsc")
        self.stresses.vector()[:] = self.stress * u
        ratios = np.concatenate(
            [
                self.stresses.vector().get_local() / STRESS_LIMIT,
                u.get_local() / self.displacement_limit,
            ]
        )
        weight = self.area.vector().get_local() @ self.lengths / (AREAS[-1] * self.lengths.sum())
        return weight, np.maximum(np.abs(ratios) - 1, 0).sum()

    def objective(self, design: Any) -> float:
        weight, violation = self.analyse(design)
        return weight * (1 + violation) ** 2


def optimise(size: int, method: str, parameters: dict[str, Any]) -> Any:
    tower = Tower(size)
    strategy = {"solo": "auto", "paper": PAPER[size], "bat": DirectBats()}[method]
    chosen = {"values": AREAS, "strategy": strategy, "state": tower.stresses}
    solver = SOLOSolver(tower.functional, chosen | parameters)
    design = tower.design(solver.solve())
    # The limits are a penalty in this objective, so the solver cannot know if they are met.
    solver.result.update(design=design, feasible=tower.analyse(design)[1] < 1e-9)
    return solver.result


def draw(size: int, results: dict[str, Any]) -> Figure:
    figure, tower = (
        Figure(figsize=(4.5 * (len(results) + 1), 5.5), layout="constrained"),
        Tower(size),
    )
    for i, (name, result) in enumerate(results.items(), 1):
        axes = figure.add_subplot(1, len(results) + 1, i, projection="3d")
        bars = Line3DCollection(tower.nodes[tower.bars], linewidths=0.3 + 2 * result.design)
        bars.set(array=result.design, clim=(0, AREAS[-1]), cmap="turbo")
        axes.add_collection3d(bars)
        axes.scatter(*tower.nodes[-1], marker="v", color="red", s=80)
        feet = tower.nodes[tower.nodes[:, 2] == 0]
        axes.scatter(*feet.T, marker="^", color="tab:green", s=80, depthshade=False)
        axes.auto_scale_xyz(*tower.nodes.T)
        axes.set_box_aspect((1, 1, min(size / 36, 5)))
        axes.set_axis_off()
        axes.set_title(f"{name}: {result.fun:.4f}, {'' if result.feasible else 'not '}feasible")
        figure.colorbar(bars, ax=axes, shrink=0.5, label="area")
    draw_convergence(figure.add_subplot(1, len(results) + 1, len(results) + 1), results)
    return figure


if __name__ == "__main__":
    flags = parse_flags(__doc__, {72: 300, 432: 300, 1008: 300}, ["solo", "bat", "paper"])
    results = {method: optimise(flags.size, method, flags.parameters) for method in flags.methods}
    draw(flags.size, results).savefig(flags.out / "truss.png", dpi=110)
    report(results, flags.out)
