"""The least peak stress in a solid-or-void bracket, with no member too thin to make."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from dolfin import *
from dolfin_adjoint import *
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from fenics_solo import (
    BlackBoxFunctional,
    MMASolver,
    SOLOSolver,
    SpaceBasis,
    read_mesh,
    volume_threshold,
    write_design,
)
from fenics_solo.report.plots import draw_field, picture_of
from harness import count_in, draw_against, draw_conditions, parse_flags, report

VOLUME, THINNEST = 0.5, 0.05
STAGES = (6, 1), (12, 2), (16, 4), (24, 8)  # of MMA's continuation: the p-norm, and the projection
FILTER = THINNEST / 48**0.5  # the Helmholtz length of a cone of that width
SYMMETRIC = {"linear_solver": "mumps", "symmetric": True}
SQUARES, FROM_GMSH = 6625, 421  # cells


def lattice(n: int) -> Any:
    """The L in squares of side 1 / n, with room for a fillet in its inner corner."""
    points, corners = (
        np.indices((n + 1, n + 1)).reshape(2, -1).T / n,
        np.indices((n, n)).reshape(2, -1),
    )
    first = (corners[0] * (n + 1) + corners[1])[
        (corners.min(axis=0) < 0.4 * n) | (corners.max(axis=0) < 0.549 * n)
    ]
    with tempfile.TemporaryDirectory() as folder:
        squares = [("quad", first[:, None] + [0, n + 1, n + 2, 1])]
        meshio.write_points_cells(f"{folder}/l.vtu", np.pad(points, ((0, 0), (0, 1))), squares)
        return read_mesh(f"{folder}/l.vtu").mesh


def in_pads(x: Any) -> Any:
    return (x[1] > 0.94) | (x[0] > 0.876) & (x[1] > 0.25)


def stress(w: Any) -> Any:
    """Plane stress in solid material, with Poisson's ratio 0.3."""
    return (0.7 * sym(grad(w)) + 0.3 * div(w) * Identity(2)) / 0.91


class Part:
    """Clamped at the top and loaded at the tip."""

    def __init__(self, mesh: Any) -> None:
        degree = 2 if mesh.ufl_cell().is_simplex() else 1
        self.cells, motions = FunctionSpace(mesh, "DG", 0), VectorFunctionSpace(mesh, "CG", degree)
        self.areas = assemble(TestFunction(self.cells) * dx).get_local()
        self.centres = self.cells.tabulate_dof_coordinates()
        self.motion, self.squares = Function(motions), Function(self.cells)
        edges = MeshFunction("size_t", mesh, 1, 0)
        for tag, place in enumerate(["near(x[1], 1)", "near(x[0], 1) && x[1] > 0.2499"], 1):
            CompiledSubDomain(place, mpi_comm=mesh.mpi_comm()).mark(edges, tag)
        self.clamp = DirichletBC(motions, Constant((0, 0)), edges, 1)
        self.load = -TestFunction(motions)[1] * ds(2, subdomain_data=edges)

    def mises(self, rho: Any) -> Any:
        """Solve, and give the squared von Mises stress."""
        motions = self.motion.function_space()
        work = inner(stress(TrialFunction(motions)), grad(TestFunction(motions)))
        equation = (1e-6 + rho**3) * work * dx(degree=2) == self.load
        solve(equation, self.motion, self.clamp, solver_parameters=SYMMETRIC)
        sigma = stress(self.motion)
        return 1.5 * inner(sigma, sigma) - 0.5 * tr(sigma) ** 2

    def cell_squares(self, design: Any) -> Any:
        """Its mean in each cell. Void that has to carry the load counts as overstressed."""
        sums = assemble(self.mises(design) * TestFunction(self.cells) * dx(degree=2)).get_local()
        self.squares.vector()[:] = sums / self.areas
        return (design.vector().get_local() + 1e-6) * sums / self.areas

    def peak(self, design: Any) -> float:
        """The largest stress of any solid cell. It has no useful gradient."""
        return np.sqrt(self.cell_squares(design).max())


class Bracket(Part):
    """The `exact` problem, and the `smoothed` one that an adjoint needs. The pads stay solid."""

    def __init__(self, size: int = FROM_GMSH, start: Any = VOLUME, stage: int = 0) -> None:
        set_working_tape(Tape())
        drawn = Path(__file__).parent / "meshes" / "bracket.msh"
        self.mesh = mesh = read_mesh(drawn).mesh if size == FROM_GMSH else lattice(100)
        super().__init__(mesh)
        self.pads, self.basis = (
            in_pads(self.centres.T),
            SpaceBasis(self.cells, fixed=[(in_pads, 1.0)]),
        )
        least, rho = Function(self.cells), Function(self.cells)
        least.vector()[:], rho.vector()[:] = self.pads.astype(float), start
        control = Control(rho)
        volume = UFLInequalityConstraint((VOLUME - rho) * dx, control)
        limits = {"bounds": (least, 1.0), "constraints": volume}
        self.exact = MinimizationProblem(BlackBoxFunctional(self.peak, control), **limits)

        nodes = FunctionSpace(mesh, "CG", 1)
        u, v, filtered = TrialFunction(nodes), TestFunction(nodes), Function(nodes)
        solve((FILTER**2 * inner(grad(u), grad(v)) + u * v) * dx == rho * v * dx, filtered)
        power, beta = STAGES[stage]
        projected = 0.5 + (0.5 - 1 / (1 + exp(Constant(beta) * (2 * filtered - 1)))) / Constant(
            np.tanh(beta / 2)
        )
        relaxed = (abs(projected) + 1e-6) * self.mises(projected)
        norm = assemble((relaxed / 50) ** Constant(power / 2) * dx(degree=2)) ** (1 / power)
        self.smoothed = MinimizationProblem(ReducedFunctional(norm, control), **limits)

    def thresholded(self, rho: Any) -> Any:
        solid = volume_threshold(rho.vector().get_local() + self.pads, self.areas, VOLUME)
        return solid.astype(float)

    def rescored(self, design: Any) -> float:
        """The same peak, with each cell resolved by four."""
        with stop_annotating():
            if self.mesh.ufl_cell().is_simplex():
                fine, tree = Part(refine(self.mesh)), self.mesh.bounding_box_tree()
                parents = [tree.compute_first_entity_collision(Point(*x)) for x in fine.centres]
            else:
                fine = Part(lattice(200))
                parents = KDTree(self.centres).query(fine.centres)[1]
            copy = Function(fine.cells)
            copy.vector()[:] = np.asarray(design)[parents]
            sums = np.bincount(parents, fine.cell_squares(copy) * fine.areas)
        return np.sqrt((sums / self.areas).max())


def made_to_size(model: Bracket, parameters: dict[str, Any]) -> Any:
    made = {"min_feature_size": THINNEST, "state": [model.motion, model.squares]}
    solver = SOLOSolver(model.exact, parameters | made)
    solver.solve()
    return solver.result


def continued_mma(size: int, parameters: dict[str, Any]) -> Any:
    """The result of each stage is made to size and scored, and the best of those counts."""
    budget, start, runs, scored = parameters["max_evaluations"], VOLUME, [], []
    for stage in range(min(len(STAGES), budget)):
        model = Bracket(size, start, stage)
        if (share := budget // len(STAGES) - 1) > 0:
            mma = MMASolver(model.smoothed, parameters | {"max_evaluations": share})
            mma.solve()  # it leaves the control at its result
            runs, start = [*runs, mma.result], mma.result.x
        scored.append(made_to_size(model, parameters | {"max_evaluations": 1}))
    best = min(scored, key=lambda result: (not result.feasible, result.fun))
    for other in (*runs, *scored):
        if other is not best:
            count_in(best, other)
    return best


def optimise(
    methods: list[str], parameters: dict[str, Any], size: int = FROM_GMSH
) -> dict[str, Any]:
    results = {}
    for method in methods:
        model = Bracket(size)
        solo = method == "solo"
        result = made_to_size(model, parameters) if solo else continued_mma(size, parameters)
        result.update(design=result.x, fine=model.rescored(result.x))
        results[method] = result
    return results


def draw(results: dict[str, Any]) -> Figure:
    """The stress in each solid, on one scale."""
    figure = Figure(figsize=(4.6 * (len(results) + 1), 3.9), layout="constrained")
    *panels, last = figure.subplots(1, len(results) + 1)
    top = max(result.fun for result in results.values())
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        picture, part = picture_of(result.control), Part(result.control.function_space().mesh())
        solid, stresses = picture.values[:, 0] > 0.5, Function(part.cells)
        with stop_annotating():
            stresses.vector()[:] = np.sqrt(part.cell_squares(result.control))
        shown = replace(
            picture, cells=picture.cells[solid], values=picture_of(stresses).values[solid]
        )
        draw_field(axes, shown, "turbo", (0, top), "von Mises stress")
        axes.set(title=f"{name}: {result.fun:.4g}", xlim=(0, 1.05), ylim=(0, 1))
    draw_conditions(figure, [[(0, 1), (0.4, 1)]], [((1.02, 0.4), (0, -0.2))])
    draw_against(last, results, "mma", "mma, made to size")
    return figure


if __name__ == "__main__":
    flags = parse_flags(__doc__, {SQUARES: 100, FROM_GMSH: 100}, ["solo", "mma"])
    results = optimise(flags.methods, flags.parameters, flags.size)
    draw(results).savefig(flags.out / "bracket.png", dpi=110)
    for name in ("design.vtu", "part.stl"):
        write_design(results[flags.methods[0]].control, flags.out / name)
    fine = {name: result.fine for name, result in results.items()}
    report(results, flags.out, fine_objectives=fine)
    print("On a finer mesh:", ", ".join(f"{name} {value:.4g}" for name, value in fine.items()))
