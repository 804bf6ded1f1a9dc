"""Scripts written for IPOPT or SciPy run with only the solver's name changed."""

import logging
import warnings

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
import scipy.optimize
from dolfin import FunctionSpace, TestFunction, TrialFunction, dx, grad, inner, pi, sin

import heat_sink
from fenics_solo import MMASolver, OptionError, ProblemError, SOLOSolver, load_run, minimize
from fenics_solo import SOLOSolver as IPOPTSolver
from models import scripts
from tapes import filled, parameters


@pytest.fixture(autouse=True)
def _fresh_tape():
    adjoint.set_working_tape(adjoint.Tape())


def bowl(least, scale=None):
    return lambda x: np.sum(((x - least) / np.abs(scale or least)) ** 2)


def test_a_topology_script(caplog):
    problem = heat_sink.heat_sink(20)
    given = {"acceptable_tol": 1e-3, "maximum_iterations": 60, "print_level": 0, "mu_init": 1.0}
    with caplog.at_level(logging.WARNING, "fenics_solo"):
        solver = IPOPTSolver(problem, parameters=given)
    best = solver.solve()
    assert problem.reduced_functional(best) == pytest.approx(solver.result.fun)
    assert solver.result.fun < 0.3 and solver.result.nit == 60
    (line,) = caplog.messages
    assert "max_iterations=60" in line and "progress=False" in line and "ignored: mu_init" in line


def poisson_source(n=12):
    space = FunctionSpace(mesh := adjoint.UnitSquareMesh(n, n), "P", 1)
    source, state = adjoint.Function(FunctionSpace(mesh, "DG", 0)), adjoint.Function(space)
    x, v = dolfin.SpatialCoordinate(mesh), TestFunction(space)
    walls = adjoint.DirichletBC(space, 0.0, "on_boundary")
    adjoint.solve((inner(grad(state), grad(v)) - source * v) * dx == 0, state, walls)
    wanted = 40 * sin(pi * x[0]) * sin(pi * x[1])  # which takes a source of 800
    misfit = adjoint.assemble(((state - wanted) ** 2 + 1e-8 * source**2) * dx(degree=4))
    return adjoint.MinimizationProblem(
        adjoint.ReducedFunctional(misfit / 400, adjoint.Control(source))
    )


@pytest.mark.parametrize("solver", [IPOPTSolver, MMASolver])
def test_a_source_control_script_with_no_bounds(solver):
    problem = poisson_source()
    best = solver(
        problem, parameters={"max_iter": 80, "tol": 1e-8, "seed": 0, "disp": False}
    ).solve()
    assert problem.reduced_functional(best) < 0.005


def test_a_script_with_a_control_for_each_time_step():
    problem = scripts.heating(n=4, steps=20)
    solver = IPOPTSolver(
        problem, parameters={"maximum_iterations": 45, "seed": 0, "print_level": 0}
    )
    assert len(solver.solve()) == 20 and solver.result.fun < 0.195  # from 0.284


def test_many_fields_without_a_state_share_one_grid():
    space = FunctionSpace(adjoint.UnitSquareMesh(16, 16), "P", 1)
    sources = [adjoint.Function(space) for _ in range(20)]
    misfit = sum(
        adjoint.assemble((s - adjoint.Constant(k / 20)) ** 2 * dx) for k, s in enumerate(sources)
    )
    functional = adjoint.ReducedFunctional(misfit, [adjoint.Control(s) for s in sources])
    solver = SOLOSolver(functional, parameters(max_evaluations=80), bounds=(-2, 2))
    solver.solve()
    assert solver.result.fun < 0.2 * float(misfit)


def test_a_shape_script():
    """The edge of a plate moves, and the mesh follows, to give the most torsional stiffness."""
    mesh = adjoint.UnitSquareMesh(4, 4)
    mesh.coordinates()[:] *= [2, 0.5]
    edge = adjoint.BoundaryMesh(mesh, "exterior")
    push = adjoint.Function(dolfin.VectorFunctionSpace(edge, "P", 1))
    motions, load = (
        dolfin.VectorFunctionSpace(mesh, "P", 1),
        adjoint.transfer_from_boundary(push, mesh),
    )
    w, z, shift = TrialFunction(motions), TestFunction(motions), adjoint.Function(motions)
    adjoint.solve((inner(grad(w), grad(z)) + inner(w, z)) * dx == inner(load, z) * dolfin.ds, shift)
    dolfin.ALE.move(mesh, shift)
    space = FunctionSpace(mesh, "P", 1)
    u, v, stress = TrialFunction(space), TestFunction(space), adjoint.Function(space)
    adjoint.solve(
        inner(grad(u), grad(v)) * dx == v * dx, stress, adjoint.DirichletBC(space, 0, "on_boundary")
    )
    area = adjoint.assemble(adjoint.Constant(1) * dx(domain=mesh))
    cost = -adjoint.assemble(stress * dx) / area**2
    problem = adjoint.MinimizationProblem(adjoint.ReducedFunctional(cost, adjoint.Control(push)))
    solver = IPOPTSolver(
        problem, parameters={"maximum_iterations": 60, "seed": 0, "print_level": 0}
    )
    best, left = solver.solve(), mesh.coordinates().copy()
    assert problem.reduced_functional(best) == pytest.approx(solver.result.fun)
    assert np.array_equal(mesh.coordinates(), left) and solver.result.fun < 1.4 * float(cost)


def test_a_design_that_inverts_cells_fails():
    adjoint.set_working_tape(adjoint.Tape())
    mesh = adjoint.UnitSquareMesh(2, 2)
    dolfin.ALE.move(mesh, shift := adjoint.Function(dolfin.VectorFunctionSpace(mesh, "P", 1)))
    area = adjoint.assemble(adjoint.Constant(1) * dx(domain=mesh))
    functional = adjoint.ReducedFunctional(-area, adjoint.Control(shift))
    folded = np.where(shift.function_space().tabulate_dof_coordinates()[:, 0] < 0.25, 0.5, -0.5)
    options = parameters(max_evaluations=60, initial_designs=[folded])
    solver = SOLOSolver(functional, options, bounds=(-0.5, 0.5))
    solver.solve()
    assert -4.0001 <= solver.result.fun < -1.5 and "inverts" in solver.result.history[1].error


@pytest.mark.parametrize(
    ("function", "start", "bounds"),
    [
        (bowl([1, 2]), [0, 0], (-1e10, 1e10)),
        (bowl([30, 2]), [1, 1], (0, None)),
        (bowl([1e-6, -1e6, 3]), [0, 0, 0], None),
        (lambda x: np.sum((np.log10(x) + np.array([8, 3])) ** 2), [0.5, 0.5], (1e-12, 1)),
    ],
    ids=["wide", "one-sided", "none", "twelve decades"],
)
def test_open_bounds(function, start, bounds):
    assert (
        minimize(function, start, bounds=bounds, **parameters(max_evaluations=120, target=1e-3)).fun
        <= 1e-3
    )


def test_open_bounds_with_constraints_resume_exactly(tmp_path):
    posed = {"constraints": scipy.optimize.LinearConstraint([1, 1], 400, np.inf)}
    whole = minimize(bowl([1e4, -3]), [0, 0], **posed, **parameters(max_evaluations=50))
    for budget in (3, 9, 50):
        minimize(
            bowl([1e4, -3]), [0, 0], **posed, **parameters(max_evaluations=budget, run_dir=tmp_path)
        )
    assert np.array_equal(load_run(tmp_path).history.designs, whole.history.designs)
    assert whole.fun < 1e-3 and whole.history.designs.sum(axis=1).min() >= 400 - 1e-6


def test_an_untouched_start_has_not_converged():
    assert (
        "better than the start"
        in minimize(np.linalg.norm, [0.0], **parameters(max_evaluations=None)).message
    )


def test_a_tolerance_ends_a_run():
    loose = minimize(
        bowl([0.3], 1), [0.9], bounds=(0, 1), **parameters(max_evaluations=500, tol=1e-2)
    )
    assert loose.message == "Converged." and loose.nfev < 500


def test_a_misspelling_is_still_an_error():
    with pytest.raises(OptionError, match="acceptable_tol"):
        minimize(sum, [0.5], acceptable_tool=1)


def test_as_a_method_of_scipy():
    seen = []
    result = scipy.optimize.minimize(
        lambda x, least: bowl(least)(x), [0.0, 0.0], args=([3, 2],), method=minimize, jac=np.sin,
        bounds=[[0, 4], [1, None]], callback=seen.append, options={"maxiter": 15, "disp": False},
    )  # fmt: skip
    assert result.x == pytest.approx([3, 2], abs=0.05) and np.array_equal(seen[-1], result.x)


@pytest.mark.parametrize(
    ("bounds", "top", "warned"),
    [
        ([(0, 1), (4, 10)], [1, 10], False),
        ([[0, 1], [4, 10]], [1, 10], True),
        ([[2, 1], [4, 10]], [4, 10], False),
        ((np.array([0, 1]), np.array([4, 10])), [4, 10], False),
    ],
)
def test_two_pairs_are_not_silently_misread(bounds, top, warned):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        result = minimize(
            lambda x: -sum(x), [50, 50], bounds=bounds, **parameters(max_evaluations=1)
        )
    assert result.x.tolist() == top and any("bounds" in str(w.message) for w in said) == warned


def test_lowers_and_uppers_for_three_controls():
    numbers = [adjoint.AdjFloat(9) for _ in range(3)]
    functional = adjoint.ReducedFunctional(sum(numbers), [adjoint.Control(n) for n in numbers])
    assert SOLOSolver(
        functional, parameters(max_evaluations=1), bounds=[[0, 1, 2], [3, 4, 5]]
    ).solve() == [3, 4, 5]


def test_a_vector_of_one_component():
    space = dolfin.VectorFunctionSpace(adjoint.UnitIntervalMesh(3), "P", 1)
    push, state, v = adjoint.Function(space), adjoint.Function(space), TestFunction(space)
    adjoint.solve(inner(state - push, v) * dx == 0, state)
    functional = adjoint.ReducedFunctional(
        adjoint.assemble((state[0] - 0.4) ** 2 * dx), adjoint.Control(push)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert (
            functional(
                SOLOSolver(functional, parameters(max_evaluations=60), bounds=(0, 1)).solve()
            )
            < 1e-3
        )


def test_an_unused_control_is_named():
    used, unused = adjoint.AdjFloat(1), adjoint.AdjFloat(2)
    with pytest.raises(ProblemError, match="does not depend on control 0"):
        SOLOSolver(adjoint.ReducedFunctional(used**2, adjoint.Control(unused)))
    with pytest.warns(UserWarning, match="does not depend on control 1"):
        SOLOSolver(
            adjoint.ReducedFunctional(used**2, [adjoint.Control(used), adjoint.Control(unused)])
        )


def test_a_jacobian_may_call_compute_gradient():
    space = FunctionSpace(adjoint.UnitIntervalMesh(2), "DG", 0)
    width, sag, v = filled(space, 0.9), adjoint.Function(space), TestFunction(space)
    adjoint.solve(width * TrialFunction(space) * v * dx == v * dx, sag)
    mass = adjoint.ReducedFunctional(adjoint.assemble(width * dx), adjoint.Control(width))

    class Stiff(adjoint.InequalityConstraint):
        def function(self, _):
            return [4 - adjoint.assemble(adjoint.Control(sag).tape_value() * dx)]

        def jacobian(self, _):
            return [
                -adjoint.compute_gradient(
                    adjoint.assemble(sag * dx), adjoint.Control(width)
                ).vector()[:]
            ]

    blocks = len(mass.tape.get_blocks())
    best = MMASolver(
        mass, parameters(max_evaluations=40), bounds=(0.1, 1), constraints=Stiff()
    ).solve()
    assert (
        best.vector()[:] == pytest.approx(0.25, rel=0.01) and len(mass.tape.get_blocks()) == blocks
    )
