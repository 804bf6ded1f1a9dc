"""A tiny optimisation that exercises the form compiler, the tape and the network."""

from __future__ import annotations

import dolfinx
import dolfinx_adjoint as adjoint
import pyadjoint
import ufl
from mpi4py import MPI

from ..controls import flatten
from ..solo import SOLOSolver


def run() -> None:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    space = dolfinx.fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    source, state = adjoint.Constant(mesh, 0.0), adjoint.Function(space)
    diffusion = ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v
    solver = adjoint.LinearProblem(diffusion * ufl.dx, source * v * ufl.dx, u=state)
    solver.solve()
    misfit = adjoint.assemble_scalar((state - 0.7) ** 2 * ufl.dx)
    functional = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(source))
    parameters = {"max_evaluations": 30, "seed": 0, "progress": False}
    (found,) = flatten(SOLOSolver(functional, parameters, bounds=(0.0, 1.0)).solve())
    if not abs(found - 0.7) < 0.02:
        raise SystemExit(f"the search found the source {found:g}, not 0.7")
