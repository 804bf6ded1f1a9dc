"""Every way to write a constraint for pyadjoint."""

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import dx
from dolfin_adjoint import Constant, Control, ReducedFunctional

from fenics_solo import BlackBoxFunctional, MMASolver, ProblemError, SOLOSolver
from tapes import Conduction, filled, inequality, parameters, square

both = pytest.mark.parametrize("Solver", [SOLOSolver, MMASolver])
BEST = 0.5000  # of Conduction() at a volume of 0.4


def through_the_tape(model):
    volume = ReducedFunctional(adjoint.assemble(model.rho * dx), model.control)
    return inequality(lambda m: [0.4 - volume(filled(model.space, m))])


LINEAR = {
    "ufl": lambda model: model.volume,
    "ufl equality": lambda model: adjoint.UFLEqualityConstraint(
        (0.4 - model.rho) * dx, model.control
    ),
    "by hand": lambda model: inequality(
        lambda m: [0.4 - model.weights @ m], lambda m: [-model.weights]
    ),
    "no jacobian": lambda model: inequality(lambda m: 0.4 - model.weights @ m),
    "two rows": lambda model: inequality(lambda m: np.array([0.4 - model.weights @ m, m.sum()])),
    "through the tape": through_the_tape,
}


@pytest.mark.parametrize("kind", [*LINEAR, "wrong jacobian"])
def test_linear_constraints_hold_for_every_solve(kind):
    model = Conduction(start=0.9)  # an infeasible start
    wrong = inequality(lambda m: [0.4 - model.weights @ m], lambda m: [model.weights])
    constraint, solves = LINEAR[kind](model) if kind in LINEAR else wrong, model.count_solves()
    solver = SOLOSolver(model.problem(constraint), parameters())
    solver.solve()
    assert model.volumes_seen.max() <= 0.4 + 1e-9 and len(solves) == 60
    assert kind != "ufl equality" or model.volumes_seen.min() >= 0.4 - 1e-9
    assert solver.result.fun == pytest.approx(BEST, rel=0.02)


@pytest.mark.parametrize("kind", LINEAR)
def test_mma_takes_the_same_linear_constraints(kind):
    model = Conduction(start=0.9)
    solver = MMASolver(model.problem(LINEAR[kind](model)), parameters(max_evaluations=200))
    assert dolfin.assemble(solver.solve() * dx) <= 0.4 + 1e-7
    assert solver.result.fun == pytest.approx(BEST, rel=0.01)


def test_a_binary_design_meets_the_volume():
    model = Conduction(4, ("DG", 0))
    solver = SOLOSolver(model.problem(), parameters(values=(0, 1)))
    solver.solve()
    assert set(np.ravel(model.seen)) == {0, 1} and model.volumes_seen.max() <= 0.4
    assert solver.result.fun < 0.7 * solver.result.history[0].value


@both
def test_contradictory_constraints_cost_no_solve(Solver):
    model = Conduction()
    more = adjoint.UFLInequalityConstraint((model.rho - 0.5) * dx, model.control)
    with pytest.raises(ProblemError, match="contradict"):
        Solver(model.problem([model.volume, more]), parameters())
    assert not model.seen


@both
@pytest.mark.parametrize("Kind", [adjoint.UFLInequalityConstraint, adjoint.UFLEqualityConstraint])
def test_a_nonlinear_form(Solver, Kind):
    model = Conduction(1)
    solver = Solver(
        model.problem(Kind((0.25 - model.rho**2) * dx, model.control)),
        parameters(max_evaluations=150),
    )
    assert dolfin.assemble(solver.solve() ** 2 * dx) == pytest.approx(0.25, abs=1e-3)
    assert solver.result.success


def test_mma_spends_no_solve_on_a_missing_jacobian():
    model = Conduction(1)
    solver = MMASolver(model.problem(inequality(lambda m: 1 - m @ m)), parameters())
    solver.solve()
    assert solver.result.x @ solver.result.x == pytest.approx(1, abs=1e-4)
    assert solver.result.nfev == solver.result.njev


def on_the_state(kind, model):
    """The mean temperature is at most 0.5, written three ways."""
    if kind == "ufl":
        return adjoint.UFLInequalityConstraint(
            (0.5 - model.state + 1e-30 * model.rho) * dx, model.control
        )
    if kind == "tape value":
        return inequality(lambda m: [0.5 - float(Control(model.heat).tape_value())])
    heat = ReducedFunctional(model.heat, model.control)
    return inequality(
        lambda m: [0.5 - heat(filled(model.space, m))], lambda m: [-heat.derivative().vector()[:]]
    )


@both
@pytest.mark.parametrize("kind", ["ufl", "tape value", "own functional"])
def test_a_constraint_on_the_state_needs_no_second_solve(Solver, kind):
    model = Conduction(1, start=0.9)
    material = ReducedFunctional(adjoint.assemble(model.rho * dx), model.control)
    constraint, solves = on_the_state(kind, model), model.count_solves()
    solver = Solver(
        material, parameters(max_evaluations=150), bounds=(0, 1), constraints=constraint
    )
    rho = solver.solve()
    assert len(solves) == solver.result.nfev + solver.result.extra_solves
    assert 0.495 < model.functional(rho) <= 0.5 + 1e-6


def test_a_state_term_is_not_mistaken_for_a_constant():
    model = Conduction(1, start=0.9)
    heat = Control(model.heat)
    budget = inequality(lambda m: [1.2 - model.weights @ m - float(heat.tape_value())])
    solver = SOLOSolver(model.problem(budget), parameters())
    solver.solve()
    assert model.weights @ solver.result.x + solver.result.fun == pytest.approx(1.2, abs=5e-3)


def test_a_black_box_constraint_reads_what_forward_left():
    left = {}

    def forward(x):
        left["radius"] = np.linalg.norm(x.values())
        return -x.values().sum()

    functional = BlackBoxFunctional(forward, Control(Constant((0.1, 0.2))))
    disc = inequality(lambda m: [1 - left["radius"]])
    found = SOLOSolver(functional, parameters(), bounds=(0, 1), constraints=disc).solve()
    assert found.values() == pytest.approx(0.5**0.5, abs=0.02)


@both
def test_a_form_on_the_second_control(Solver):
    mesh = square(1)
    c, f = Constant(0.5), filled(dolfin.FunctionSpace(mesh, "DG", 0), 0.1)
    functional = ReducedFunctional(
        adjoint.assemble(((c - 0.6) ** 2 - f) * dx), [Control(c), Control(f)]
    )
    limit = adjoint.UFLInequalityConstraint((c / 2 - f) * dx, Control(f))
    c, f = Solver(functional, parameters(), bounds=(0, 1), constraints=limit).solve()
    assert (float(c), dolfin.assemble(f * dx)) == pytest.approx((0.85, 0.425), abs=0.01)


@both
@pytest.mark.parametrize("bend", [1, -1])
def test_a_piecewise_constraint_becomes_a_learned_one(Solver, bend):
    """It is linear wherever it is probed, and tighter or looser where the optimum lies."""
    model = Conduction(4, ("DG", 0))
    left = model.space.tabulate_dof_coordinates()[:, 0] < 0.5

    def budget(m):
        return 0.4 - m.mean() - bend * max(0.0, m[left].mean() - m[~left].mean() - 0.45) / 2

    lopsided = ReducedFunctional(
        adjoint.assemble(model.rho * (dolfin.SpatialCoordinate(model.mesh)[0] - 1) * dx),
        model.control,
    )
    solver = Solver(
        lopsided, parameters(max_evaluations=200), bounds=(0, 1), constraints=inequality(budget)
    )
    assert solver._prepared.constraints[0].affine is not None
    solver.solve()
    result = solver.result
    assert (
        result.feasible
        and -1e-6 < budget(result.x) < 0.02
        and not any(e.failed for e in result.history)
    )


def test_a_constraint_on_a_black_boxs_stored_state_is_not_frozen():
    space = dolfin.FunctionSpace(square(1), "DG", 0)
    current, voltage = filled(space, 1.9), filled(space, 1.9)

    def forward(design):
        voltage.vector()[:] = design.vector()
        return -dolfin.assemble(design * dx)

    power = adjoint.UFLInequalityConstraint((1 - current * voltage) * dx, Control(current))
    solver = SOLOSolver(
        BlackBoxFunctional(forward, Control(current)),
        parameters(),
        bounds=(0, 2),
        constraints=power,
    )
    solver.solve()
    assert (
        solver.result.fun == pytest.approx(-1, abs=0.01) and np.mean(solver.result.x**2) <= 1 + 1e-6
    )


@both
@pytest.mark.parametrize("bound", [0, 1])
def test_a_form_binds_its_own_of_two_controls_in_one_space(Solver, bound):
    space = dolfin.FunctionSpace(square(1), "DG", 0)
    fields = [filled(space, 0.1), filled(space, 0.1)]
    controls = [Control(f) for f in fields]
    functional = ReducedFunctional(adjoint.assemble(-(fields[0] + fields[1]) * dx), controls)
    limit = adjoint.UFLInequalityConstraint((0.2 - fields[bound]) * dx, controls[bound])
    solver = Solver(functional, parameters(), bounds=(0, 1), constraints=(c for c in [limit]))
    for _ in range(2):  # the generator must not be empty the second time
        means = [dolfin.assemble(f * dx) for f in solver.solve()]
        assert (means[bound], means[1 - bound]) == pytest.approx((0.2, 1), abs=1e-3)


@pytest.mark.parametrize("kind", ["mean", "integral", "weighted", "opaque"])
def test_probing_takes_a_few_calls(kind, recwarn):
    model, calls = Conduction(20), []
    weights = np.random.default_rng(0).random(model.space.dim()) / 200
    functions = {
        "mean": lambda m: np.asarray(m, dtype=float).mean(),
        "integral": lambda m: dolfin.assemble(filled(model.space, m) * dx),
        "weighted": lambda m: weights @ m,
        "opaque": lambda m: weights @ np.asarray(m, dtype=float),
    }
    limit = inequality(lambda m: calls.append(1) or [0.4 - functions[kind](m)])
    solver = SOLOSolver(model.problem(limit), parameters(max_evaluations=12))
    assert len(calls) <= (11 if kind == "opaque" else 9)
    solver.solve()
    assert functions[kind](solver.result.x) <= 0.4 + 1e-7
    if kind == "opaque":
        assert "without a jacobian" in str(recwarn.pop(UserWarning).message)
    else:
        assert max(map(functions[kind], model.seen)) <= 0.4 + 1e-9
