"""What the beam and the cantilever share: a filtered SIMP model, and the comparison with MMA."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dolfin import FunctionSpace, TestFunction, TrialFunction, div, dx, exp, grad, inner, sym
from dolfin_adjoint import (
    Constant,
    Control,
    Function,
    MinimizationProblem,
    ReducedFunctional,
    UFLInequalityConstraint,
    assemble,
    interpolate,
    solve,
)

from fenics_solo import MMASolver, SOLOSolver

DIRECT = {"linear_solver": "mumps"}


def compliance(
    rho: Any,
    radius: float,
    motions: Any,
    supports: Sequence[Any],
    loads: Sequence[Any],
    sharpness: float = 0,
) -> Any:
    """The work of each of `loads`, summed. They are functions of a displacement.

    With a `sharpness`, the filtered density is projected towards 0 and 1.
    """
    nodes = FunctionSpace(motions.mesh(), "P", 1)
    smooth, p, q = Function(nodes), TrialFunction(nodes), TestFunction(nodes)
    helmholtz = Constant(radius**2 / 12) * inner(grad(p), grad(q)) + p * q
    solve(helmholtz * dx == rho * q * dx, smooth, solver_parameters=DIRECT)

    if sharpness:
        smooth = 1 / (1 + exp(2 * sharpness * (0.5 - smooth)))
    u, v = TrialFunction(motions), TestFunction(motions)
    work = (inner(sym(grad(u)), sym(grad(v))) + 0.75 * div(u) * div(v)) / 1.3  # Poisson's ratio 0.3
    total = 0
    for load in loads:
        state = Function(motions)
        solve(
            (1e-4 + smooth**3) * work * (dx(degree=2) if sharpness else dx) == load(v),
            state,
            supports,
            solver_parameters=DIRECT,
        )
        total += assemble(load(state))
    return total


def stiffest(space: Any, volume: float, *model: Any) -> Any:
    """Least compliance from a uniform density in `space`, relative to that start's."""
    rho = interpolate(Constant(volume), space)
    work, control = compliance(rho, *model), Control(rho)
    limit = UFLInequalityConstraint((volume - rho) * dx, control)
    return MinimizationProblem(ReducedFunctional(work / float(work), control), (0.0, 1.0), limit)


def optimise(problem: Any, method: str, parameters: dict[str, Any]) -> Any:
    solver = (SOLOSolver if method == "solo" else MMASolver)(problem, parameters)
    solver.solve()
    solver.result.design = solver.result.x
    return solver.result
