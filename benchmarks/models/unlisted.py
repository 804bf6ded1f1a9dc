"""Taped problems that need one of the twin's later libraries. There are two for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dolfin import (
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    conditional,
    ds,
    dx,
    exp,
    grad,
    inner,
    lhs,
    rhs,
)
from dolfin_adjoint import Constant, DirichletBC, Function, assemble, solve

from common import indicator
from models.nonlinear import NEWTON, clamp, hooke, plate
from models.taped import least


def _sink(flux: Callable[[Any, Any, Any], Any], n: int = 28) -> Any:
    """The mean temperature under `flux(x, density, T)`, with a cold patch on the left."""
    design, density, _ = plate(n, 1, 0.35, 0.6 / n)
    space = density.function_space()
    T, v, x = Function(space), TestFunction(space), SpatialCoordinate(space.mesh())
    cold = DirichletBC(space, Constant(0), "near(x[0], 0) && fabs(x[1] - 0.5) < 0.15")
    solve((inner(flux(x, density, T), grad(v)) - v) * dx == 0, T, cold, solver_parameters=NEWTON)
    return least(assemble(T * dx), design, (0.0, 1.0), 0.35)


def _cantilever(modulus: Callable[[Any, Any], Any], rows: int = 20) -> Any:
    """The compliance under `modulus(x, density)`."""
    design, density, motions = plate(rows, 2, 0.4, 0.6 / rows)
    u, v, motion = TrialFunction(motions), TestFunction(motions), Function(motions)
    tip = indicator("x[0] > 1.9 && fabs(x[1] - 0.5) < 0.11")
    stiffness = modulus(SpatialCoordinate(motions.mesh()), density) * inner(hooke(u), grad(v))
    solve(stiffness * dx == -tip * v[1] * ds, motion, clamp(motions))
    return least(assemble(-tip * motion[1] * ds), design, (0.0, 1.0), 0.4)


def _warming(law: Callable[[Any], tuple[Any, Any]], n: int = 24, steps: int = 12) -> Any:
    """A pad heats one side. `law(T)` gives the capacity and conductivity at the last step's."""
    design, density, _ = plate(n, 1, 0.35, 0.6 / n)
    space = density.function_space()
    u, v, last = TrialFunction(space), TestFunction(space), Function(space)
    pad, cooled = indicator("x[0] < 0.1 && x[1] > 0.5"), indicator("x[0] > 0.9 && x[1] < 0.4")
    for k in range(steps):
        now, power = Function(space), Constant(30 * (1 - k / steps))
        capacity, conductivity = law(last)
        balance = (8 * (0.5 + density) * capacity * (u - last) - power * pad) * v * dx
        balance += (0.03 + 3 * density**3) * conductivity * inner(grad(u), grad(v)) * dx
        solve(lhs(total := balance + 5 * cooled * u * v * ds) == rhs(total), now)
        last = now
    return least(assemble(pad * last * dx), design, (0.0, 1.0), 0.35)


def graded_sink() -> Any:
    return _sink(lambda x, rho, T: (0.02 + rho**3) * (1 + 8 * x[0] * x[1] ** 2) * grad(T))


def graded_beam() -> Any:
    return _cantilever(lambda x, rho: (1e-3 + rho**3) * exp(-x[0] * x[1]))


def insert() -> Any:
    """A block of metal is there whatever the design."""

    def flux(x: Any, rho: Any, T: Any) -> Any:
        import ufl

        block = ufl.And(abs(x[0] - 0.5) < 0.25, x[1] > 0.5)
        return conditional(block, 1, 0.02 + rho**3) * grad(T)

    return _sink(flux)


def two_alloys() -> Any:
    return _cantilever(lambda x, rho: (1e-3 + rho**3) * conditional(x[1] > 0.6, 4, 1))


def brake() -> Any:
    return _warming(lambda T: (1 + 0.2 * T, 1 / (1 + 0.2 * T)))


def ceramic() -> Any:
    return _warming(lambda T: (1, exp(-T / 2)))


def drift() -> Any:
    """Heat is also carried along x, at a speed that follows the temperature."""
    from dolfin import as_vector

    return _sink(lambda x, rho, T: (0.3 + 3 * rho**3) * grad(T) + 10 * as_vector([0, -0.01 * T**2]))


def hall() -> Any:
    from dolfin import as_vector

    return _sink(
        lambda x, rho, T: (0.3 + 3 * rho**3) * grad(T) + 10 * 0.01 * T * as_vector([T.dx(1), 0])
    )


def fgm() -> Any:
    return _cantilever(lambda x, rho: (1e-3 + rho**3) * exp(-x[0]))


def fgm2() -> Any:
    return _cantilever(lambda x, rho: (1e-3 + rho**3) * (1 + 3 * x[1] ** 2))


def vortex() -> Any:
    """A given swirl carries the heat."""
    from dolfin import as_vector

    return _sink(
        lambda x, rho, T: (
            (0.05 + rho**3) * grad(T)
            - T
            * as_vector([x[0] * (1 - x[0]) * (1 - 2 * x[1]), -x[1] * (1 - x[1]) * (1 - 2 * x[0])])
        )
    )


def ground() -> Any:
    return _sink(lambda x, rho, T: (0.02 + 0.3 * x[0] ** 2 * x[1] + rho**3) * grad(T))


def _carried(flux, n: int = 28) -> Any:
    design, density, _ = plate(n, 1, 0.4, 0.6 / n)
    space = density.function_space()
    V, c, u, v = Function(space), Function(space), TrialFunction(space), TestFunction(space)
    poles = [
        DirichletBC(space, Constant(k), f"near(x[0], {k}) && fabs(x[1] - 0.25 - 0.5 * {k}) < 0.15")
        for k in (0, 1)
    ]
    solve((0.05 + density**3) * inner(grad(u), grad(v)) * dx == Constant(0) * v * dx, V, poles)
    solve(
        inner(flux(density, V, u), grad(v)) * dx + u * v * dx == v * dx,
        c,
        DirichletBC(space, Constant(0), "near(x[1], 1)"),
    )
    return least(assemble(indicator("x[0] > 0.6 && x[1] < 0.4") * c * dx), design, (0.0, 1.0), 0.4)


def ions() -> Any:
    return _carried(lambda rho, V, c: (0.3 - 0.2 * rho) * (grad(c) + 3 * c * grad(V)))


def peltier() -> Any:
    return _carried(lambda rho, V, T: (0.2 + rho) * grad(T) + 4 * rho**3 * T * grad(V))
