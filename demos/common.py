"""The pieces of models that the demos in legacy FEniCS share."""

from __future__ import annotations

from typing import Any

import dolfin
import dolfin_adjoint
from matplotlib.tri import Triangulation

dolfin.set_log_level(dolfin.LogLevel.ERROR)


def indicator(condition: str, name: str | None = None) -> Any:
    """1 in the cells whose midpoints meet a condition, and else 0."""
    return dolfin_adjoint.Expression(f"{condition} ? 1.0 : 0.0", degree=0, name=name)


def smoothed(design: Any, length: float) -> Any:
    """Helmholtz's filter: -length² Δρ + ρ = design."""
    space = dolfin.FunctionSpace(design.function_space().mesh(), "P", 1)
    u, v = dolfin.TrialFunction(space), dolfin.TestFunction(space)
    density = dolfin_adjoint.Function(space, name="density")
    blur = length**2 * dolfin.inner(dolfin.grad(u), dolfin.grad(v)) + u * v
    dolfin_adjoint.solve(blur * dolfin.dx == design * v * dolfin.dx, density)
    return density


def triangles(mesh: Any, points: Any) -> Triangulation:
    return Triangulation(*points.T, mesh.cells())
