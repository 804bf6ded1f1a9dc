"""Taped problems whose sensitivity is no function of the state nearby."""

from __future__ import annotations

from typing import Any

import dolfin
import dolfin_adjoint as adjoint
from dolfin import (
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    div,
    ds,
    dx,
    grad,
    inner,
    sym,
)
from dolfin_adjoint import Constant, DirichletBC, Function, assemble, interpolate, solve

from common import indicator, smoothed
from models.taped import least, rectangle


def _uniform(mesh: Any, value: float, family: str = "DG", degree: int = 0) -> Any:
    return interpolate(Constant(value), FunctionSpace(mesh, family, degree))


def _work(u: Any, v: Any) -> Any:
    return 0.77 * inner(sym(grad(u)), sym(grad(v))) + 0.58 * div(u) * div(v)


def cooler(n: int = 40) -> Any:
    """A flow through the pores carries off the heat that the solid conducts."""
    adjoint.set_working_tape(adjoint.Tape())
    mesh = adjoint.UnitSquareMesh(n, n, "right/left")
    design, space = _uniform(mesh, 0.4), FunctionSpace(mesh, "P", 1)
    solid, u, v = smoothed(design, 0.015), TrialFunction(space), TestFunction(space)
    inlet, outlet = "near(x[0], 0) && x[1] > 0.69", "near(x[0], 1) && x[1] < 0.31"
    pores, pressure, heat = 1e-3 + (1 - solid) ** 3, Function(space), Function(space)
    drop = [DirichletBC(space, Constant(1), inlet), DirichletBC(space, Constant(0), outlet)]
    solve(pores * inner(grad(u), grad(v)) * dx == Constant(0) * v * dx, pressure, drop)
    flow = -4 * pores * grad(pressure)
    balance = (0.02 + solid**3) * inner(grad(u), grad(v)) + inner(flow, grad(u)) * v
    solve(balance * dx == Constant(1) * v * dx, heat, DirichletBC(space, Constant(0), inlet))
    return least(assemble(heat**2 * dx), design, (0.0, 1.0), 0.4)


def actuator(rows: int = 24) -> Any:
    """Filter, heat and stress: a part that is heated at its root must push its tip down."""
    mesh = rectangle(rows, 2)
    design, space = _uniform(mesh, 0.4), FunctionSpace(mesh, "P", 1)
    solid, heat = smoothed(design, 0.02), Function(space)
    u, v, root = TrialFunction(space), TestFunction(space), "near(x[0], 0)"
    cooling = (0.01 + solid**3) * inner(grad(u), grad(v)) + 0.3 * u * v
    solve(cooling * dx == Constant(0) * v * dx, heat, DirichletBC(space, Constant(1), root))
    motions, tip = (
        VectorFunctionSpace(mesh, "P", 1),
        indicator("x[0] > 1.95 && fabs(x[1] - 0.5) < 0.1"),
    )
    u, v, motion, modulus = (
        TrialFunction(motions),
        TestFunction(motions),
        Function(motions),
        1e-4 + solid**3,
    )
    stiffness = modulus * _work(u, v) * dx + 0.02 * tip * u[1] * v[1] * ds
    solve(
        stiffness == modulus * heat * div(v) * dx,
        motion,
        DirichletBC(motions, Constant((0, 0)), root),
    )
    return least(assemble(tip * motion[1] * ds), design, (0.0, 1.0), 0.4, scale=0.1)


def isolator(rows: int = 12) -> Any:
    """Damped vibration on quadrilaterals of degree 2: a shaken beam's far end is to keep still."""
    adjoint.set_working_tape(adjoint.Tape())
    square = dolfin.UnitSquareMesh.create(3 * rows, rows, dolfin.CellType.Type.quadrilateral)
    square.coordinates()[:, 0] *= 3
    mesh = adjoint.Mesh(square)
    vector = dolfin.VectorElement("Q", mesh.ufl_cell(), 2)
    space, mass = FunctionSpace(mesh, vector * vector), _uniform(mesh, 0.5, "Q", 1)
    (a, b), (p, q), motion = (
        dolfin.TrialFunctions(space),
        dolfin.TestFunctions(space),
        Function(space),
    )
    stiffness = (0.1 + mass**2) * (_work(a, p) + _work(b, q))
    inertia = 1.5 * (0.2 + mass) * (inner(a, p) + inner(b, q)) + 0.15 * (inner(b, p) - inner(a, q))
    shake = indicator("x[0] > 0.5 && x[0] < 0.75 && x[1] > 0.9") * p[1] * ds
    clamp = DirichletBC(space, Constant((0, 0, 0, 0)), "near(x[0], 0)")
    solve((stiffness - inertia) * dx(degree=6) == shake, motion, clamp)
    return least(
        assemble(indicator("x[0] > 2.5") * inner(motion, motion) * dx), mass, (0.0, 1.0), 0.5
    )


def diverter(rows: int = 16) -> Any:
    """Navier-Stokes flow at a Reynolds number of 30 must run backwards through a window."""
    mesh = rectangle(rows, 2)
    element = dolfin.VectorElement("P", "triangle", 2) * dolfin.FiniteElement("P", "triangle", 1)
    space, solid = FunctionSpace(mesh, element), _uniform(mesh, 0.1)
    flow = Function(space)
    (u, p), (v, q) = dolfin.split(flow), dolfin.TestFunctions(space)
    inflow = adjoint.Expression(("near(x[0], 0) * 4 * x[1] * (1 - x[1])", "0"), degree=2)
    walls = DirichletBC(
        space.sub(0), inflow, "on_boundary && (x[0] < 1.999 || x[1] * (1 - x[1]) < 1e-9)"
    )
    momentum = inner(grad(u), grad(v)) / 30 + inner(grad(u) * u + 200 * solid**2 * u, v)
    solve((momentum - p * div(v) - q * div(u)) * dx == 0, flow, walls)
    window = indicator("fabs(x[0] - 1) < 0.13 && fabs(x[1] - 0.5) < 0.13")
    value = assemble(
        (16 * window * u[0] + 2e-3 * (inner(grad(u), grad(u)) / 30 + 200 * solid**2 * inner(u, u)))
        * dx
    )
    return least(value, solid, (0.0, 1.0))


def cloak(n: int = 10) -> Any:
    """On hexahedra: a shell's conductivity must hide an insulating core from the field outside."""
    adjoint.set_working_tape(adjoint.Tape())
    mesh = adjoint.Mesh(dolfin.UnitCubeMesh.create(n, n, n, dolfin.CellType.Type.hexahedron))
    space, shell = FunctionSpace(mesh, "Q", 1), _uniform(mesh, 0.3, "DQ")
    radius = "fmax(fabs(x[0] - 0.5), fmax(fabs(x[1] - 0.5), fabs(x[2] - 0.5)))"
    within, outside = indicator(f"{radius} > 0.2 && {radius} < 0.4"), indicator(f"{radius} > 0.4")
    u, v, heat = TrialFunction(space), TestFunction(space), Function(space)
    plain = interpolate(adjoint.Expression("x[0]", degree=1), space)
    conduction = (0.01 + outside + 3 * within * shell) * inner(grad(u), grad(v))
    ends = DirichletBC(space, plain, "near(x[0] * (1 - x[0]), 0)")
    solve(conduction * dx(degree=2) == Constant(0) * v * dx, heat, ends)
    gap = grad(heat - plain)
    return least(assemble(outside * inner(gap, gap) * dx(degree=2)), shell, (0.0, 1.0))


def reactor(n: int = 24) -> Any:
    """A catalyst is to stop a solute in a periodic channel with shear, on degree 2."""

    class Across(dolfin.SubDomain):
        def inside(self, x: Any, on_boundary: bool) -> bool:
            return on_boundary and dolfin.near(x[1], 0)

        def map(self, x: Any, y: Any) -> None:
            y[0], y[1] = x[0], x[1] - 1

    mesh = rectangle(n)
    space, x = FunctionSpace(mesh, "P", 2, constrained_domain=Across()), SpatialCoordinate(mesh)
    catalyst, solute = _uniform(mesh, 0.2), Function(space)
    u, v = TrialFunction(space), TestFunction(space)
    wind = dolfin.as_vector([1 + 0.7 * dolfin.sin(2 * dolfin.pi * x[1]), 0.4])
    uptake = 12 * catalyst / (0.5 + catalyst)
    balance = 0.02 * inner(grad(u), grad(v)) + (inner(wind, grad(u)) + uptake * u) * v
    solve(
        balance * dx(degree=5) == Constant(0) * v * dx,
        solute,
        DirichletBC(space, Constant(1), "near(x[0], 0)"),
    )
    return least(assemble(indicator("x[0] > 0.97") * solute * ds), catalyst, (0.0, 1.0), 0.2)


def fuse(n: int = 36) -> Any:
    """Current, then heat: a conductor that the air cools is to glow at one spot, and only there."""
    mesh = rectangle(n)
    design, space = _uniform(mesh, 0.4, "P", 1), FunctionSpace(mesh, "P", 1)
    metal, u, v = 1e-3 + smoothed(design, 0.02) ** 3, TrialFunction(space), TestFunction(space)
    voltage, heat = Function(space), Function(space)
    contacts = [
        DirichletBC(space, Constant(side), f"near(x[0], {side}) && fabs(x[1] - 0.3) < 0.1")
        for side in (0, 1)
    ]
    solve(metal * inner(grad(u), grad(v)) * dx == Constant(0) * v * dx, voltage, contacts)
    cooling = (0.05 + 0.1 * metal) * inner(grad(u), grad(v)) * dx + u * v * ds
    solve(cooling == metal * inner(grad(voltage), grad(voltage)) * v * dx, heat)
    spot = indicator("hypot(x[0] - 0.6, x[1] - 0.7) < 0.1")
    return least(assemble((heat - 32 * spot * heat) * dx), design, (0.0, 1.0), 0.4, scale=0.1)
