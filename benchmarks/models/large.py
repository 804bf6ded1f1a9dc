"""Two filtered layouts in 3D, whose tapes solve by conjugate gradients and multigrid."""

from __future__ import annotations

from typing import Any

import dolfin
from dolfin import FunctionSpace, Point, TestFunction, TrialFunction, div, ds, dx, grad, inner, sym
from dolfin_adjoint import (
    BoxMesh,
    Constant,
    DirichletBC,
    Expression,
    Function,
    PETScKrylovSolver,
    Tape,
    VectorSpaceBasis,
    as_backend_type,
    assemble,
    assemble_system,
    interpolate,
    set_working_tape,
    stop_annotating,
)

from models.taped import least

VOLUME, TOLERANCE = 0.2, 1e-9


def spreader(n: int) -> Any:
    """Keep the top of a heated cube cool, from a patch at its foot. It has (n + 1)³ unknowns."""
    design, density = _layout(n, length=1, radius=0.02)
    nodes = design.function_space()
    trial, test = TrialFunction(nodes), TestFunction(nodes)
    patch = DirichletBC(nodes, Constant(0), "near(x[2], 0) && x[0] < 0.26 && x[1] < 0.26")
    conduction = (1e-3 + density**3) * inner(grad(trial), grad(test)) * dx(degree=3)
    temperature = _iterated(conduction, Constant(0.01) * test * dx, "hypre_amg", [patch])
    return least(assemble(_mask("x[2] > 0.75") * temperature**2 * dx), design, (0, 1), VOLUME)


def inverter(n: int) -> Any:
    """A quarter of a force inverter, between springs. It has 3 (2n + 1)(n + 1)² unknowns."""
    design, density = _layout(n, length=2, radius=0.025)
    motions = dolfin.VectorFunctionSpace(design.function_space().mesh(), "P", 1)
    u, v = TrialFunction(motions), TestFunction(motions)
    inlet, outlet = (
        _mask(f"x[0] {end} && x[1] < 0.13 && x[2] < 0.13") for end in ("< 0.1", "> 1.9")
    )
    work = 0.77 * inner(sym(grad(u)), sym(grad(v))) + 0.58 * div(u) * div(v)
    springs = (inlet + 0.05 * outlet) * u[0] * v[0] * ds
    supports = [DirichletBC(motions.sub(k), Constant(0), f"near(x[{k}], 0)") for k in (1, 2)]
    corner = "near(x[0], 0) && x[1] > 0.87 && x[2] > 0.87"
    supports.append(DirichletBC(motions, Constant((0, 0, 0)), corner))
    stiffness = (1e-4 + density**3) * work * dx(degree=3) + springs
    motion = _iterated(stiffness, inlet * v[0] * ds, "petsc_amg", supports)
    return least(assemble(outlet * motion[0] * ds), design, (0, 1), VOLUME, scale=1 / 64)


def _layout(n: int, length: int, radius: float) -> tuple[Any, Any]:
    """An even design on a new tape, and its density under Helmholtz's filter."""
    set_working_tape(Tape())
    nodes = FunctionSpace(BoxMesh(Point(0, 0, 0), Point(length, 1, 1), length * n, n, n), "P", 1)
    design, trial, test = (
        interpolate(Constant(VOLUME), nodes),
        TrialFunction(nodes),
        TestFunction(nodes),
    )
    helmholtz = (radius**2 * inner(grad(trial), grad(test)) + trial * test) * dx
    return design, _iterated(helmholtz, design * test * dx, "jacobi", [])


def _mask(condition: str) -> Any:
    return Expression(f"1.0 * ({condition})", degree=0)


def _iterated(operator: Any, load: Any, preconditioner: str, supports: list[Any]) -> Any:
    space = load.arguments()[0].function_space()
    (matrix, vector), state = assemble_system(operator, load, supports), Function(space)
    if state.ufl_shape:
        as_backend_type(matrix).set_near_nullspace(_rigid_modes(space))
    solver = PETScKrylovSolver("cg", preconditioner)
    solver.parameters["relative_tolerance"] = TOLERANCE
    solver.set_operator(matrix)
    solver.solve(state.vector(), vector)
    return state


def _rigid_modes(space: Any) -> Any:
    modes = []
    for axis in range(3):
        shift, turn = ["0"] * 3, ["0"] * 3
        shift[axis], turn[axis - 1], turn[axis - 2] = (
            "1",
            f"x[{(axis - 2) % 3}]",
            f"-x[{(axis - 1) % 3}]",
        )
        modes += [shift, turn]
    with stop_annotating():
        basis = VectorSpaceBasis(
            [
                interpolate(Expression(mode, degree=1), space).vector()
                for mode in modes[::2] + modes[1::2]
            ]
        )
    basis.orthonormalize()
    return basis
