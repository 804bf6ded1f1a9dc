"""The "Approximated" baseline: steady conduction, which has an adjoint, in place of melting."""

from __future__ import annotations

from typing import Any

import dolfin
import numpy as np
from dolfin import FunctionSpace, TestFunction, TrialFunction, dx, grad, inner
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
    set_working_tape,
    solve,
)

from harness import raise_power

from .mesh import COPPER_FRACTION, ON_WALL, dolfin_mesh, triangulate

FILTER = 0.0022 / 12**0.5  # the Helmholtz length of that radius (Lazarov and Sigmund 2011)
SOURCE = 10_000.0


class SteadyConduction:
    def __init__(self, n: int = 54, power: float = 4, start: Any = COPPER_FRACTION) -> None:
        set_working_tape(Tape())
        vertices, triangles, in_pipe = triangulate(n)
        mesh = Mesh(dolfin_mesh(vertices, triangles))
        space, cells = FunctionSpace(mesh, "P", 1), FunctionSpace(mesh, "DG", 0)
        free = Function(cells)
        free.vector()[cells.dofmap().entity_dofs(mesh, 2)] = 1.0 - in_pipe
        u, v = TrialFunction(space), TestFunction(space)

        rho, smooth = Function(space), Function(space)
        rho.vector()[:] = start
        solve((FILTER**2 * inner(grad(u), grad(v)) + u * v) * dx == rho * v * dx, smooth)
        conductivity = 0.2 + 399.8 * (free * abs(smooth) ** Constant(power) + 1 - free)
        rise, wall = Function(space), DirichletBC(space, Constant(0), ON_WALL)  # above 30 degrees
        solve(conductivity * inner(grad(u), grad(v)) * dx == SOURCE * free * v * dx, rise, wall)

        control, self.smooth = Control(rho), Control(smooth)
        self.functional = ReducedFunctional(assemble(rise * dx), control)
        volume = UFLInequalityConstraint((COPPER_FRACTION - rho) * free * dx, control)
        self.problem = MinimizationProblem(self.functional, bounds=(0.0, 1.0), constraints=volume)

    def field(self, points: Any) -> Any:
        """The filtered density of the design on the tape."""
        smooth = self.smooth.tape_value()
        smooth.set_allow_extrapolation(True)
        return np.array([dolfin.Function.__call__(smooth, *point) for point in points])


def continued_mma(budget: int) -> tuple[SteadyConduction, Any]:
    """Raise the SIMP power from 1 to 4 in equal stages. Returns the last model, and the result."""
    models = []

    def problem_at(power: int, start: Any) -> Any:
        models.append(SteadyConduction(power=power, start=start))
        return models[-1].problem

    result = raise_power(problem_at, 4, COPPER_FRACTION, {"max_evaluations": budget})
    return models[-1], result
