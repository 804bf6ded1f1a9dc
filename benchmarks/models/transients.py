"""Taped transients: of second order, or nonlinear."""

from __future__ import annotations

import math
from typing import Any

from dolfin import TestFunction, TrialFunction, ds, dx, grad, inner, lhs, rhs
from dolfin_adjoint import Constant, Function, assemble, solve

from common import indicator
from models.nonlinear import NEWTON, clamp, hooke, plate
from models.taped import least


def wave(n: int = 24, steps: int = 24) -> Any:
    """The design sets the speed of sound, and is to keep a pulse out of the far corner."""
    design, density, _ = plate(n, 1, 0.4, 0.6 / n)
    space, step, total = density.function_space(), 1.92 / steps, 0
    u, v, last, before = TrialFunction(space), TestFunction(space), Function(space), Function(space)
    source, quiet = indicator("x[0] < 0.2 && x[1] < 0.3"), indicator("x[0] > 0.75 && x[1] > 0.6")
    for time in (k * step for k in range(steps)):
        pulse, now = Constant(100 * math.sin(6 * time) * (time < 1)), Function(space)
        balance = ((u - 2 * last + before) / step**2 - pulse * source) * v * dx
        balance += (0.3 + density) * inner(grad(u + 2 * last + before), grad(v)) / 4 * dx
        solve(lhs(balance) == rhs(balance), now)
        before, last, total = last, now, total + assemble(quiet * now**2 * dx)
    return least(total, design, (0.0, 1.0), 0.4)


def hotplate(n: int = 24, steps: int = 10) -> Any:
    """A heater is to stay cool. The conductivity follows the temperature, and the top radiates."""
    design, density, _ = plate(n, 1, 0.3, 0.6 / n)
    space, total = density.function_space(), 0
    v, last = TestFunction(space), Function(space)
    top, heater = indicator(f"x[1] > {1 - 0.8 / n}"), indicator("x[0] < 0.3 && x[1] < 0.3")
    for _ in range(steps):
        u = Function(space)
        balance = (steps * (u - last) - 20 * heater) * v * dx + top * ((u + 1) ** 4 - 1) * v * ds
        balance += (0.05 + 2 * density**3) * (1 + 0.3 * u) * inner(grad(u), grad(v)) * dx
        solve(balance == 0, u, solver_parameters=NEWTON)
        last, total = u, total + assemble(heater * u * dx)
    return least(total, design, (0.0, 1.0), 0.3)


def ringing(rows: int = 12, steps: int = 16) -> Any:
    """A cantilever with Rayleigh damping is struck on its top, and is to move little afterwards."""
    design, density, motions = plate(rows, 2, 0.45, 0.6 / rows)
    u, v, step, total = TrialFunction(motions), TestFunction(motions), 3.0, 0
    last, before, struck = (
        Function(motions),
        Function(motions),
        indicator("x[0] > 1.7 && x[1] > 0.9"),
    )
    for k in range(steps):
        now, speed = Function(motions), (u - before) / (2 * step)
        inertia = (u - 2 * last + before) / step**2 + 0.02 * speed
        strained = (u + 2 * last + before) / 4 + 0.3 * speed
        balance = (0.1 + density) * inner(inertia, v) * dx + Constant(k < 3) * struck * v[1] * ds
        balance += (0.01 + density**3) * inner(hooke(strained), grad(v)) * dx
        solve(lhs(balance) == rhs(balance), now, clamp(motions))
        before, last, total = last, now, total + assemble(inner(now, now) * dx)
    return least(total, design, (0.0, 1.0), 0.45)
