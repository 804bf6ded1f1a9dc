"""The solution's fields, read off real tapes and black boxes."""

import itertools

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import FunctionSpace, TestFunction, TrialFunction, dx, grad, inner
from dolfin_adjoint import Constant, Control

import cantilever
from fenics_solo import (
    BlackBoxFunctional,
    MMASolver,
    OptionError,
    ProblemError,
    SOLOSolver,
    SpaceBasis,
)
from models import taped
from tapes import Conduction, filled, parameters, square


def solved(Solver, problem, **options):
    solver = Solver(problem, parameters(**options))
    solver.solve()
    return solver.result


@pytest.mark.parametrize(
    ("build", "margin"),
    [
        (lambda: cantilever.cantilever(6), 1.04),
        (lambda: taped.stokes(12), 1.04),
        (lambda: taped.transient(12, steps=4), 1.04),
        (lambda: taped.nonlinear(14), 1.04),
        (lambda: taped.two_loads(14), 1.04),
        (lambda: taped.least_volume(14), 1.04),
        (lambda: taped.source(14), 1.5),
        (lambda: taped.boundary(14), 1.5),
    ],
    ids=[
        "3D",
        "Stokes",
        "transient",
        "nonlinear",
        "two loads",
        "least volume",
        "source",
        "boundary",
    ],
)
def test_a_tape_needs_nothing_written(build, margin):
    target = margin * solved(MMASolver, build(), max_evaluations=60).fun
    assert solved(SOLOSolver, build(), max_evaluations=120, target=target).fun <= target


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_large_control_keeps_every_coefficient_and_costs_no_other_solve(element, caplog):
    model = Conduction(48, element, derivative_cb_pre=lambda _: pytest.fail("differentiated"))
    solves, blocks = model.count_solves(), len(model.functional.tape.get_blocks())
    result = solved(SOLOSolver, model.problem(), max_evaluations=25)
    assert len(solves) == 25 and len(model.functional.tape.get_blocks()) == blocks
    assert result.variables.size == model.space.dim() and not caplog.records
    assert (
        result.fun
        < 1.01
        * solved(
            MMASolver, Conduction(48, element).problem(), basis=result.basis, max_evaluations=25
        ).fun
    )


def test_the_fields_are_those_of_the_latest_solve():
    model = Conduction(6, ("DG", 0))
    read = SOLOSolver(model.problem())._prepared.state
    model.functional(filled(model.space, 0.9))
    x = model.space.tabulate_dof_coordinates()[:, 0]
    temperature, _, slope_squared, weighted = read().T
    assert weighted == pytest.approx(slope_squared)  # the conductivity is 1
    assert temperature == pytest.approx(x - x**2 / 2, abs=0.01)
    assert np.sqrt(slope_squared) == pytest.approx(1 - x, abs=0.04)


def black_box(n=16, control_space=None):
    mesh = square(n)
    states = FunctionSpace(mesh, "P", 1)
    rho = filled(control_space or FunctionSpace(mesh, "DG", 0), 0.4)
    temperature, u, v = dolfin.Function(states), TrialFunction(states), TestFunction(states)
    cold = dolfin.DirichletBC(states, 0, "near(x[0], 0)")

    def heat(design):
        local = dolfin.interpolate(design, FunctionSpace(mesh, "DG", 0))
        dolfin.solve((0.1 + local) * inner(grad(u), grad(v)) * dx == v * dx, temperature, cold)
        return dolfin.assemble(temperature * dx)

    volume = adjoint.UFLInequalityConstraint((0.4 - rho) * dx, Control(rho))
    functional = BlackBoxFunctional(heat, Control(rho))
    return adjoint.MinimizationProblem(functional, (0.0, 1.0), volume), temperature


@pytest.mark.parametrize("other_mesh", [False, True])
def test_a_black_box_names_its_fields(other_mesh):
    space = FunctionSpace(adjoint.UnitSquareMesh(11, 11), "P", 1) if other_mesh else None
    problem, temperature = black_box(control_space=space)
    assert solved(SOLOSolver, problem, state=[temperature], max_evaluations=30).fun < 0.51


def test_a_tape_may_name_its_fields_or_refuse_them():
    model = Conduction(16)
    named = solved(SOLOSolver, model.problem(), state=model.state, max_evaluations=30)
    blind = solved(SOLOSolver, Conduction(16).problem(), state=False, max_evaluations=30)
    assert named.fun < 0.51 < blind.fun and "fields" not in {e.origin for e in blind.history}


def test_a_bad_state_is_refused_before_any_solve():
    model = Conduction()
    with pytest.raises(OptionError, match="a Function or a list"):
        SOLOSolver(model.problem(), {"state": "temperature"})
    with pytest.raises(ProblemError, match="do not depend on the controls"):
        SOLOSolver(model.problem(), {"state": adjoint.Function(model.space)})
    assert not model.seen
    with pytest.raises(ProblemError, match="must name its Functions"):
        SOLOSolver(black_box(2)[0], {"state": True})


def test_fixed_regions_and_mirrors_at_full_resolution():
    model = Conduction(104)
    basis = SpaceBasis(model.space, fixed=[(lambda x: x[0] > 0.95, 0.0)], mirror=[1])
    result = solved(SOLOSolver, model.problem(), basis=basis, max_evaluations=25)
    x, y = model.space.tabulate_dof_coordinates().round(9).T
    assert result.variables.size > 5000 and result.basis is basis and result.fun < 0.53
    assert result.x[np.lexsort((y, x))] == pytest.approx(result.x[np.lexsort((-y, x))], abs=1e-9)
    assert not result.x[x > 0.95].any()


def test_several_controls_each_learn_their_own_law():
    def problem():
        mesh = square(12)
        states, cells = FunctionSpace(mesh, "P", 1), FunctionSpace(mesh, "DG", 0)
        rho, cooling, level, state = (
            filled(cells, 0.4),
            filled(states, 0.2),
            Constant(0.9),
            adjoint.Function(states),
        )
        u, v = TrialFunction(states), TestFunction(states)
        form = (0.1 + rho) * inner(grad(u), grad(v)) + 5 * cooling * u * v
        adjoint.solve(
            form * dx == v * dx, state, adjoint.DirichletBC(states, Constant(0), "near(x[0], 0)")
        )
        controls = [Control(rho), Control(cooling), Control(level)]
        value = adjoint.assemble((state + 0.1 * (level - 0.3) ** 2) * dx)
        limits = [
            adjoint.UFLInequalityConstraint((0.4 - rho) * dx, controls[0]),
            adjoint.UFLInequalityConstraint((0.2 - cooling) * dx, controls[1]),
        ]
        return adjoint.MinimizationProblem(
            adjoint.ReducedFunctional(value, controls), [(0.0, 1.0)] * 3, limits
        )

    target = 1.03 * solved(MMASolver, problem()).fun
    assert solved(SOLOSolver, problem(), target=target, max_evaluations=120).fun <= target


def test_a_dirichlet_control_moves_only_on_its_boundary():
    space = FunctionSpace(square(12), "P", 1)
    control, state, u, v = (
        adjoint.Function(space),
        adjoint.Function(space),
        TrialFunction(space),
        TestFunction(space),
    )
    x = dolfin.SpatialCoordinate(space.mesh())
    adjoint.solve(
        inner(grad(u), grad(v)) * dx == Constant(0) * v * dx,
        state,
        adjoint.DirichletBC(space, control, "on_boundary"),
    )
    misfit = adjoint.assemble((state - x[0] ** 2 + x[1] ** 2) ** 2 * dx)
    problem = adjoint.MinimizationProblem(
        adjoint.ReducedFunctional(misfit, Control(control)), (-2.0, 2.0)
    )
    result = solved(SOLOSolver, problem, target=0.02 * float(misfit))
    inside = np.abs(space.tabulate_dof_coordinates() - 0.5).max(axis=1) < 0.49
    by_fields = list(itertools.takewhile(lambda e: e.origin in ("start", "fields"), result.history))
    assert result.fun <= 0.02 * float(misfit) and len(by_fields) > 2
    assert max(np.abs(e.x[inside]).max() for e in by_fields) < 1e-9


def test_a_taped_run_resumes_exactly(tmp_path):
    whole = solved(SOLOSolver, Conduction(8).problem(), max_evaluations=20)
    for budget in (7, 20):
        result = solved(
            SOLOSolver, Conduction(8).problem(), max_evaluations=budget, run_dir=tmp_path
        )
    assert np.array_equal(result.history.designs, whole.history.designs)
