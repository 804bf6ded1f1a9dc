"""The compliant force inverter, in DOLFINx. It needs FENICS_SOLO_STACK=dolfinx."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem, mesh
from dolfinx_adjoint import Function, LinearProblem, assemble_scalar
from mpi4py import MPI
from pyadjoint import Control, MinimizationProblem, ReducedFunctional, Tape, set_working_tape
from scipy.optimize import LinearConstraint
from ufl import TestFunction, TrialFunction, div, ds, dx, grad, inner, sym

from fenics_solo.report.plots import picture_of
from harness import beside_mma, draw_inverter, draw_panels, parse_flags, report

VOLUME = 0.3
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Inverter:
    """The upper half, clamped at its top left corner, with a spring at each end of its axis."""

    def __init__(self, rows: int = 28) -> None:
        set_working_tape(Tape())
        self.mesh = mesh.create_rectangle(
            MPI.COMM_WORLD,
            [(0, 0), (2, 1)],
            (2 * rows, rows),
            diagonal=mesh.DiagonalType.right_left,
        )
        cells = fem.functionspace(self.mesh, ("DG", 0))
        design, inlet, outlet = (Function(cells, name=it) for it in ("design", "input", "output"))
        x, y, _ = cells.tabulate_dof_coordinates().T
        design.x.array[:] = VOLUME
        inlet.x.array[:], outlet.x.array[:] = (x < 0.03) & (y < 0.07), (x > 1.97) & (y < 0.07)

        # Helmholtz's filter.
        nodes = fem.functionspace(self.mesh, ("P", 1))
        r, s, density = TrialFunction(nodes), TestFunction(nodes), Function(nodes, name="density")
        self.solvers: list[LinearProblem] = []  # a tape does not keep them alive
        self.solve((0.014**2 * inner(grad(r), grad(s)) + r * s) * dx, design * s * dx, density, [])

        motions = fem.functionspace(self.mesh, ("P", 1, (2,)))
        u, v, motion = TrialFunction(motions), TestFunction(motions), Function(motions, name="u")
        work = 0.77 * inner(sym(grad(u)), sym(grad(v))) + 0.33 * div(u) * div(v)
        springs = (inlet + 0.05 * outlet) * u[0] * v[0] * ds
        axis = self.dofs(motions.sub(1), lambda x: np.isclose(x[1], 0))
        corner = self.dofs(motions, lambda x: np.isclose(x[0], 0) & (x[1] > 0.92))
        supports = [
            fem.dirichletbc(0.0, axis, motions.sub(1)),
            fem.dirichletbc(np.zeros(2), corner, motions),
        ]
        self.solve((1e-5 + density**3) * work * dx + springs, inlet * v[0] * ds, motion, supports)

        stroke, control = 10 * assemble_scalar(outlet * motion[0] * ds), Control(design)
        count = cells.dofmap.index_map.size_global  # and all cells are of one size
        volume = LinearConstraint(np.full(count, 1 / count), ub=VOLUME)
        self.problem = MinimizationProblem(ReducedFunctional(stroke, control), (0.0, 1.0), [volume])
        self.fields = Control(density), Control(motion)

    def dofs(self, space: Any, where: Any) -> Any:
        facets = mesh.locate_entities_boundary(self.mesh, 1, where)
        return fem.locate_dofs_topological(space, 1, facets)

    def solve(self, left: Any, right: Any, unknown: Function, supports: list[Any]) -> None:
        settings = {"petsc_options": DIRECT, "adjoint_petsc_options": DIRECT}
        self.solvers.append(LinearProblem(left, right, u=unknown, bcs=supports, **settings))
        self.solvers[-1].solve()

    def draw(self, axes: Any, density: Any, motion: Any) -> None:
        draw_inverter(axes, picture_of(density), picture_of(motion))


if __name__ == "__main__":
    flags = parse_flags(__doc__, {28: 25, 56: 25}, ["solo", "mma"])
    results = beside_mma(Inverter, flags)
    draw_panels(results).savefig(flags.out / "mechanism_dolfinx.png", dpi=110)
    report(results, flags.out)
