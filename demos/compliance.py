"""The stiffest use of half a square of material: SOLO beside adjoint MMA."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfin import (
    MPI,
    CellType,
    CompiledSubDomain,
    FunctionSpace,
    Measure,
    MeshFunction,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    div,
    dx,
    grad,
    inner,
    sym,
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
    UFLInequalityConstraint,
    assemble,
    interpolate,
    set_working_tape,
    solve,
)

from fenics_solo import MMASolver, SOLOSolver, plot
from fenics_solo.paper import PaperSettings
from harness import draw_conditions, parse_flags, report

POISSON = 0.3
MU, LAMBDA = 1 / (2 + 2 * POISSON), POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
PAPER = {25: PaperSettings(), 121: PaperSettings(initial=1000, increment=1000)}


class Compliance:
    """Half of a beam on rollers, loaded at the top of its plane of symmetry."""

    def __init__(self, size: int) -> None:
        set_working_tape(Tape())
        n, span = {25: (4, 0.25), 121: (10, 0.2)}[size]
        mesh = Mesh(UnitSquareMesh.create(MPI.comm_self, n, n, CellType.Type.quadrilateral))
        self.densities = FunctionSpace(mesh, "Q", 1)
        displacements = VectorFunctionSpace(mesh, "Q", 2)

        edges = MeshFunction("size_t", mesh, 1, 0)
        CompiledSubDomain("near(x[1], 1) && x[0] > 1 - L - 1e-9", L=span).mark(edges, 1)
        CompiledSubDomain("near(x[1], 0) && x[0] < L + 1e-9", L=span).mark(edges, 2)
        CompiledSubDomain("near(x[0], 1)").mark(edges, 3)
        ds = Measure("ds", subdomain_data=edges)
        supports = [
            DirichletBC(displacements.sub(1), Constant(0), edges, 2),
            DirichletBC(displacements.sub(0), Constant(0), edges, 3),
        ]

        rho = interpolate(Constant(0.5), self.densities)
        stiffness = rho**3 + 1e-12 * (1 - rho**3)
        u, v = TrialFunction(displacements), TestFunction(displacements)
        work = 2 * MU * inner(sym(grad(u)), sym(grad(v))) + LAMBDA * div(u) * div(v)
        state = Function(displacements)
        solve(stiffness * work * dx(degree=7) == -v[1] * ds(1), state, supports)
        energy = assemble(-state[1] * ds(1))

        control = Control(rho)
        self.functional = ReducedFunctional(energy / float(energy), control)
        volume = UFLInequalityConstraint((0.5 - rho) * dx, control)
        self.problem = MinimizationProblem(self.functional, bounds=(0.0, 1.0), constraints=volume)

        # Designs are listed row by row from the bottom.
        self.order = np.lexsort(self.densities.tabulate_dof_coordinates().round(9).T)

    def objective(self, design: Any) -> float:
        rho = Function(self.densities)
        rho.vector()[self.order] = np.asarray(design, dtype=float)
        return float(self.functional(rho))


def optimise(size: int, method: str, parameters: dict[str, Any]) -> Any:
    model = Compliance(size)
    if method == "mma":
        solver = MMASolver(model.problem, parameters)
    elif method == "paper":
        solver = SOLOSolver(model.problem, parameters | {"strategy": PAPER[size]})
    else:
        solver = SOLOSolver(model.problem, parameters)
    rho = solver.solve()
    solver.result.design = rho.vector().get_local()[model.order]
    return solver.result


if __name__ == "__main__":
    flags = parse_flags(
        __doc__, {25: 120, 121: 600}, ["solo", "mma", "paper"], {25: 501, 121: 10_243}
    )
    results = {method: optimise(flags.size, method, flags.parameters) for method in flags.methods}
    figure = plot(results)
    draw_conditions(figure, [[(0, 0), (0.2, 0)], [(1, 0), (1, 1)]], [((0.9, 1), (0, -0.2))])
    figure.savefig(flags.out / "compliance.png", dpi=110)
    report(results, flags.out)
