"""A rectangle on a fresh tape, with the steps that most models on it share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
from dolfin import Identity, grad, inner, sym, tr

dolfin.set_log_level(dolfin.LogLevel.ERROR)


class Sheet:
    """It spans the `corners`, and is cut into so many `cells` along each axis."""

    def __init__(
        self, corners: Sequence[tuple[float, float]], cells: tuple[int, int], cut: str = "right"
    ) -> None:
        adjoint.set_working_tape(adjoint.Tape())
        self.mesh = adjoint.RectangleMesh(
            *(dolfin.Point(*corner) for corner in corners), *cells, cut
        )

    def element(self, code: str) -> Any:
        """Read codes such as P2, DG0 or RT1, with a leading v for a vector."""
        kind = dolfin.VectorElement if code[0] == "v" else dolfin.FiniteElement
        return kind(code.lstrip("v")[:-1], self.mesh.ufl_cell(), int(code[-1]))

    def space(self, *codes: str, **keywords: Any) -> Any:
        elements = [self.element(code) for code in codes]
        whole = dolfin.MixedElement(elements) if codes[1:] else elements[0]
        return dolfin.FunctionSpace(self.mesh, whole, **keywords)

    def field(self, name: str, value: float | str, code: str = "DG0", degree: int = 1) -> Any:
        """Make a Function of one number, or of an expression in C++."""
        function = adjoint.Function(self.space(code), name=name)
        if isinstance(value, str):
            value = dolfin.interpolate(
                dolfin.Expression(value, degree=degree), self.space(code)
            ).vector()[:]
        function.vector()[:] = value
        return function

    def ds(self, *places: str) -> Any:
        return self._measure("ds", 1, [f"on_boundary && ({place})" for place in places])

    def dx(self, *places: str) -> Any:
        return self._measure("dx", 2, places)

    def _measure(self, kind: str, dimension: int, places: Sequence[str]) -> Any:
        tags = dolfin.MeshFunction("size_t", self.mesh, dimension, 0)
        for tag, place in enumerate(places):
            dolfin.CompiledSubDomain(place).mark(tags, tag + 1)
        return dolfin.Measure(kind, domain=self.mesh, subdomain_data=tags)


def unknowns(space: Any) -> tuple[Any, Any]:
    """Return the trial and the test function, each in parts if the space is mixed."""
    if space.ufl_element().family() == "Mixed":
        return dolfin.TrialFunctions(space), dolfin.TestFunctions(space)
    return dolfin.TrialFunction(space), dolfin.TestFunction(space)


def held(space: Any, place: str, value: Any = None, method: str = "topological") -> Any:
    zero = np.zeros(space.ufl_element().value_shape()).tolist()
    return adjoint.DirichletBC(
        space, adjoint.Constant(zero) if value is None else value, place, method
    )


def solved(name: str, residual: Any, space: Any, supports: Sequence[Any]) -> Any:
    """Solve a linear problem, given as one form in the trial function."""
    function = adjoint.Function(space, name=name)
    load = dolfin.rhs(residual)
    if load.empty():
        test = dolfin.TestFunction(space)
        load = inner(adjoint.Constant(np.zeros(test.ufl_shape).tolist()), test) * dolfin.dx
    adjoint.solve(dolfin.lhs(residual) == load, function, list(supports))
    return function


def simp(density: Any) -> Any:
    return 1e-3 + 0.999 * density**3


def plane_stress(strain: Any, poisson: float = 0.3) -> Any:
    """Give the stress for a Young's modulus of 1."""
    return strain / (1 + poisson) + poisson / (1 - poisson**2) * tr(strain) * Identity(2)


def elastic(u: Any, v: Any, poisson: float = 0.3) -> Any:
    return inner(plane_stress(sym(grad(u)), poisson), sym(grad(v)))


def least(
    objective: Any, design: Any, spare: Any = None, bounds: tuple[float, float] = (0.0, 1.0)
) -> Any:
    """Pose the problem, with the form `spare` at least zero."""
    control = adjoint.Control(design)
    limit = None if spare is None else adjoint.UFLInequalityConstraint(spare, control)
    return adjoint.MinimizationProblem(adjoint.ReducedFunctional(objective, control), bounds, limit)
