"""What a tape gives outright, and physics and elements beyond the invariant terms."""

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import SpatialCoordinate, conditional, dx, grad, inner, lt

from fenics_solo import BlackBoxFunctional, MMASolver, SOLOSolver
from fenics_solo.plugin.controls import flatten
from models import literature, unlisted
from tapes import Conduction, parameters


def solved(problem, Solver=SOLOSolver, **options):
    solver = Solver(problem, parameters(**({"max_evaluations": 5} | options)))
    solver.solve()
    return solver.result


def error_of_sensitivity(functional, result):
    functional(result.control)
    true = functional.derivative()
    true = np.concatenate([flatten(part) for part in (true if isinstance(true, list) else [true])])
    return np.linalg.norm(result.sensitivity - true) / np.linalg.norm(true)


def masked(model):
    x = SpatialCoordinate(model.mesh)
    return adjoint.assemble(conditional(lt(x[1], 0.5), 1, 0) * (model.state - x[0] ** 2) ** 2 * dx)


OBJECTIVES = {
    "logarithm": lambda model: literature.logarithm(model.heat),
    "ratio": lambda model: model.heat / adjoint.assemble(model.rho * model.state**2 * dx),
    "p-norm": lambda model: (
        adjoint.assemble(inner(grad(model.state), grad(model.state)) ** 3 * dx) ** (1 / 6)
    ),
    "mask and target": masked,
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_steps_after_the_last_solve_are_exact_at_once(name, monkeypatch):
    model = Conduction(8)
    functional = adjoint.ReducedFunctional(OBJECTIVES[name](model), model.control)
    (block,) = (b for b in functional.tape.get_blocks() if "Solve" in type(b).__name__)
    calls = model.count_solves()
    with monkeypatch.context() as patch:
        patch.setattr(block, "prepare_evaluate_adj", lambda *_: pytest.fail("an adjoint solve"))
        result = solved(
            adjoint.MinimizationProblem(functional, (0, 1), model.volume), max_evaluations=4
        )
    assert len(calls) == 4 and "the function that was given" in result.explanation
    assert error_of_sensitivity(functional, result) < 1e-6 and result.sensitivity_error < 1e-4


def test_a_black_box_may_give_its_objective_as_a_form():
    model = Conduction(8)
    form = dolfin.exp(model.state) * SpatialCoordinate(model.mesh)[1] * dx
    taped = adjoint.ReducedFunctional(adjoint.assemble(form), model.control)
    state = dolfin.Function(model.state.function_space())

    def forward(design):
        model.functional(design)
        state.vector()[:] = model.state.block_variable.saved_output.vector()[:]

    objective = dolfin.exp(state) * SpatialCoordinate(model.mesh)[1] * dx
    box = BlackBoxFunctional(forward, model.control, objective=objective)
    result = solved(adjoint.MinimizationProblem(box, (0, 1), model.volume), state=state)
    assert result.fun == pytest.approx(taped(result.control))
    assert error_of_sensitivity(taped, result) < 1e-6


def test_a_level_sets_volume_holds_for_every_design_after_the_start():
    start, *chosen = solved(literature.level_set()).history
    assert not start.feasible and all(evaluation.feasible for evaluation in chosen)
    assert chosen[-1].value < chosen[0].value


MODELS = {
    "axisymmetry": lambda: literature.axisymmetric((20, 10)),
    "plate": lambda: literature.mindlin_plate(10),
    "fibres and density": literature.fibre_angle_and_density,
    "Raviart-Thomas": lambda: literature.mixed_darcy(10),
    "moving mesh": lambda: literature.cantilever_shape(6),
    "Boussinesq": lambda: literature.natural_convection(8),
    "Nédélec": lambda: unlisted.eddy_shield(8),
    "degree 3": lambda: unlisted.cubic_membrane(5),
    "Crouzeix-Raviart": unlisted.nonconforming_flow,
    "piezoelectric": lambda: unlisted.piezoelectric(8),
    "Cosserat": unlisted.cosserat,
    "given angles": unlisted.wood_grain,
}


@pytest.mark.parametrize("name", MODELS)
def test_other_physics_and_elements_get_the_adjoints_sensitivity(name):
    result = solved(problem := MODELS[name](), max_evaluations=7)
    assert error_of_sensitivity(problem.reduced_functional, result) < 0.01
    assert "The twin le" in result.explanation


@pytest.mark.parametrize("seed", range(3))
def test_a_law_with_a_sharp_knee_gives_no_wild_sensitivity(seed):
    result = solved(problem := literature.magnetic_actuator(), max_evaluations=15, seed=seed)
    assert error_of_sensitivity(problem.reduced_functional, result) < 1


def test_absorbing_layers_are_found_in_most_runs():
    problems = (literature.pml_lens() for _ in range(3))
    errors = [
        error_of_sensitivity(p.reduced_functional, solved(p, max_evaluations=7, seed=seed))
        for seed, p in enumerate(problems)
    ]
    assert np.median(errors) < 0.1


def test_mma_does_not_stall_on_a_level_set():
    assert solved(literature.level_set(), MMASolver, max_evaluations=20).fun < 53.8
