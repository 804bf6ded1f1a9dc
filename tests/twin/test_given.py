"""Objectives and constraints that are given, on arrays."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from skfem.helpers import dot, grad

from fenics_solo import FieldConstraint, Optimizer, ProblemError, load_run, minimize
from sheets import Sheet, assert_true_gradient, conduction, cost


def posed(model, **options):
    volume = LinearConstraint(np.full(model.size, 1 / model.size), ub=0.5)
    defaults = {"bounds": (0, 1), "constraints": volume, "mesh": model.mesh, "objective": cost}
    return defaults | {"max_evaluations": 6, "seed": 0, "progress": False} | options


def solved(model, fun=None, **options):
    return minimize(fun or model, np.full(model.size, 0.5), **posed(model, **options))


def test_a_given_objective_is_exact_at_once_and_the_twin_is_the_results(tmp_path):
    result = solved(model := Sheet(conduction), run_dir=tmp_path)
    assert model.calls == 6 and result.fun < 0.5 * result.history[0].value
    assert result.fun == pytest.approx(cost(result.x, model(result.x)))
    assert "the function that was given" in result.explanation and result.sensitivity_error < 1e-4
    assert_true_gradient(result.sensitivity, lambda x: cost(x, model(x)), result.x)
    (x,) = model.designs(1)
    assert result.twin.value_and_gradient(x)[0] == pytest.approx(cost(x, model(x)), rel=1e-5)
    stored = load_run(tmp_path)
    assert stored.twin.predict(x)["u"] == pytest.approx(model(x)["u"], rel=1e-5, abs=1e-7)


def test_a_field_constraint_costs_no_second_solve():
    model = Sheet(conduction)
    limit = model(np.full(model.size, 0.5))["u"].max()
    cool = FieldConstraint(lambda x, fields: fields["u"].max(), -np.inf, limit)
    result = solved(model, objective=lambda x, _: x.mean(), constraints=cool, max_evaluations=12)
    assert model.calls == 1 + result.nfev and result.feasible and result.fun < 0.35
    assert model(result.x)["u"].max() <= limit * (1 + 1e-4)


def test_a_field_constraint_may_stand_beside_an_opaque_value():
    model = Sheet(conduction)
    limit = model(np.full(model.size, 0.5))["u"].mean()
    cool = FieldConstraint(lambda x, fields: fields["u"].mean(), ub=limit)
    given = {"objective": None, "state": True, "constraints": cool, "max_evaluations": 10}
    result = solved(model, lambda x: (x.mean(), model(x)), **given)
    assert (
        result.feasible and result.fun < 0.35 and "Constraint 1 is, exactly" in result.explanation
    )


@pytest.mark.parametrize("jacobian", [True, False])
def test_a_limit_on_the_design_alone_holds_for_every_design(jacobian):
    model = Sheet(conduction)
    given = {"jac": lambda x: 2 * x / x.size} if jacobian else {}
    limit = NonlinearConstraint(lambda x: np.mean(x**2), -np.inf, 0.25, **given)
    result = solved(model, constraints=limit, max_evaluations=8)
    assert np.mean(result.history.designs**2, axis=1).max() < 0.25 + 1e-6
    assert result.fun < 0.8 * result.history[0].value


def test_asking_and_telling_and_resuming_give_the_same_run(tmp_path):
    whole = solved(model := Sheet(conduction)).history.designs
    optimizer = Optimizer(np.full(model.size, 0.5), **posed(model))
    while not optimizer.done:
        for x in optimizer.ask():
            optimizer.tell(x, model(x))
    assert np.array_equal(optimizer.result.history.designs, whole)
    for budget in 2, 4, 6:
        resumed = solved(model, run_dir=tmp_path, max_evaluations=budget)
    assert np.array_equal(resumed.history.designs, whole)


def test_an_objective_in_numpy_is_inferred_from_its_values():
    model = Sheet(conduction)
    result = solved(model, objective=lambda x, fields: np.linalg.norm(np.asarray(fields["u"])))
    assert result.fun == pytest.approx(np.linalg.norm(model(result.x)["u"]))
    assert "the function that was given" not in result.explanation


@pytest.mark.parametrize(
    "options",
    [
        {"mesh": None},
        {"objective": 3},
        {"terms": [3]},
        {"mesh": None, "objective": None, "constraints": FieldConstraint(cost)},
    ],
    ids=["no mesh", "no function", "no term", "no fields"],
)
def test_what_cannot_work_is_refused_before_a_solve(options):
    with pytest.raises((ProblemError, ValueError), match=r"mesh|objective|terms"):
        solved(model := Sheet(conduction), **options)
    assert model.calls == 0


def test_a_twin_that_does_not_fit_warns_once_and_flags_its_sensitivity(caplog):
    model, rng = Sheet(conduction), np.random.default_rng(0)
    corner = (model.mesh[0] > 0.75).all(axis=1)

    def spoiled(x):
        return {"u": model(x)["u"] * (1 + corner * rng.uniform(-0.5, 0.5, corner.size))}

    assert solved(model, spoiled).sensitivity_error > 0.05
    (record,) = caplog.records
    assert "does not fit" in record.message and "residual" in record.message
    caplog.clear()
    solved(model, spoiled, max_evaluations=14)
    assert len(caplog.records) == 1


def test_continuation_keeps_the_form_of_the_equations_and_fits_the_law_again():
    stage = {"power": 1}
    model = Sheet(lambda u, v, w: (0.05 + w.design ** stage["power"]) * dot(grad(u), grad(v)))

    def raise_power(result):
        if result.nfev == 5:
            stage["power"], result.model_changed = 3, True

    result = solved(model, callback=raise_power, max_evaluations=8)
    assert result.history[5].origin == "changed model" and "The twin leads" in result.explanation
    assert "x^3" in result.explanation and result.sensitivity_error < 1e-3
