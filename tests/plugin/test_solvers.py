"""SOLOSolver and MMASolver on real tapes: results, controls and bounds."""

import csv
import gc
import os

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import FiniteElement, FunctionSpace, VectorElement, dx, grad, inner, triangle
from dolfin_adjoint import AdjFloat, Constant, Control, MinimizationProblem, ReducedFunctional
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver

from fenics_solo import (
    BlackBoxFunctional,
    EvaluationError,
    MMASolver,
    OptionError,
    ProblemError,
    SOLOSolver,
    compare,
    plot,
    write_history,
)
from support import python
from tapes import Conduction, filled, parameters, square

both = pytest.mark.parametrize("Solver", [SOLOSolver, MMASolver])


def test_the_functional_is_only_evaluated_and_is_left_at_the_best():
    model = Conduction(scale=3.0, derivative_cb_pre=lambda _: pytest.fail("differentiated"))
    blocks, callback = len(model.functional.tape.get_blocks()), model.functional.eval_cb_pre
    solves, solver = model.count_solves(), SOLOSolver(model.problem(), parameters())
    rho = solver.solve()
    assert isinstance(solver, OptimizationSolver) and isinstance(rho, adjoint.Function)
    assert len(solves) == len(model.seen) == solver.result.nfev == 60
    assert model.volumes_seen.max() <= 0.4 + 1e-9
    assert len(model.functional.tape.get_blocks()) == blocks
    assert (model.functional.scale, model.functional.eval_cb_pre) == (3.0, callback)
    assert np.array_equal(model.control.tape_value().vector()[:], solver.result.x)
    assert 3 * dolfin.assemble(Control(model.state).tape_value() * dx) == pytest.approx(
        solver.result.fun
    )
    assert np.all(model.rho.vector()[:] == 0.4) and model.functional(rho) == solver.result.fun


def test_compare_plot_and_csv(tmp_path, capsys):
    results = compare(Conduction().problem(), parameters(max_evaluations=100))
    assert results["SOLO"].fun == pytest.approx(results["MMA"].fun, rel=5e-3)
    assert results["SOLO"].history[0].value == results["MMA"].history[0].value
    assert f"{results['MMA'].fun:.5g}" in capsys.readouterr().out
    figure = plot(results, tmp_path / "new" / "both.png")
    assert len(figure.axes[-1].lines) == 2 and (tmp_path / "new" / "both.png").exists()
    write_history(results["SOLO"], tmp_path / "history.csv")
    with open(tmp_path / "history.csv") as file:
        assert [float(row["value"]) for row in csv.DictReader(file)] == list(
            results["SOLO"].history.values
        )


@both
@pytest.mark.parametrize(
    "element",
    [
        FiniteElement("P", triangle, 1),
        FiniteElement("DG", triangle, 0),
        VectorElement("P", triangle, 1),
        VectorElement("DG", triangle, 0) * FiniteElement("P", triangle, 1),
    ],
    ids=["CG", "DG", "vector", "mixed"],
)
def test_function_controls(Solver, element):
    f = filled(FunctionSpace(square(1), element), 0.9)
    goal = Constant(np.linspace(0.2, 0.6, f.ufl_shape[0]) if f.ufl_shape else 0.2)
    misfit = ReducedFunctional(adjoint.assemble(inner(f - goal, f - goal) * dx), Control(f))
    found = Solver(misfit, parameters(max_evaluations=120), bounds=(0, 1)).solve()
    assert dolfin.assemble(inner(found - goal, found - goal) * dx) < 1e-4


def mixed_controls(**keywords):
    mesh = square(1)
    f, a, b, c = (
        filled(FunctionSpace(mesh, "DG", 0), 0.9),
        Constant(0.9),
        Constant((0.9, 0.9)),
        AdjFloat(0.9),
    )
    misfit = ((f - 0.1) ** 2 + (a - 0.2) ** 2 + (b[0] - 0.3) ** 2 + (b[1] - 0.4) ** 2) * dx(mesh)
    value = adjoint.assemble(misfit) + (c - 0.5) ** 2
    return ReducedFunctional(value, [Control(x) for x in (f, a, b, c)], **keywords)


@both
def test_a_list_of_controls_comes_back_as_it_went_in(Solver):
    solver = Solver(
        MinimizationProblem(mixed_controls(), [(0.0, 1.0)] * 4), parameters(max_evaluations=90)
    )
    found = solver.solve()
    assert [type(x) for x in found] == [adjoint.Function, Constant, Constant, AdjFloat]
    assert [x.ufl_shape for x in found[:3]] == [(), (), (2,)]
    assert solver.result.x == pytest.approx([0.1, 0.1, 0.2, 0.3, 0.4, 0.5], abs=0.02)


def test_values_for_each_control():
    values = [(0, 1), None, (0.25, 0.5), (0.45, 0.7)]
    solver = SOLOSolver(
        mixed_controls(), parameters(values=values, max_evaluations=120), bounds=(0, 1)
    )
    solver.solve()
    assert solver.result.x == pytest.approx([0, 0, 0.2, 0.25, 0.5, 0.45], abs=0.02)


@both
def test_frozen_controls_stay_put(Solver):
    bounds = [(0, 1), (None, None), (Constant((0.7, 0)), Constant((0.7, 1))), (None, None)]
    solver = Solver(mixed_controls(derivative_components=(0, 2)), parameters(), bounds=bounds)
    solver.solve()
    assert solver.result.x == pytest.approx([0.1, 0.1, 0.9, 0.7, 0.4, 0.9], abs=0.02)
    assert np.all(solver.result.history.designs[:, [2, 3, 5]] == [0.9, 0.7, 0.9])


@both
def test_bounds_as_functions_and_constants(Solver):
    model = Conduction(2)
    lower = adjoint.interpolate(adjoint.Expression("0.5 * x[0]", degree=1), model.space)
    problem = MaximizationProblem(model.functional, bounds=(lower, 1.0))
    solver = Solver(problem, parameters())
    assert solver.solve().vector()[:] == pytest.approx(lower.vector()[:], abs=0.02)
    assert solver.result.fun > float(model.heat)
    top = Solver(model.functional, parameters(), bounds=(lower, Constant(0.8))).solve()
    assert top.vector()[:] == pytest.approx(0.8, abs=0.02)


@both
def test_higher_order_bounds_draw_a_warning(Solver):
    with pytest.warns(UserWarning, match="overshoot"):
        Solver(Conduction(1, ("P", 2)).problem(), parameters())


@both
def test_a_time_dependent_tape(Solver):
    space = FunctionSpace(square(2), "P", 1)
    u, v, now, rate = (
        dolfin.TrialFunction(space),
        dolfin.TestFunction(space),
        filled(space, 1.0),
        Constant(0.1),
    )
    for _ in range(3):
        new = adjoint.Function(space)
        adjoint.solve(((1 + rate) * u * v + inner(grad(u), grad(v))) * dx == now * v * dx, new)
        now.assign(new)
    misfit = ReducedFunctional(adjoint.assemble((now - 0.125) ** 2 * dx), Control(rate))
    assert float(Solver(misfit, parameters(), bounds=(0, 3)).solve()) == pytest.approx(1, abs=0.01)


def test_a_diverged_newton_solve_does_not_poison_the_next():
    space = FunctionSpace(square(4), "P", 1)
    u, v, load = adjoint.Function(space), dolfin.TestFunction(space), Constant(1.0)
    bratu = (inner(grad(u), grad(v)) - load * dolfin.exp(u) * v) * dx(degree=2)
    adjoint.solve(bratu == 0, u, adjoint.DirichletBC(space, Constant(0), "on_boundary"))
    functional = ReducedFunctional(adjoint.assemble(u * dx), Control(load))
    solver = SOLOSolver(
        MaximizationProblem(functional, (0.0, 12.0)), parameters(max_evaluations=30)
    )
    solver.solve()
    history = solver.result.history
    first = next(i for i, e in enumerate(history) if e.failed)
    assert "Newton" in history[first].error and "did not converge" in history[first].error
    later = [e for e in history[first:] if not e.failed]
    assert later and all(functional(Constant(e.x[0])) == e.value for e in later)


def test_a_black_box_reruns_its_control_flow():
    def steps_until_cold(rate):
        temperature, steps = 100.0, 0
        while temperature > 1:
            temperature, steps = temperature * (1 - float(rate)), steps + 1
        return abs(steps - 7) * adjoint.assemble(Constant(1) * dx(mesh))  # a tape would record it

    mesh = square()
    functional = BlackBoxFunctional(steps_until_cold, Control(Constant(0.1)))
    best = SOLOSolver(MinimizationProblem(functional, (0.05, 0.9)), parameters()).solve()
    assert not adjoint.get_working_tape().get_blocks()
    assert steps_until_cold(best) == 0 and adjoint.get_working_tape().get_blocks()
    with pytest.raises(ProblemError, match="no adjoint gradient"):
        MMASolver(functional, bounds=(0, 1))


def test_finite_differences_are_counted():
    calls = []
    functional = BlackBoxFunctional(
        lambda x: calls.append(1) or ((x.values() - 0.3) ** 2).sum(), Control(Constant((0.9, 0.1)))
    )
    solver = MMASolver(functional, parameters(difference_step=1e-6), bounds=(0, 1))
    assert solver.solve().values() == pytest.approx(0.3, abs=1e-3)
    assert solver.result.nfev == len(calls) and solver.result.njev == 0


def test_known_designs_and_earlier_evaluations():
    mma = MMASolver(Conduction().problem(), parameters())
    known = mma.solve()
    model = Conduction()
    solver = SOLOSolver(model.problem(), parameters(initial_designs=[known], max_evaluations=2))
    solver.solve()
    assert solver.result.fun == pytest.approx(mma.result.fun)
    pairs = [(e.x, e.value) for e in mma.result.history]
    solver = SOLOSolver(
        Conduction().problem(), parameters(initial_evaluations=pairs, max_evaluations=1)
    )
    solver.solve()
    assert solver.result.fun <= mma.result.fun * (1 + 1e-6) and solver.result.nfev == 1


@both
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"bounds": (1.0, 0.0)}, ProblemError, "crossed"),
        ({"bounds": [(0, 1), (0, 1)]}, ProblemError, "1 such pairs"),
        ({"bounds": (0, 1), "constraints": [len]}, ProblemError, "InequalityConstraint"),
        ({"bounds": (0, 1), "parameters": {"sed": 1}}, OptionError, "'seed'"),
    ],
)
def test_bad_input_is_refused_before_any_solve(Solver, keywords, error, message):
    model = Conduction()
    with pytest.raises(error, match=message):
        Solver(model.functional, **keywords)
    assert not model.seen


def test_parameters_can_be_set_afterwards():
    solver = SOLOSolver(Conduction().problem(), parameters())
    solver.parameters["max_evaluations"] = 3
    solver.solve()
    assert solver.result.nfev == 3


def test_memory_and_tape_stay_flat():
    """A short version of the 10,000 evaluations in benchmarks/overheads.py."""
    model, sizes = Conduction(40), {}
    model.functional.eval_cb_pre = lambda _: None

    def measure(result):
        if result.nfev in (100, 400):
            gc.collect()
            with open("/proc/self/statm") as file:
                resident = int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            sizes[result.nfev] = resident, len(model.functional.tape.get_blocks())

    SOLOSolver(
        model.problem(), parameters(basis=(2, 2), max_evaluations=400, callback=measure)
    ).solve()
    assert sizes[400][1] == sizes[100][1] and sizes[400][0] - sizes[100][0] < 8e6


@pytest.mark.parametrize("order", [1, -1])
def test_star_imports_in_either_order(order):
    imports = [
        "from fenics_solo import SOLOSolver",
        "from dolfin import *\nfrom dolfin_adjoint import *",
    ]
    script = """
c = Constant(0.9)
J = assemble((c - 0.25) ** 2 * dx(UnitSquareMesh(1, 1)))
Jhat = ReducedFunctional(J, Control(c))
print(float(SOLOSolver(Jhat, {"max_evaluations": 30, "seed": 0}, bounds=(0, 1)).solve()))
"""
    printed = python("-c", "\n".join(imports[::order]) + script).stdout
    assert float(printed.split()[-1]) == pytest.approx(0.25, abs=0.01)


def test_mma_converges_only_at_the_optimum_from_a_start_that_is_almost_void():
    adjoint.set_working_tape(adjoint.Tape())
    mesh = adjoint.UnitIntervalMesh(8)
    cells, nodes = (dolfin.FunctionSpace(mesh, *element) for element in (("DG", 0), ("P", 1)))
    rho, heat, v = filled(cells, 1e-3), adjoint.Function(nodes), dolfin.TestFunction(nodes)
    conduction = rho**3 * dolfin.TrialFunction(nodes).dx(0) * v.dx(0) * dolfin.dx
    adjoint.solve(conduction == v * dolfin.dx, heat, adjoint.DirichletBC(nodes, 0, "near(x[0], 0)"))
    control = adjoint.Control(rho)
    solver = MMASolver(
        adjoint.ReducedFunctional(adjoint.assemble(heat * dolfin.dx), control),
        parameters(max_evaluations=300), bounds=(1e-3, 1),
        constraints=adjoint.UFLInequalityConstraint((0.4 - rho) * dolfin.dx, control),
    )  # fmt: skip
    solver.solve()
    root = np.sqrt(1 - cells.tabulate_dof_coordinates()[:, 0])  # of the flux, as the best rho goes
    assert solver.result.message == "Converged."
    assert solver.result.fun == pytest.approx(root.mean() ** 4 / 0.4**3, rel=1e-3)


def test_mma_names_a_gradient_that_is_not_finite():
    x = adjoint.Function(dolfin.FunctionSpace(square(), "DG", 0))
    functional = adjoint.ReducedFunctional(
        adjoint.assemble(-dolfin.sqrt(x) * dolfin.dx), adjoint.Control(x)
    )
    with pytest.raises(EvaluationError, match="gradient of the objective is not finite"):
        MMASolver(functional, parameters(), bounds=(0, 1)).solve()
