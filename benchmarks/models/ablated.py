"""Taped problems that need one of the twin's later libraries. There are two for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dolfin import (
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    as_vector,
    conditional,
    ds,
    dx,
    grad,
    inner,
)
from dolfin_adjoint import Constant, DirichletBC, Function, assemble, solve

from common import indicator
from models.nonlinear import clamp, hooke, plate
from models.taped import least

Flux = Callable[[Any, Any, Any], Any]


def _sink(flux: Flux, n: int = 28) -> Any:
    """The mean temperature under `flux(x, density, T)`, with a cold patch on the left."""
    design, density, _ = plate(n, 1, 0.35, 0.6 / n)
    space = density.function_space()
    u, v, T = TrialFunction(space), TestFunction(space), Function(space)
    cold = DirichletBC(space, Constant(0), "near(x[0], 0) && fabs(x[1] - 0.5) < 0.15")
    solve(inner(flux(SpatialCoordinate(space.mesh()), density, u), grad(v)) * dx == v * dx, T, cold)
    return least(assemble(T * dx), design, (0.0, 1.0), 0.35)


def _driven(flux: Flux, n: int = 28) -> Any:
    """A voltage V drives `flux(density, V, c)`, which is to keep c low in one corner."""
    design, density, _ = plate(n, 1, 0.4, 0.6 / n)
    space = density.function_space()
    V, c, u, v = Function(space), Function(space), TrialFunction(space), TestFunction(space)
    poles = [
        DirichletBC(space, Constant(k), f"near(x[0], {k}) && fabs(x[1] - {0.25 + k / 2}) < 0.15")
        for k in (0, 1)
    ]
    solve((0.05 + density**3) * inner(grad(u), grad(v)) * dx == Constant(0) * v * dx, V, poles)
    drain = DirichletBC(space, Constant(0), "near(x[1], 1)")
    solve(inner(flux(density, V, u), grad(v)) * dx + u * v * dx == v * dx, c, drain)
    corner = indicator("x[0] > 0.6 && x[1] < 0.4")
    return least(assemble(corner * c * dx), design, (0.0, 1.0), 0.4)


def graded() -> Any:
    return _sink(lambda x, rho, T: (0.02 + rho**3) * (1 + 8 * x[0] * x[1] ** 2) * grad(T))


def vortex() -> Any:
    def flux(x: Any, rho: Any, T: Any) -> Any:
        swirl = [x[0] * (1 - x[0]) * (1 - 2 * x[1]), x[1] * (x[1] - 1) * (1 - 2 * x[0])]
        return (0.05 + rho**3) * grad(T) - T * as_vector(swirl)

    return _sink(flux)


def insert() -> Any:
    """A block of metal is there whatever the design."""

    def flux(x: Any, rho: Any, T: Any) -> Any:
        block = conditional(abs(x[0] - 0.5) < 0.25, 1, 0) * conditional(x[1] > 0.5, 1, 0)
        return (block + (1 - block) * (0.02 + rho**3)) * grad(T)

    return _sink(flux)


def two_alloys(rows: int = 20) -> Any:
    """The upper part of a cantilever is four times as stiff."""
    design, density, motions = plate(rows, 2, 0.4, 0.6 / rows)
    u, v, motion = TrialFunction(motions), TestFunction(motions), Function(motions)
    tip = indicator("x[0] > 1.9 && fabs(x[1] - 0.5) < 0.11")
    modulus = (1e-3 + density**3) * conditional(SpatialCoordinate(motions.mesh())[1] > 0.6, 4, 1)
    solve(modulus * inner(hooke(u), grad(v)) * dx == -tip * v[1] * ds, motion, clamp(motions))
    return least(assemble(-tip * motion[1] * ds), design, (0.0, 1.0), 0.4)


def ions() -> Any:
    return _driven(lambda rho, V, c: (0.3 - 0.2 * rho) * (grad(c) + 3 * c * grad(V)))


def peltier() -> Any:
    return _driven(lambda rho, V, T: (0.2 + rho) * grad(T) + 4 * rho**3 * T * grad(V))


PROBLEMS = graded, vortex, insert, two_alloys, ions, peltier
