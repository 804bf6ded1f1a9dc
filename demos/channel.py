"""Place solid blocks behind a step so that a channel needs less pressure. Binary variables."""

from __future__ import annotations

from typing import Any

import dolfin
import numpy as np
from dolfin import (
    MPI,
    CellType,
    CompiledSubDomain,
    FiniteElement,
    FunctionSpace,
    MeshFunction,
    Point,
    TestFunctions,
    VectorElement,
    div,
    ds,
    dx,
    grad,
    inner,
    split,
    triangle,
)
from dolfin_adjoint import (
    Constant,
    Control,
    DirichletBC,
    Function,
    Mesh,
    MinimizationProblem,
    ReducedFunctional,
    Tape,
    assemble,
    set_working_tape,
    solve,
)
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation

from fenics_solo import MMASolver, SOLOSolver, SpaceBasis, minimize
from fenics_solo.paper import PaperSettings
from harness import count_in, draw_against, parse_flags, report

VISCOSITY, DARCY, SOLID_DRAG = 0.01, 1e-4, 1e6
ROWS = {160: 8, 640: 16}
NEWTON = {
    "newton_solver": {
        "linear_solver": "mumps",
        "maximum_iterations": 10,
        "absolute_tolerance": 1e-6,
        "relative_tolerance": 1e-30,  # the drag inflates the first residual, so it is no yardstick
    }
}
PAPER = {
    "paper": PaperSettings(greedy=True),  # the paper's best on this problem
    "paper-greedy": PaperSettings(greedy=True),
    "paper-regular": PaperSettings(),
}


class Channel:
    """Steady Navier-Stokes at Re 40. With `porous`, the solid fraction may lie between 0 and 1."""

    def __init__(self, size: int, porous: bool = False, refinement: int = 1) -> None:
        set_working_tape(Tape())
        self.rows = ROWS[size]
        block, corners = 0.8 / self.rows, (Point(-0.4, 0), Point(2.4, 0.8))
        box = dolfin.RectangleMesh(
            MPI.comm_self, *corners, 56 * refinement, 16 * refinement, "left"
        )
        mesh = Mesh(dolfin.SubMesh(box, CompiledSubDomain("x[0] > -1e-9 || x[1] > 0.4 - 1e-9")))
        flows = FunctionSpace(
            mesh, VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
        )
        self.cells = FunctionSpace(mesh, "DG", 0)

        edges = MeshFunction("size_t", mesh, 1, 0)
        CompiledSubDomain("on_boundary").mark(edges, 1)
        CompiledSubDomain("near(x[0], -0.4, 1e-9)").mark(edges, 2)
        CompiledSubDomain("near(x[0], 2.4, 1e-9)").mark(edges, 3)
        conditions = [  # the walls come last, and so own the inlet's corners
            DirichletBC(flows.sub(0), Constant((1, 0)), edges, 2),
            DirichletBC(flows.sub(0), Constant((0, 0)), edges, 1),
        ]

        rho, flow = Function(self.cells), Function(flows)
        (u, p), (v, q) = split(flow), TestFunctions(flows)
        most = Constant(VISCOSITY / (DARCY * block**2))
        drag = most * 0.01 * rho / (1.01 - rho) if porous else SOLID_DRAG * rho
        momentum = VISCOSITY * inner(grad(u), grad(v)) + inner(grad(u) * u + drag * u, v)
        residual = (momentum - p * div(v) - q * div(u)) * dx(degree=5)
        # Solved once off the tape, so that every replay starts from the empty channel's flow.
        solve(residual == 0, flow, conditions, solver_parameters=NEWTON, annotate=False)
        solve(residual == 0, flow, conditions, solver_parameters=NEWTON)
        pressure = assemble(p * ds(2, subdomain_data=edges))

        self.flow = Control(flow)
        self.functional = ReducedFunctional(pressure / float(pressure), Control(rho))
        self.problem = MinimizationProblem(self.functional, bounds=(0.0, 1.0))
        quadrilateral = CellType.Type.quadrilateral
        blocks = dolfin.UnitSquareMesh.create(
            MPI.comm_self, size // self.rows, self.rows, quadrilateral
        )
        blocks.coordinates()[:] *= (2.0, 0.8)
        ends = [(lambda x: not 0 < x[0] < 2, 0.0)]
        self.basis = SpaceBasis(FunctionSpace(blocks, "DQ", 0), fixed=ends)

        # Designs are listed column by column, each from the bottom.
        column, row = np.floor(self.cells.tabulate_dof_coordinates() / block).astype(int).T
        self.designable = (column >= 0) & (column < size // self.rows)
        self.block_of = (column * self.rows + row)[self.designable]

    def design(self, rho: Any) -> Any:
        values = rho.vector().get_local()[self.designable]
        return np.bincount(self.block_of, values) / np.bincount(self.block_of)

    def objective(self, design: Any) -> float:
        rho = Function(self.cells)
        values = np.zeros(self.cells.dim())
        values[self.designable] = np.asarray(design)[self.block_of]
        rho.vector().set_local(values)
        return float(self.functional(rho))


def optimise(size: int, method: str, parameters: dict[str, Any]) -> Any:
    if method == "mma":
        return thresholded_mma(size, parameters["max_evaluations"])
    model = Channel(size)
    chosen = {"values": (0, 1), "basis": model.basis, "strategy": PAPER.get(method, "auto")}
    solver = SOLOSolver(model.problem, parameters | chosen)
    rho = solver.solve()
    solver.result.update(design=model.design(rho), flow=model.flow.tape_value())
    return solver.result


def thresholded_mma(size: int, budget: int) -> Any:
    """Adjoint MMA on a porous medium, then the best of many thresholds, each solved as solid."""
    porous, thresholds = Channel(size, porous=True), np.linspace(0.02, 0.98, 49)
    relaxed_budget = max(1, min(100, budget // 2))
    mma = MMASolver(porous.problem, {"basis": porous.basis, "max_evaluations": relaxed_budget})
    relaxed = porous.design(mma.solve())
    designs = np.unique(relaxed > thresholds[:, None], axis=0).astype(float)
    designs = designs[: max(1, budget - mma.result.nfev)]
    solid, flows = Channel(size), {}

    def score(design: Any) -> float:
        value = solid.objective(design)
        flows[design.tobytes()] = solid.flow.tape_value()
        return value

    scores = minimize(
        score,
        designs[0],
        values=(0, 1),
        initial_designs=designs[1:],
        max_evaluations=len(designs),
    )
    scores.update(design=scores.x, flow=flows[scores.x.tobytes()])
    count_in(scores, mma.result)
    return scores


def draw(size: int, results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(8, 2.6 * (len(results) + 1)), layout="constrained")
    *panels, last = figure.subplots(len(results) + 1)
    x, y = np.meshgrid(np.linspace(-0.399, 2.399, 280), np.linspace(0.001, 0.799, 80))
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        mesh = result.flow.function_space().mesh()
        triangles = Triangulation(*mesh.coordinates().T, mesh.cells())
        nodal = result.flow.compute_vertex_values(mesh).reshape(3, -1)[:2]
        u, v = (LinearTriInterpolator(triangles, part)(x, y) for part in nodal)
        speed = np.ma.masked_less(np.hypot(u, v), 2e-3)
        axes.streamplot(x, y, u + 0 * speed, v, color=speed, linewidth=0.7, arrowsize=0.6)
        solid = np.ma.masked_less(result.design.reshape(-1, ROWS[size]).T, 0.5)
        axes.imshow(solid, extent=(0, 2, 0, 0.8), origin="lower", cmap="Greys", vmin=0, zorder=3)
        axes.fill([-0.4, 0, 0, -0.4], [0, 0, 0.4, 0.4], color="0.7")
        axes.set(
            xlim=(-0.4, 2.4),
            ylim=(0, 0.8),
            xlabel="x",
            ylabel="y",
            title=f"{name}: {result.fun:.4f}",
        )
    draw_against(last, results, "mma", "mma, thresholded")
    return figure


if __name__ == "__main__":
    flags = parse_flags(
        __doc__, {160: 220, 640: 950}, ["solo", "mma", *PAPER], {160: 286, 640: 1912}
    )
    results = {method: optimise(flags.size, method, flags.parameters) for method in flags.methods}
    draw(flags.size, results).savefig(flags.out / "channel.png", dpi=110)
    finer = Channel(flags.size, refinement=2).objective(results[flags.methods[0]].design)
    report(results, flags.out, objective_on_finer_mesh=finer)
    print(f"On a mesh twice as fine, {flags.methods[0]}'s design gives {finer:.4f}.")
