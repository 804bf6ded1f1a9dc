"""Problems that need one of the twin's later libraries, or one of its forms of objective."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfin import (
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    as_vector,
    conditional,
    dot,
    ds,
    dx,
    grad,
    inner,
)
from dolfin_adjoint import Constant, DirichletBC, Function, assemble, solve
from scipy.sparse.linalg import splu

from common import indicator
from fenics_solo.types import Array
from models import ccx, layouts, outside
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


def horn(n: int = 36, wavenumber: float = 14) -> Any:
    """Gather sound at an ear, within a sponge layer. The field's components are its two phases."""
    design, density, phases = plate(n, 1, 0.3, 0.6 / n)
    u, v, sound = TrialFunction(phases), TestFunction(phases), Function(phases)
    depths = (abs(x - 0.5) - 1 / 3 for x in SpatialCoordinate(phases.mesh()))
    sponge = 60 * sum(conditional(depth > 0, depth**2, 0) for depth in depths)
    wall = indicator("fabs(x[0] - 0.5) < 0.14 && fabs(x[1] - 0.5) < 0.3")
    mass = (1 + 2 * wall * density) * dot(u, v) + sponge * (u[0] * v[1] - u[1] * v[0])
    mouth, ear = (
        indicator(f"fabs(x[0] - {x}) < 0.05 && fabs(x[1] - 0.5) < 0.1") for x in (0.25, 0.75)
    )
    solve((inner(grad(u), grad(v)) - wavenumber**2 * mass) * dx == mouth * v[0] * dx, sound)
    loudness = assemble(ear * dot(sound, sound) * dx)
    return least(loudness, design, (0.0, 1.0), scale=-float(loudness))


class Overheat(outside.Quench):
    """Minus the time until the hottest node of a heated plate reaches a limit."""

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        free, step, limit = self.unknowns, 0.05, 0.5
        conduction = self.matrix(self.stiffness, 0.01 + (self.filter @ design) ** 3)
        factors = splu((self.mass + step * conduction)[free][:, free].tocsc())
        source = 4 * self.weights * np.exp(-20 * np.sum((self.mesh[0] - (0.6, 0.4)) ** 2, axis=1))
        states = [np.zeros(self.basis.N)]
        while states[-1].max() < limit:
            states.append(np.zeros(self.basis.N))
            states[-1][free] = factors.solve((self.mass @ states[-2] + step * source)[free])
        before, after = np.max(states[-2:], axis=1)
        steps = len(states) - 2 + (limit - before) / (after - before)
        return -step * steps, {"T": np.transpose(states)}


class ReducedInverter(outside.OnSquares):
    """A force inverter of CalculiX's CPE4R, which has one Gauss point."""

    def __init__(self, rows: int = 16) -> None:
        super().__init__(2 * rows, rows, True, 0.3)
        (points, cells), (x, y) = self.mesh, self.mesh[0].T
        inlet, self._outlet = (np.flatnonzero((x == end) & (y < 0.07)) for end in (0, 2))
        self._job = ccx.Job(
            points, cells[:, ::-1], "CPE4R",
            held=[(np.flatnonzero(y == 0), 2, 2), (np.flatnonzero((x == 0) & (y > 0.9)), 1, 2)],
            springs=[(inlet, 1, 0.035), (self._outlet, 1, 0.00175)], loads=[(inlet, 1, 0.035)],
        )  # fmt: skip

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        motion = self._job.solve(1e-5 + (self.filter @ design) ** 3)
        return motion[self._outlet, 0].mean(), {"motion": motion}


def _read_as(layout: layouts.Layout, objective: Callable[..., float]) -> outside.Nodal:
    """Its value is `objective(solution, x, y)`, of which the search sees only the result."""
    model = outside.Nodal(layout)
    layout.objective = lambda solution: objective(solution, *model.mesh[0].T / layout.shape[1])
    return model


def chip() -> outside.Nodal:
    def heat(T: Array, x: Array, y: Array) -> float:
        return np.average(T, weights=np.exp(-30 * (x - 0.7) ** 2 - 30 * y**2))

    return _read_as(layouts.Sink(28), heat)


def thermostat() -> outside.Nodal:
    return _read_as(layouts.Sink(28), lambda T, x, y: np.mean((T - 3 - 6 * x * y) ** 2))


def camber() -> outside.Nodal:
    """The lower edge of a beam is to sag into a given curve."""

    def misfit(u: Array, x: Array, y: Array) -> float:
        return np.mean((y == 0) * (u[1::2] + 260 * (1 - (x / 3) ** 4)) ** 2)

    return _read_as(layouts.Beam(36, 12), misfit)


def lever() -> outside.Nodal:
    """A beam that is pushed down is to rise, most of all near its top."""
    return _read_as(layouts.Beam(36, 12), lambda u, x, y: -np.mean(u[1::2] * np.sin(x) * y))


TAPES = graded, vortex, insert, two_alloys, ions, peltier, horn
OUTSIDE = {  # with the variables and the budget
    "overheat": (Overheat, 900, 15), "CPE4R": (ReducedInverter, 512, 15), "chip": (chip, 784, 40),
    "thermostat": (thermostat, 784, 40), "camber": (camber, 432, 40), "lever": (lever, 432, 40),
}  # fmt: skip
