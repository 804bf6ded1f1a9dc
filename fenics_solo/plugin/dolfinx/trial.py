"""A tiny optimisation that exercises the form compiler, the tape and the network."""

from __future__ import annotations

import dolfinx
import dolfinx_adjoint as adjoint
import pyadjoint
import ufl
from mpi4py import MPI

from ..trial_search import find_source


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
    find_source(functional, expected=0.7)
