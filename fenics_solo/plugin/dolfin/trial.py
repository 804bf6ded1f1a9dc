"""A tiny optimisation that exercises the form compiler, the tape and the network."""

from __future__ import annotations

import dolfin
import dolfin_adjoint as adjoint

from ..trial_search import find_source


def run() -> None:
    space = dolfin.FunctionSpace(adjoint.UnitSquareMesh(4, 4), "P", 1)
    u, v = dolfin.TrialFunction(space), dolfin.TestFunction(space)
    source, state = adjoint.Constant(0.0), adjoint.Function(space)
    diffusion = dolfin.inner(dolfin.grad(u), dolfin.grad(v)) + u * v
    adjoint.solve(diffusion * dolfin.dx == source * v * dolfin.dx, state)
    misfit = adjoint.assemble((state - 0.7) ** 2 * dolfin.dx)
    functional = adjoint.ReducedFunctional(misfit, adjoint.Control(source))
    find_source(functional, expected=0.7)
