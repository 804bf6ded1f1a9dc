"""FEniCS problems of other kinds than the demos, for the search on fields."""

from __future__ import annotations

from typing import Any

import dolfin
import numpy as np
from dolfin import (
    CompiledSubDomain,
    FunctionSpace,
    MeshFunction,
    Point,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    div,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
)
from dolfin_adjoint import (
    BoxMesh,
    Constant,
    Control,
    DirichletBC,
    Expression,
    Function,
    InequalityConstraint,
    MinimizationProblem,
    RectangleMesh,
    ReducedFunctional,
    Tape,
    UFLInequalityConstraint,
    assemble,
    interpolate,
    set_working_tape,
    solve,
)
from scipy import sparse
from scipy.spatial import KDTree

import elasticity

dolfin.set_log_level(dolfin.LogLevel.ERROR)


def rectangle(rows: int, length: int = 1) -> Any:
    set_working_tape(Tape())
    return RectangleMesh(Point(0, 0), Point(length, 1), length * rows, rows)


def _edges(mesh: Any, *places: str) -> tuple[Any, Any]:
    tags = MeshFunction("size_t", mesh, 1, 0)
    for tag, place in enumerate(places, 1):
        CompiledSubDomain(place).mark(tags, tag)
    return tags, dolfin.ds(subdomain_data=tags)


def least(
    value: Any,
    control: Any,
    bounds: tuple[float, float],
    volume: float | None = None,
    scale: float | None = None,
) -> Any:
    """The objective is `value` over `scale`, or over its own size at the start."""
    handle = Control(control)
    limit = None if volume is None else UFLInequalityConstraint((volume - control) * dx, handle)
    return MinimizationProblem(
        ReducedFunctional(value / (scale or float(value)), handle), bounds, limit
    )


def stokes(n: int = 32) -> Any:
    """Borrvall and Petersson's pipe bend, on a mixed space. Here 1 is fluid."""
    mesh = rectangle(n)
    element = dolfin.VectorElement("P", "triangle", 2) * dolfin.FiniteElement("P", "triangle", 1)
    flows, rho = (
        FunctionSpace(mesh, element),
        interpolate(Constant(0.25), FunctionSpace(mesh, "DG", 0)),
    )
    inflow = Expression(("near(x[0], 0) * fmax(0, 1 - pow(10 * x[1] - 8, 2))", "0"), degree=2)
    walls = DirichletBC(
        flows.sub(0), inflow, "on_boundary && !(near(x[1], 0) && fabs(x[0] - 0.8) < 0.1)"
    )
    drag = 2.5e4 * (1 - rho * 1.1 / (rho + 0.1))
    (u, p), (v, q), flow = (
        dolfin.TrialFunctions(flows),
        dolfin.TestFunctions(flows),
        Function(flows),
    )
    form = drag * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    solve(form * dx == Constant(0) * q * dx, flow, walls, solver_parameters=elasticity.DIRECT)
    u = dolfin.split(flow)[0]
    return least(
        assemble((drag * inner(u, u) + inner(grad(u), grad(u))) * dx), rho, (0.0, 1.0), 0.25
    )


def transient(n: int = 36, steps: int = 8) -> Any:
    """The temperature, over space and time, of a plate under a travelling flame."""
    mesh = rectangle(n)
    space, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    rho, now = interpolate(Constant(0.3), FunctionSpace(mesh, "DG", 0)), Function(space)
    u, v = TrialFunction(space), TestFunction(space)
    cold = DirichletBC(space, Constant(0), "near(x[1], 0) && fabs(x[0] - 0.5) < 0.1")
    total = 0
    for step in range(steps):
        centre, new = Constant((step + 0.5) / steps), Function(space)
        flame = 0.2 + exp(-20 * ((x[0] - centre) ** 2 + (x[1] - 0.7) ** 2))
        conduction = (0.01 + rho**3) * inner(grad(u), grad(v))
        solve((u * v + conduction) * dx == (now + flame) * v * dx(degree=2), new, cold)
        now.assign(new)
        total += assemble(now * dx)
    return least(total, rho, (0.0, 1.0), 0.3)


def nonlinear(n: int = 44) -> Any:
    """The mean temperature, where the conductivity rises with it."""
    mesh = rectangle(n)
    space = FunctionSpace(mesh, "P", 1)
    rho, u, v = interpolate(Constant(0.35), space), Function(space), TestFunction(space)
    cold = DirichletBC(space, Constant(0), "near(x[0], 0) && x[1] < 0.3")
    solve(((0.02 + rho**3) * (1 + 0.3 * u) * inner(grad(u), grad(v)) - v) * dx == 0, u, cold)
    return least(assemble(u * dx), rho, (0.0, 1.0), 0.35)


def _bridge(rows: int) -> tuple[Any, ...]:
    mesh = rectangle(rows, 2)
    motions = dolfin.VectorFunctionSpace(mesh, "P", 1)
    tags, ds = _edges(
        mesh, "near(x[1], 0) && fabs(x[0] - 1) > 0.89", "near(x[1], 1) && fabs(x[0] - 0.6) < 0.08",
        "near(x[1], 0) && fabs(x[0] - 1.3) < 0.08",
    )  # fmt: skip
    loads = [lambda v: (0.5 * v[0] - v[1]) * ds(2), lambda v: -2 * v[1] * ds(3)]
    supports = [DirichletBC(motions, Constant((0, 0)), tags, 1)]
    return FunctionSpace(mesh, "P", 1), (0.08, motions, supports, loads)


def two_loads(rows: int = 28) -> Any:
    """A bridge under two load cases."""
    space, model = _bridge(rows)
    return elasticity.stiffest(space, 0.35, *model)


def least_volume(rows: int = 28) -> Any:
    """The lightest such bridge that is half as stiff as a solid one."""
    space, model = _bridge(rows)
    rho = interpolate(Constant(1), space)
    work = elasticity.compliance(rho, *model)
    softness = ReducedFunctional(work / float(work), Control(rho))

    class Stiff(InequalityConstraint):
        def function(self, numbers: Any) -> list[float]:
            design = Function(space)
            design.vector()[:] = numbers
            return [2 - softness(design)]

        def jacobian(self, numbers: Any) -> list[Any]:
            return [-softness.derivative().vector()[:]]

    volume = ReducedFunctional(assemble(rho / 2 * dx), Control(rho))
    return MinimizationProblem(volume, (0.0, 1.0), Stiff())


def source(n: int = 48) -> Any:
    """A source that makes a reacting, diffusing field track a given one."""
    mesh = rectangle(n)
    space, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    control, state = Function(FunctionSpace(mesh, "DG", 0)), Function(space)
    u, v, walls = (
        TrialFunction(space),
        TestFunction(space),
        DirichletBC(space, Constant(0), "near(x[0] * x[1], 0)"),
    )
    solve((inner(grad(u), grad(v)) + 5 * u * v) * dx == control * v * dx, state, walls)
    wanted = x[0] * sin(2 * pi * x[1]) * exp(-x[0]) / 5
    return least(
        assemble(((state - wanted) ** 2 + 1e-5 * control**2) * dx(degree=4)), control, (-4.0, 4.0)
    )


def boundary(n: int = 48) -> Any:
    """The flux through two edges that makes a temperature track a given one."""
    mesh = rectangle(n)
    space, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    _, ds = _edges(mesh, "near(x[0], 1) || near(x[1], 1)")
    control, state, u, v = (
        Function(space),
        Function(space),
        TrialFunction(space),
        TestFunction(space),
    )
    solve(
        inner(grad(u), grad(v)) * dx == control * v * ds(1),
        state,
        DirichletBC(space, Constant(0), "near(x[0], 0)"),
    )
    wanted = sin(3 * x[0]) * exp(2 * x[1] - 2) + 0.1 * x[0] * x[1]
    misfit = assemble((state - wanted) ** 2 * dx(degree=4) + 1e-4 * control**2 * ds(1))
    return least(misfit, control, (-5.0, 5.0))


def table(n: int = 8) -> Any:
    """A quarter of a loaded table in 3D, with a density in each tetrahedron."""
    set_working_tape(Tape())
    mesh = BoxMesh(Point(0, 0, 0), Point(1.5, 1.5, 1), 3 * n // 2, 3 * n // 2, n)
    motions, tags = dolfin.VectorFunctionSpace(mesh, "P", 1), MeshFunction("size_t", mesh, 2, 0)
    places = [
        "near(x[0], 0)",
        "near(x[1], 0)",
        "near(x[2], 0) && x[0] + x[1] > 2.49",
        "near(x[2], 1) && x[0] + x[1] < 0.76",
    ]
    for tag, place in enumerate(places, 1):
        CompiledSubDomain(place).mark(tags, tag)
    supports = [DirichletBC(motions.sub(axis), Constant(0), tags, axis + 1) for axis in range(3)]
    loads = [lambda v: -v[2] * dolfin.ds(4, subdomain_data=tags)]
    return elasticity.stiffest(FunctionSpace(mesh, "DG", 0), 0.25, 0.15, motions, supports, loads)


def absorber(n: int = 48) -> Any:
    """Where to absorb a pollutant that a wind carries. Its operator is not symmetric."""
    mesh = rectangle(n)
    space, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    rho, state = interpolate(Constant(0.1), FunctionSpace(mesh, "DG", 0)), Function(space)
    u, v = TrialFunction(space), TestFunction(space)
    wind, plume = (
        dolfin.as_vector([1, sin(pi * x[0]) / 2]),
        exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2)),
    )
    form = 0.03 * inner(grad(u), grad(v)) + inner(wind, grad(u)) * v + 10 * rho * u * v
    solve(
        form * dx(degree=3) == plume * v * dx(degree=3),
        state,
        DirichletBC(space, Constant(0), "near(x[0], 0)"),
    )
    return least(assemble(state * dx), rho, (0.0, 1.0), 0.1)


def infill(patches: int, n: int = 40, reach: float = 0.5) -> Any:
    """A heat sink with a limit on the mean density in each of `patches` squared squares.

    They overlap if their `reach` is over half of their spacing.
    """
    mesh = rectangle(n)
    space, cells = FunctionSpace(mesh, "P", 1), FunctionSpace(mesh, "DG", 0)
    rho, heat = interpolate(Constant(0.4), cells), Function(space)
    u, v = TrialFunction(space), TestFunction(space)
    sink = DirichletBC(space, Constant(0), "near(x[0], 0) && fabs(x[1] - 0.5) < 0.13")
    solve((0.01 + rho**3) * inner(grad(u), grad(v)) * dx == v * dx, heat, sink)
    centres = KDTree(np.indices((patches, patches)).reshape(2, -1).T + 0.5)
    places = KDTree(patches * cells.tabulate_dof_coordinates())
    inside = centres.sparse_distance_matrix(places, reach, np.inf).tocsr().sign()
    means = sparse.diags(1 / np.ravel(inside.sum(axis=1))) @ inside

    class Limits(InequalityConstraint):
        def function(self, design: Any) -> Any:
            return 0.4 - means @ design

        def jacobian(self, design: Any) -> Any:
            return -means

    functional = ReducedFunctional(assemble(heat * dx), Control(rho))
    return MinimizationProblem(functional, (0.0, 1.0), Limits())
