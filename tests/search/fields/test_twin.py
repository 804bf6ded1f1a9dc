"""The twin, on real tapes and black boxes."""

import re
import shutil

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import FunctionSpace, TestFunction, TrialFunction, dx, grad, inner
from dolfin_adjoint import Constant
from pyadjoint.optimization.optimization_problem import MaximizationProblem, MinimizationProblem
from scipy import sparse

import heat_sink
from aquifer import Aquifer
from common import indicator, smoothed
from fenics_solo import BlackBoxFunctional, MMASolver, OptionError, SOLOSolver, load_run
from fenics_solo.fem import layout
from fenics_solo.search.fields import restarts
from fenics_solo.twin import learner
from fenics_solo.twin.solve import stages
from lens import Lens
from mechanism import Inverter
from models import coupled, nonlinear, scripts, taped, transients
from support import DATA, search
from tapes import Conduction, filled, inequality, parameters, square


def solved(problem, Solver=SOLOSolver, **options):
    solver = Solver(problem, parameters(**options))
    solver.solve()
    return solver.result


def tracking(objective, n=12):
    """Filtered conduction, with the objective `objective(temperature, data, design)`."""
    space = FunctionSpace(square(n), "P", 1)
    design, state = filled(FunctionSpace(space.mesh(), "DG", 0), 0.4), adjoint.Function(space)
    u, v, cold = (
        TrialFunction(space),
        TestFunction(space),
        adjoint.DirichletBC(space, Constant(0), "near(x[0], 0)"),
    )
    conduction = (0.05 + smoothed(design, 0.04) ** 3) * inner(grad(u), grad(v))
    adjoint.solve(conduction * dx == indicator("x[0] > 0.7") * v * dx, state, cold)
    data = adjoint.interpolate(adjoint.Expression("0.5 + 0.4 * x[1]", degree=1), space)
    return taped.least(adjoint.assemble(objective(state, data, design)), design, (0.0, 1.0), 0.4)


def marked(state, data, design):
    tags = dolfin.MeshFunction("size_t", design.function_space().mesh(), 2, 0)
    dolfin.CompiledSubDomain("x[0] > 0.3 && x[1] < 0.7").mark(tags, 3)
    return (state - data) ** 2 * dx(3, subdomain_data=tags) + 1e-2 * design**2 * dx


def driven(data="x[0] * x[1]"):
    """The design is a Dirichlet value."""
    space = FunctionSpace(square(10), "P", 1)
    edge, state, u, v = (
        filled(space, 0),
        adjoint.Function(space),
        TrialFunction(space),
        TestFunction(space),
    )
    rim = adjoint.DirichletBC(space, edge, "on_boundary")
    rim.domain_args = ("on_boundary",)  # the adjoint needs it, and Debian 13's DOLFIN drops it
    adjoint.solve(inner(grad(u), grad(v)) * dx == v * dx, state, rim)
    wanted = adjoint.interpolate(adjoint.Expression(data, degree=1), space)
    return taped.least(adjoint.assemble((state - wanted) ** 2 * dx), edge, (-2.0, 2.0))


def orthotropic():
    mesh = square(10)
    space, design = (
        dolfin.VectorFunctionSpace(mesh, "P", 1),
        filled(FunctionSpace(mesh, "DG", 0), 0.4),
    )
    u, v, motion = TrialFunction(space), TestFunction(space), adjoint.Function(space)
    work = inner(dolfin.sym(grad(u)), grad(v)) + 2 * u[0].dx(0) * v[0].dx(0)
    clamp = adjoint.DirichletBC(space, Constant((0, 0)), "near(x[0], 0)")
    adjoint.solve((0.01 + design**3) * work * dx == v[1] * dx, motion, clamp)
    return taped.least(adjoint.assemble(motion[1] * dx), design, (0.0, 1.0), 0.4)


def unit_cell():
    """The conductivity along x of a material that is periodic in x."""

    class Along(dolfin.SubDomain):
        def inside(self, x, on_boundary):
            return on_boundary and dolfin.near(x[0], 0)

        def map(self, x, y):
            y[0], y[1] = x[0] - 1, x[1]

    space = FunctionSpace(square(10), "P", 2, constrained_domain=Along())
    cells = FunctionSpace(space.mesh(), "DG", 0)
    design = filled(cells, 0.4 + 0.1 * np.sin(6 * cells.tabulate_dof_coordinates().sum(axis=1)))
    u, v, ripple, k = (
        TrialFunction(space),
        TestFunction(space),
        adjoint.Function(space),
        0.01 + design**3,
    )
    adjoint.solve((k * inner(grad(u), grad(v)) + 0.01 * u * v) * dx == -k * v.dx(0) * dx, ripple)
    return taped.least(
        adjoint.assemble(-k * (1 + ripple.dx(0)) * dx), design, (0.0, 1.0), 0.4, scale=1
    )


def boxed(problem):
    """The same model as a black box, which names its fields in the wrong order."""
    functional = problem.reduced_functional
    blocks = [b for b in functional.tape.get_blocks() if "Solve" in type(b).__name__]
    outputs = [block.get_outputs()[0] for block in reversed(blocks)]
    state = [dolfin.Function(output.output.function_space()) for output in outputs]

    def forward(design):
        value = float(functional(design))
        for function, output in zip(state, outputs, strict=True):
            function.vector()[:] = output.saved_output.vector()[:]
        return value

    box = BlackBoxFunctional(forward, functional.controls[0])
    return adjoint.MinimizationProblem(box, problem.bounds, problem.constraints), state


def true_sensitivity(problem, result):
    problem.reduced_functional(result.control)
    return problem.reduced_functional.derivative().vector()[:]


def assert_near(estimate, true, tolerance):
    assert np.linalg.norm(estimate - true) < tolerance * np.linalg.norm(true)


PHYSICS = {
    "mechanism": lambda: Inverter(16).problem,
    "waves": lambda: Lens(26).problem,
    "inverse": lambda: Aquifer(14).problem,
    "flow and heat": lambda: coupled.cooler(12),
    "wind": lambda: taped.absorber(16),
    "Stokes": lambda: taped.stokes(10),
    "load cases": lambda: taped.two_loads(12),
    "tetrahedra": lambda: taped.table(4),
    "hexahedra, by region": lambda: coupled.cloak(10),
    "time steps": lambda: taped.transient(10, steps=3),
    "mask": lambda: tracking(lambda u, d, _: indicator("x[0] > 0.4") * (u - d) ** 2 * dx),
    "level": lambda: tracking(lambda u, *_: indicator("x[0] > 0.4") * (u - 0.7) ** 2 * dx),
    "gradients": lambda: tracking(lambda u, d, _: inner(grad(u - d), grad(u - d)) * dx),
    "marks and design": lambda: tracking(marked),
    "driven": driven,
    "orthotropic": orthotropic,
    "periodic": unit_cell,
}


@pytest.mark.parametrize("name", PHYSICS)
def test_its_sensitivity_is_the_adjoints_though_it_never_asks_for_that(name):
    problem = PHYSICS[name]()
    functional, derivative = problem.reduced_functional, problem.reduced_functional.derivative
    functional.derivative = lambda *_: pytest.fail("differentiated")
    result = solved(problem, max_evaluations=6)
    functional.derivative = derivative
    assert "The twin le" in result.explanation
    assert_near(result.sensitivity, true_sensitivity(problem, result), 0.03)


@pytest.mark.parametrize(
    ("build", "target", "budget"),
    [
        (lambda: Inverter().problem, -0.88, 12),
        (lambda: Lens().problem, -3.22, 12),
        (lambda: Aquifer().problem, 1e-4, 12),
        (coupled.cooler, 0.0465, 12),
        (taped.source, 0.03826, 40),
    ],
    ids=["inverter", "lens", "aquifer", "cooler", "source"],
)
def test_it_reaches_an_adjoints_result_in_few_solves(build, target, budget):
    assert solved(build(), target=target, max_evaluations=budget).fun <= target


@pytest.mark.parametrize(
    ("build", "found"),
    [
        (lambda: nonlinear.radiator(12), "Robin term"),
        (lambda: nonlinear.contact(10), "Robin term"),
        (lambda: taped.nonlinear(12), "diffusion by u1|a law that is .* at u1"),
    ],
    ids=["radiation", "contact", "conductivity"],
)
def test_it_learns_a_nonlinear_law(build, found):
    result = solved(problem := build(), max_evaluations=9)
    assert "The twin le" in result.explanation and re.search(found, result.explanation)
    assert_near(result.sensitivity, true_sensitivity(problem, result), 0.15)


@pytest.mark.parametrize(
    ("build", "found"),
    [(transients.wave, "diffusion of u"), (transients.hotplate, "diffusion by u")],
    ids=["second order", "nonlinear"],
)
def test_time_steps_get_their_true_equation(build, found):
    result = solved(problem := build(10, steps=8), max_evaluations=5)
    assert "The twin leads" in result.explanation and found in result.explanation
    assert_near(result.sensitivity, true_sensitivity(problem, result), 0.01)


def test_unloading_follows_the_strain_since_the_load_turned():
    result = solved(problem := nonlinear.plastic(8, levels=(1, 0.7, 0.4)), max_evaluations=9)
    assert "u6: diffusion since u2 (1)" in result.explanation
    assert_near(result.sensitivity, true_sensitivity(problem, result), 0.35)


@pytest.mark.parametrize("seed", range(3))
def test_a_yielding_law_outlives_a_step_far_beyond_its_densities(seed):
    said = solved(nonlinear.springback(), max_evaluations=7, seed=seed).explanation
    assert "|dev ε(u2)|²" in said


def test_a_mesh_with_fewer_rows_than_weights_gets_the_true_equation():
    said = solved(scripts.heating(n=4, steps=8), max_evaluations=6).explanation
    assert "u3: diffusion (1), reaction (4e+05), coupling to u2 (-4e+05)" in said
    assert "another order" not in said


def test_round_off_is_not_taken_for_a_load(monkeypatch):
    plain, works = learner.infer_output, []

    def noting(atoms, *rest):
        works.extend(it.window for it in atoms.named if it.name.startswith("the work"))
        return plain(atoms, *rest)

    monkeypatch.setattr(learner, "infer_output", noting)
    monkeypatch.setattr(learner.Givens, "matched", lambda *_: {})  # as if the value were opaque
    solved(scripts.heating(n=4, steps=8), max_evaluations=6)
    assert works and not np.any(works)


def test_a_batch_of_four_halves_the_loops():
    one, four = (solved(Inverter().problem, target=-0.88, batch_size=size) for size in (1, 4))
    assert max(one.fun, four.fun) <= -0.88 and four.nit <= one.nit / 2


def test_continuation_on_the_twin_beats_plain_mma():
    mma = solved(heat_sink.heat_sink(30), MMASolver, max_evaluations=100)
    assert solved(heat_sink.heat_sink(30), max_evaluations=14).fun < 0.9 * mma.fun


def test_continuation_comes_as_soon_as_the_steps_creep(monkeypatch):
    def solves_before_it(creeping):
        monkeypatch.setattr("fenics_solo.search.fields.twin.constants.CREEPING", creeping)
        counts, solver = [], SOLOSolver(taped.two_loads(12), parameters(max_evaluations=10))
        monkeypatch.setattr(restarts, "descended", lambda twin, *_: counts.append(twin.steps))
        solver.solve()
        return min(counts, default=np.inf)

    assert solves_before_it(0.05) < solves_before_it(0)


def test_a_black_box_gets_the_twin_with_its_springs_and_its_output():
    problem = Inverter(16).problem
    box, state = boxed(problem)
    result = solved(box, state=state, max_evaluations=6)
    assert "a Robin term" in result.explanation
    assert_near(result.sensitivity, true_sensitivity(problem, result), 1e-3)


def test_a_region_that_nothing_names_is_found():
    def problem():
        mesh = square(20)
        space, design = FunctionSpace(mesh, "P", 1), filled(FunctionSpace(mesh, "DG", 0), 0.5)
        u, v, state = TrialFunction(space), TestFunction(space), adjoint.Function(space)
        conduction = (0.2 + indicator("x[0] > 0.6") * design) * inner(grad(u), grad(v))
        cold = adjoint.DirichletBC(space, Constant(0), "near(x[1], 0)")
        adjoint.solve(conduction * dx == v * dx, state, cold)
        return taped.least(adjoint.assemble(state**2 * dx), design, (0.0, 1.0), 0.5)

    box, state = boxed(on_tape := problem())
    result = solved(box, state=state, max_evaluations=6)
    assert "in region" in result.explanation
    assert_near(result.sensitivity, true_sensitivity(on_tape, result), 0.05)


def test_a_constraint_on_the_state_under_its_own_mask_is_learned():
    def problem():
        model = Conduction(12, ("DG", 0), start=0.9)
        corner = indicator("x[0] > 0.7 && x[1] > 0.5")
        cool = adjoint.UFLInequalityConstraint(
            corner * (0.8 - model.state + 0 * model.rho) * dx + 1e-3 * model.rho * dx, model.control
        )
        mass = adjoint.ReducedFunctional(adjoint.assemble(model.rho * dx), model.control)
        return adjoint.MinimizationProblem(mass, (0.0, 1.0), cool)

    ours, mma = solved(problem(), max_evaluations=14), solved(problem(), MMASolver)
    assert (
        ours.feasible
        and ours.fun < 1.02 * mma.fun
        and "Constraint 1 is, exactly" in ours.explanation
    )


@pytest.mark.parametrize(
    ("options", "target"),
    [({"values": (0, 1)}, -0.85), ({"basis": (20, 10)}, -0.65), ({"min_feature_size": 0.12}, -0.6)],
    ids=["values", "basis", "size"],
)
def test_it_works_with_what_else_is_asked_for(options, target):
    result = solved(Inverter().problem, max_evaluations=30, target=target, **options)
    assert result.feasible and result.fun <= target and result.sensitivity.shape == result.x.shape


@pytest.mark.parametrize("sensitivity", ["auto", "local"])
def test_many_linear_rows_come_near_mma(sensitivity):
    def problem():
        model = Conduction(15, ("DG", 0))
        patch = (model.space.tabulate_dof_coordinates() * 5).astype(int) @ [5, 1]
        means = sparse.csr_matrix(
            (np.full(patch.size, 25 / patch.size), (patch, range(patch.size)))
        )
        return model.problem(inequality(lambda m: 0.4 - means @ m, lambda _: -means))

    ours = solved(
        problem(), sensitivity=sensitivity, max_evaluations=8 if sensitivity == "auto" else 50
    )
    assert ours.feasible and ours.fun < 1.02 * solved(problem(), MMASolver).fun


def test_maximising_turns_the_sensitivity_round():
    model = Conduction(8, scale=-1.0)
    problem = MaximizationProblem(model.functional, (0.0, 1.0), model.volume)
    result = solved(problem, max_evaluations=6)
    assert_near(result.sensitivity, true_sensitivity(problem, result), 1e-5)


def test_the_option_chooses_the_estimators():
    problems = {name: Conduction(8).problem() for name in ("twin", "local")}
    twin, local = (
        solved(it, sensitivity=name, max_evaluations=25) for name, it in problems.items()
    )
    assert (
        "The twin le" in twin.explanation and 'no twin: sensitivity is "local"' in local.explanation
    )
    assert twin.history.best_values[7] <= local.fun
    true = true_sensitivity(problems["local"], local)
    assert local.sensitivity @ true > 0.9 * np.linalg.norm(local.sensitivity) * np.linalg.norm(true)
    blind = search()
    assert blind.sensitivity is None and "values alone" in blind.explanation
    with pytest.raises(OptionError, match="sensitivity must be one of"):
        search(sensitivity="adjoint")


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (stages.Equilibrium, "solve", np.linalg.LinAlgError),
        (learner.Learner, "fit", ZeroDivisionError),
    ],
)
@pytest.mark.parametrize("after", [0, 4])
def test_a_fault_in_the_twin_leaves_the_run_to_the_local_estimator(
    owner, name, error, after, monkeypatch
):
    plain, calls = getattr(owner, name), iter(range(10**6))

    def faulty(*arguments, **keywords):
        if next(calls) >= after:
            raise error("on purpose")
        return plain(*arguments, **keywords)

    monkeypatch.setattr(owner, name, faulty)
    result = solved(Conduction(8).problem(), max_evaluations=30)
    assert result.nfev == 30 and result.fun < 0.52 and not any(e.failed for e in result.history)


def test_a_bug_in_the_twin_is_raised_and_loses_no_solve(monkeypatch):
    monkeypatch.setattr(learner.Learner, "fit", lambda self, **_: self.misspelt)
    with pytest.raises(AttributeError, match="misspelt") as caught:
        solved(Conduction(8).problem())
    assert caught.value.result.nfev == 3


def test_fields_with_no_equation_keep_it_from_leading_and_get_advice():
    box, (state,) = boxed(Conduction(8).problem())
    rng, forward = np.random.default_rng(0), box.reduced_functional.forward

    def noisy(design):
        value = forward(design)
        state.vector()[:] *= rng.uniform(0.7, 1.3, state.vector().size())
        return value

    box.reduced_functional.forward = noisy
    result = solved(box, state=state, max_evaluations=5)
    assert (
        "0 were chosen by the twin" in result.explanation and "does not fit" in result.explanation
    )


def test_a_twin_whose_forecast_was_wrong_does_not_claim_an_optimum():
    box, state = boxed(Conduction(8).problem())
    forward, calls = box.reduced_functional.forward, iter(range(99))
    box.reduced_functional.forward = lambda x: forward(x) + 0.1 * (next(calls) >= 6)
    said = solved(box, state=state, max_evaluations=9).explanation
    assert "The twin has not yet predicted" in said


def test_failed_solves_only_shorten_its_walks():
    box, state = boxed(Inverter(16).problem)
    forward, calls = box.reduced_functional.forward, iter(range(99))
    box.reduced_functional.forward = lambda x: np.nan if next(calls) in (1, 4, 6) else forward(x)
    result = solved(box, state=state, max_evaluations=14)
    assert sum(e.failed for e in result.history) == 3
    assert result.fun < -0.9 and "The twin le" in result.explanation


def test_past_its_size_it_stands_aside_with_one_line(monkeypatch, caplog):
    monkeypatch.setitem(layout.MOST_UNKNOWNS, 2, 50)
    result = solved(Conduction(8).problem(), max_evaluations=5)
    assert (
        len(caplog.records) == 1
        and "81 unknowns" in caplog.text
        and "81 unknowns" in result.explanation
    )


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: Inverter(12).problem, {}),
        (lambda: Inverter(12).problem, {"batch_size": 3, "values": (0, 1)}),
        (lambda: taped.source(10), {}),
        (lambda: taped.nonlinear(8), {}),
    ],
    ids=["exact", "discrete batches", "rough readout", "rough equation"],
)
def test_a_resumed_run_is_the_uninterrupted_one(build, options, tmp_path):
    whole = solved(build(), max_evaluations=21, **options)
    for budget in (2, 3, 6, 11, 16, 21):
        result = solved(build(), max_evaluations=budget, run_dir=tmp_path, **options)
    assert np.array_equal(result.history.designs, whole.history.designs)
    assert load_run(tmp_path).explanation == result.explanation == whole.explanation


def test_the_twin_outlives_the_growth_of_an_open_box(tmp_path):
    def problem():
        return MinimizationProblem(driven("400 * (x[0] - 0.5)").reduced_functional)

    whole = solved(problem(), max_evaluations=20)
    assert whole.fun < 1e-2 * whole.history[0].value
    for budget in (4, 8, 13, 20):
        resumed = solved(problem(), max_evaluations=budget, run_dir=tmp_path)
    assert np.array_equal(resumed.history.designs, whole.history.designs)


def test_workers_give_the_same_designs():
    runs = (
        solved(Inverter(12).problem, batch_size=2, max_evaluations=8, workers=n) for n in (1, 2)
    )
    alone, shared = runs
    assert (
        np.array_equal(alone.history.designs, shared.history.designs)
        and "leads" in shared.explanation
    )


def test_a_version_3_run_opens_whole_and_goes_on_with_its_twin(tmp_path):
    run = shutil.copytree(DATA / "run-v3", tmp_path / "run")
    stored = load_run(run)
    result = solved(Conduction(4).problem(), run_dir=run, max_evaluations=5)
    assert stored.nfev == 4 and np.array_equal(result.history.designs[:4], stored.history.designs)
    assert "The twin leads" in result.explanation and result.fun < stored.fun


def test_a_version_4_run_opens_whole_with_its_twin(tmp_path):
    run = shutil.copytree(DATA / "run-v4", tmp_path / "run")
    stored, model = load_run(run), Conduction(4)
    (predicted,) = stored.twin.predict(np.full(25, 0.4)).values()
    assert predicted == pytest.approx(model.state.vector()[:], abs=1e-7)
    result = solved(model.problem(), run_dir=run, max_evaluations=5)
    assert stored.nfev == 4 and np.array_equal(result.history.designs[:4], stored.history.designs)
    assert "The twin leads" in result.explanation and result.fun < stored.fun


def test_a_limit_on_each_of_many_patches_costs_little_against_an_adjoint():
    found = {}
    for Solver, budget in (SOLOSolver, 10), (MMASolver, 60):
        model = Conduction(10, ("DG", 0))
        patches = (model.space.tabulate_dof_coordinates() * 5).astype(int) @ [5, 1]
        means = (patches == np.arange(25)[:, None]) / 8
        local = inequality(lambda m, means=means: 0.4 - means @ m, lambda m, means=means: -means)
        (solver := Solver(model.problem(local), parameters(max_evaluations=budget))).solve()
        assert (means @ solver.result.x).max() < 0.4 + 1e-7
        found[Solver] = solver.result.fun
    assert found[SOLOSolver] < 1.01 * found[MMASolver]
