"""Problems posed as scripts for an adjoint solver pose them: often with no bounds at all."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import dolfin_adjoint as adjoint
from dolfin import (
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    dx,
    grad,
    inner,
    pi,
    sin,
)


def heating(n: int = 8, steps: int = 20) -> Any:
    """A source for each time step makes a nearly still temperature follow a swinging one."""
    adjoint.set_working_tape(adjoint.Tape())
    mesh, dt = adjoint.UnitSquareMesh(n, n), 2 / steps
    space, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    u, v, bump = (
        TrialFunction(space),
        TestFunction(space),
        16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]),
    )
    sources = [adjoint.Function(space) for _ in range(steps)]
    now, active = adjoint.Function(space), adjoint.Function(space)
    walls, cost = adjoint.DirichletBC(space, 0, "on_boundary"), 0
    step = adjoint.Constant(dt)
    equation = (u * v + step * 1e-5 * inner(grad(u), grad(v))) * dx == (
        now + step * active
    ) * v * dx
    for number, source in enumerate(sources, 1):
        active.assign(source)
        adjoint.solve(equation, now, walls)
        wanted = bump * sin(pi * adjoint.Constant(number * dt))
        cost += dt * adjoint.assemble((now - wanted) ** 2 * dx(degree=4))
    cost += 0.05 / dt * sum(adjoint.assemble((b - a) ** 2 * dx) for a, b in pairwise(sources))
    return adjoint.MinimizationProblem(
        adjoint.ReducedFunctional(cost, [adjoint.Control(s) for s in sources])
    )
