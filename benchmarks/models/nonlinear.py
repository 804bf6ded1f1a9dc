"""Taped problems with nonlinear laws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dolfin
import dolfin_adjoint as adjoint
from dolfin import (
    FunctionSpace,
    Identity,
    Point,
    TestFunction,
    VectorFunctionSpace,
    conditional,
    div,
    ds,
    dx,
    grad,
    inner,
    sqrt,
    sym,
    tr,
)
from dolfin_adjoint import Constant, DirichletBC, Function, assemble, interpolate, solve

from common import indicator, smoothed
from models.taped import least

NEWTON = {"newton_solver": {"linear_solver": "mumps", "maximum_iterations": 40}}


def plate(rows: int, length: int, share: float, radius: float) -> tuple[Any, Any, Any]:
    """A uniform design, its filtered density, and a space of motions."""
    adjoint.set_working_tape(adjoint.Tape())
    mesh = adjoint.RectangleMesh(Point(0, 0), Point(length, 1), length * rows, rows, "right/left")
    design = interpolate(Constant(share), FunctionSpace(mesh, "DG", 0))
    return design, smoothed(design, radius), VectorFunctionSpace(mesh, "P", 1)


def hooke(u: Any) -> Any:
    return 0.77 * sym(grad(u)) + 0.33 * div(u) * Identity(2)


def _deviator(u: Any) -> Any:
    return sym(grad(u)) - div(u) / 2 * Identity(2)


def _ramp(value: Any) -> Any:
    return conditional(value > 0, value, 0)


def clamp(motions: Any, where: str = "near(x[0], 0)") -> Any:
    return DirichletBC(motions, Constant((0, 0)), where)


def radiator(n: int = 40) -> Any:
    """The conductivity falls with the temperature, and the top radiates. A chip is to be at 0.9."""
    design, density, _ = plate(n, 1, 0.3, 0.012)
    space, heater = density.function_space(), indicator("hypot(x[0] - 0.25, x[1] - 0.3) < 0.08")
    u, v = interpolate(Constant(1), space), TestFunction(space)
    conductivity = (0.01 + density**3) / sqrt(1 + 0.3 * u**2)
    balance = (
        conductivity * inner(grad(u), grad(v)) * dx(degree=3)
        + (0.02 * (u - 0.5) - 6 * heater) * v * dx
    )
    balance += 0.4 * indicator(f"x[1] > {1 - 0.8 / n}") * (u**4 - 0.1) * v * ds
    solve(balance == 0, u, solver_parameters=NEWTON)
    chip = indicator("hypot(x[0] - 0.8, x[1] - 0.3) < 0.1")
    return least(assemble(chip * (u - 0.9) ** 2 * dx + heater * u * dx), design, (0.0, 1.0), 0.3)


def contact(rows: int = 20) -> Any:
    """A cantilever that comes to rest on a floor, under a load at the middle of its top."""
    design, density, motions = plate(rows, 3, 0.35, 0.03)
    u, v = Function(motions), TestFunction(motions)
    floor, loaded = (
        indicator(f"x[1] < {0.8 / rows} && x[0] > 2"),
        indicator(f"x[1] > {1 - 0.8 / rows} && fabs(x[0] - 1.5) < 0.1"),
    )
    balance = (1e-3 + density**3) * inner(hooke(u), grad(v)) * dx + 0.01 * loaded * v[1] * ds
    balance -= 5 * floor * _ramp(-u[1] - 0.03) * v[1] * ds(degree=4)
    solve(balance == 0, u, clamp(motions), solver_parameters=NEWTON)
    return least(assemble(-loaded * u[1] * ds), design, (0.0, 1.0), 0.35)


def stop(rows: int = 24) -> Any:
    """A frame is pushed sideways against a wall, and its top is to stay level."""
    design, density, motions = plate(rows, 2, 0.3, 0.025)
    u, v = Function(motions), TestFunction(motions)
    pushed, top = indicator("x[0] < 0.04 && x[1] > 0.8"), indicator("x[1] > 0.97")
    balance = (1e-3 + density**3) * inner(hooke(u), grad(v)) * dx - 0.01 * pushed * v[0] * ds
    balance += 0.001 * top * v[1] * ds + 2 * indicator("x[0] > 1.96") * _ramp(u[0] - 0.01) * v[
        0
    ] * ds(degree=2)
    solve(
        balance == 0,
        u,
        clamp(motions, "near(x[1], 0) && fabs(x[0] - 1) < 0.3"),
        solver_parameters=NEWTON,
    )
    return least(assemble((10 * pushed * u[0] - top * u[1]) * ds), design, (0.0, 1.0), 0.3)


def rotation(rows: int = 16) -> Any:
    """A cantilever of St Venant-Kirchhoff material, whose tip sinks by a fifth of its length."""
    design, density, motions = plate(rows, 4, 0.5, 0.04)
    u, v, tip = (
        Function(motions),
        TestFunction(motions),
        indicator("x[0] > 3.95 && fabs(x[1] - 0.5) < 0.13"),
    )
    stretch = Identity(2) + grad(u)
    green = (stretch.T * stretch - Identity(2)) / 2
    stress = (1e-2 + density**3) * stretch * (0.77 * green + 0.33 * tr(green) * Identity(2))
    solve(
        inner(stress, grad(v)) * dx + 0.002 * tip * v[1] * ds == 0,
        u,
        clamp(motions),
        solver_parameters=NEWTON,
    )
    return least(assemble(-tip * u[1] * ds), design, (0.0, 1.0), 0.5)


def rubber(rows: int = 20) -> Any:
    """A neo-Hookean lever: one end is pulled out, and the far corner is to rise."""
    design, density, motions = plate(rows, 2, 0.4, 0.03)
    u, v, corner = Function(motions), TestFunction(motions), indicator("x[0] > 1.96 && x[1] > 0.89")
    stretch = Identity(2) + grad(u)
    inverse = dolfin.inv(stretch).T
    stress = 0.385 * (stretch - inverse) + 0.58 * dolfin.ln(dolfin.det(stretch)) * inverse
    pulled = indicator("x[0] > 1.96 && x[1] < 0.11")
    balance = (1e-2 + density**3) * inner(stress, grad(v)) * dx(degree=3)
    balance += (0.5 * pulled * (u[0] - 0.15) * v[0] + 0.02 * corner * u[1] * v[1]) * ds
    solve(balance == 0, u, clamp(motions), solver_parameters=NEWTON)
    return least(assemble(corner * u[1] * ds), design, (0.0, 1.0), 0.4, scale=-0.1)


def _history(
    density: Any, motions: Any, supports: Any, load: Callable[[Any], Any], levels: Sequence[float]
) -> list[Any]:
    """Von Mises plasticity with kinematic hardening, by radial return (Simo and Hughes 1998)."""
    cells = VectorFunctionSpace(motions.mesh(), "DG", 0)
    flow, v, found = Function(cells), TestFunction(motions), [Function(motions)]
    shear, hardening, strength = 0.77, 0.2, 0.01
    for level in levels:
        u = Function(motions)
        u.assign(found[-1])
        before = dolfin.as_matrix([[flow[0], flow[1]], [flow[1], -flow[0]]])
        trial = shear * (_deviator(u) - before) - hardening * before
        size = sqrt(inner(trial, trial) + 1e-20)
        plastic = before + _ramp(size - strength) / (shear + hardening) * trial / size
        stress = shear * (_deviator(u) - plastic) + 0.71 * div(u) * Identity(2)
        balance = (1e-3 + density**3) * inner(stress, grad(v)) * dx(degree=2) - level * load(v)
        snes = {
            "nonlinear_solver": "snes",
            "snes_solver": {"linear_solver": "mumps", "line_search": "cp", "report": False},
        }
        solve(balance == 0, u, supports, solver_parameters=snes)
        flow = adjoint.project(dolfin.as_vector([plastic[0, 0], plastic[0, 1]]), cells)
        found.append(u)
    return found[1:]


def plastic(rows: int = 16, levels: Sequence[float] = (0.5, 1, 0.4)) -> Any:
    """A cantilever is loaded in two steps, and partly unloaded. Its tip is to end high."""
    design, density, motions = plate(rows, 2, 0.5, 0.035)
    tip = indicator("x[0] > 1.95 && fabs(x[1] - 0.5) < 0.13")
    *_, last = _history(
        density, motions, clamp(motions), lambda v: -0.006 * tip * v[1] * ds, levels
    )
    return least(assemble(-tip * last[1] * ds), design, (0.0, 1.0), 0.5)


def springback(rows: int = 16) -> Any:
    """A bracket is overloaded and nearly released, and is to keep little of its bend."""
    design, density, motions = plate(rows, 2, 0.45, 0.035)
    foot = indicator("x[1] < 0.05 && x[0] > 1.7")
    _, released = _history(
        density, motions, clamp(motions), lambda v: -0.004 * foot * v[1] * ds, (1, 0.1)
    )
    return least(assemble(-foot * released[1] * ds), design, (0.0, 1.0), 0.45)
