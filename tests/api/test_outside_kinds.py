"""What outside codes do in their own way: cells, springs, masses, time steps, peaks and limits."""

from functools import partial

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from skfem.models.poisson import laplace, mass, unit_load
from test_outside import altered, error_of_sensitivity, solved

from fenics_solo import minimize
from models import imperfect, layouts, outside


def slope_error(fun, result):
    """Along a random direction, against a central difference."""
    direction = np.random.default_rng(0).random(result.x.size) * result.x * (1 - result.x)
    ahead, behind = (fun(result.x + step * direction)[0] for step in (1e-5, -1e-5))
    return abs(result.sensitivity @ direction * 2e-5 / (ahead - behind) - 1)


def printed(model, digits):
    return altered(model, np.vectorize(lambda number: float(f"{number:.{digits - 1}e}")))


def heat_under(basis, density):
    """The work of an even source, and the temperature, in scikit-fem."""
    cells, load = laplace.coo_data(basis), unit_load.assemble(basis)
    matrix = cells.fromlocal(cells.tolocal() * (0.01 + density**3)[:, None, None]).tocsr()
    heat = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda p: p[0] == 0)))
    return load @ heat, {"T": heat}


def least_volume(model, limit, **options):
    """With the model's value at most `limit`, from a nearly solid start."""
    model.volume = 0.9
    bound = NonlinearConstraint(lambda x: model(x)[0], -np.inf, limit)
    return solved(model, lambda x: (x.mean(), model(x)[1]), constraints=bound, **options)


@pytest.mark.parametrize(
    ("grid", "element"),
    [
        (skfem.MeshHex().refined(2), skfem.ElementHex1()),
        (skfem.MeshQuad().refined(3), skfem.ElementQuadS2()),
        (skfem.MeshHex().refined(2), skfem.ElementHexS2()),
    ],
    ids=["scikit-fem's corners", "8 nodes", "20 nodes"],
)
def test_boxes_of_any_usual_kind_get_a_twin(grid, element):
    basis = skfem.Basis(grid, element, intorder=4)
    fun = partial(heat_under, basis)
    given = {"mesh": (basis.doflocs.T, basis.element_dofs.T), "state": True, "progress": False}
    volume = LinearConstraint(np.ones(64), ub=0.4 * 64)
    result = minimize(
        fun, np.full(64, 0.4), bounds=(0, 1), constraints=volume, max_evaluations=5, seed=0, **given
    )
    assert "The twin leads" in result.explanation and slope_error(fun, result) < 1e-3
    written = result.control.points[result.control.cells[0].data[:, :4]]
    assert np.all(np.count_nonzero(written - np.roll(written, 1, axis=1), axis=2) == 1)


def inner_outlet():
    model = layouts.Inverter(14)
    model.springs[model.output], model.output = 0, model.dofs[22, 10, 0]
    model.springs[model.output] = 0.05
    return outside.Nodal(model)


def test_a_spring_on_an_inner_node_is_found_and_outlives_a_resume(tmp_path):
    for budget in (5, 7):
        result = solved(model := inner_outlet(), max_evaluations=budget, run_dir=tmp_path)
    assert result.fun < -0.3 and error_of_sensitivity(model, result) < 0.01
    assert np.array_equal(result.history.designs, solved(model, max_evaluations=7).history.designs)


def test_a_mass_on_an_inner_node_is_found_in_modes_of_six_digits():
    model = outside.Membrane(16, 16)
    model.extra[np.argmin(np.linalg.norm(model.mesh[0] - 0.75, axis=1))] = 0.3
    result = solved(model, printed(model, 6), max_evaluations=9)
    assert "The twin le" in result.explanation and error_of_sensitivity(model, result) < 0.03


class Stepped(outside.OnSquares):
    """M (a · u) + K (b · u) = load, over the last three steps u, the newest first."""

    def __init__(self, steps, a, b):
        super().__init__(12, 12, False, 0.4)
        self.steps, self.a, self.b, self.unknowns = steps, a, b, self.free(lambda x: x[0] == 0)
        self.stiffness, self.mass = self.local(outside._conduction), self.local(outside._mass)

    def __call__(self, design):
        density, free, states = self.filter @ design, self.unknowns, [np.zeros(self.basis.N)] * 2
        k, m = self.matrix(self.stiffness, 0.01 + density**3), self.matrix(self.mass, 0.5 + density)
        now, last, before = (a * m + b * k for a, b in zip(self.a, self.b, strict=True))
        factors = splu(sparse.csc_matrix(now[free][:, free]))
        for step in range(self.steps):
            load = 1e-2 * (1 + np.sin(step)) - last @ states[-1] - before @ states[-2]
            states.append(np.zeros(self.basis.N))
            states[-1][free] = factors.solve(load[free])
        weights = self.matrix(self.mass, np.ones(self.size)).sum(axis=0)
        return (weights @ states[-1]).item(), {"u": np.transpose(states[2:])}


@pytest.mark.parametrize(
    ("steps", "a", "b", "digits", "seed", "error"),
    [
        (3, (1, -1, 0), (2, 0, 0), 17, 0, 1e-3),
        (8, (1, -1, 0), (0.2, 0.2, 0), 7, 8, 1e-3),
        (8, (1, -2, 1), (1, 2, 1), 17, 0, 0.01),
        (8, (1, -2, 1), (1, 2, 1), 7, 2, 0.1),
    ],
    ids=["three steps", "Crank-Nicolson, printed", "Newmark", "Newmark, printed"],
)
def test_any_usual_scheme_in_time_is_found(steps, a, b, digits, seed, error):
    """The first designs vary along x alone, so that wrong equations fit them too. With these seeds,
    printed digits also lead the search for one step's equation astray."""
    model = Stepped(steps, a, b)
    result = solved(model, printed(model, digits), max_evaluations=7, seed=seed)
    assert "The twin leads" in result.explanation and slope_error(model, result) < error


def test_many_common_terms_do_not_stand_in_for_a_rare_one():
    model = Stepped(6, (1, -1, 0), (0.1, 0.1, 0))
    equations = solved(model, printed(model, 6), max_evaluations=4).twin._learner.physics.equations
    assert len(equations) == 6 and all(known.misfit < 1e-5 for known in equations.values())


@pytest.mark.parametrize("seed", range(3))
def test_couplings_to_a_few_time_steps_do_not_stand_in_for_a_filter(seed):
    model = Stepped(4, (1, -2, 1), (1, 2, 1))
    assert slope_error(model, solved(model, max_evaluations=5, seed=seed)) < 1e-5


def cantilever():
    """Its load is on one node, where the stress is singular."""
    model = layouts.MostStressed((24, 12), elastic=True, volume=0.4, void=1e-6)
    model.springs[model.dofs[0]], model.load[model.dofs[-1, 6, 1]] = 1e9, -1
    return outside.Nodal(model)


@pytest.mark.parametrize(
    ("objective", "found"),
    [
        (lambda model: model._stresses()[36:-36].max(), "on all but"),
        (lambda model: model._stresses().max() + 20 * model.density.mean(), "∫ x dx"),
        (lambda model: logsumexp(2 * model._stresses()), "a soft maximum"),
    ],
    ids=["hidden mask", "with a mass", "soft"],
)
def test_a_peak_stress_is_read_in_its_usual_forms(objective, found):
    model = cantilever()
    model.model.objective = lambda _: objective(model.model)
    local = solved(model, max_evaluations=14, sensitivity="local")

    def is_read(seed):
        result = solved(model, max_evaluations=14, seed=seed)
        formula = result.twin._learner.output_models[0].formula
        return "the stress of u" in formula and found in formula and result.fun < 0.9 * local.fun

    # A mask shows only while the peak stays at one place, so two seeds of three must do.
    first, second = is_read(0), is_read(1)
    assert (first and second) or ((first or second) and is_read(2))


def test_a_peak_stress_may_be_the_worst_of_two_load_cases():
    first, second = cantilever(), cantilever()
    second.model.load = -2.0 * (np.arange(second.model.load.size) == second.model.dofs[12, -1, 1])

    def fun(design):
        (one, tip), (other, middle) = first(design), second(design)
        return max(one, other), {"tip": tip["u"], "middle": middle["u"]}

    assert "the stress of tip to middle" in solved(first, fun, max_evaluations=10).explanation


def test_the_least_volume_under_a_limit_on_the_peak_stress_is_feasible():
    result = least_volume(cantilever(), 4, max_evaluations=8)
    assert result.feasible and result.fun < 0.42 and "The twin leads" in result.explanation


def test_a_limit_on_a_peak_is_sharpened_before_the_twin_gives_up():
    result = least_volume(cantilever(), 2, max_evaluations=13)
    assert result.fun < 0.44 and "The twin leads" in result.explanation


@pytest.mark.parametrize(
    ("build", "share", "seed", "solves"),
    [(lambda: outside.Column(32, 8), 0.4, 1, 6), (lambda: outside.Tuner(30, 10), 0.7, 0, 12)],
    ids=["after a uniform design", "after a law that turned negative"],
)
def test_the_least_volume_under_a_limit_on_an_eigenvalue(build, share, seed, solves):
    model = build()
    limit = share * model(np.full(model.size, 0.9))[0]
    result = least_volume(model, limit, max_evaluations=solves, seed=seed)
    assert result.feasible and result.fun < 0.45


@pytest.mark.parametrize("by_size", [False, True], ids=["a plain sum", "before the filter"])
def test_a_mass_of_the_design_itself_is_read_exactly(by_size):
    grid = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 13) ** 1.5] * 2)
    basis, centres = skfem.Basis(grid, skfem.ElementQuad1()), grid.p.T[grid.t].mean(axis=0)
    cone = np.maximum(0.2 - cdist(centres, centres), 0)
    masses = basis.dx.sum(axis=1) if by_size else np.full(144, 1 / 144)

    def fun(x):
        work, fields = heat_under(basis, cone @ x / cone.sum(axis=1))
        return work + 5 * masses @ x, fields

    given = {"mesh": (grid.p.T, grid.t.T), "state": True, "progress": False, "seed": 0}
    result = minimize(fun, np.full(144, 0.4), bounds=(0, 1), max_evaluations=6, **given)
    assert "The cost is, exactly" in result.explanation and slope_error(fun, result) < 1e-3


@pytest.mark.parametrize("shown", [False, True], ids=["hidden", "shown on cells"])
def test_a_helmholtz_filter_is_found_and_outlives_a_resume(shown, tmp_path):
    grid = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 11)] * 2)
    basis = skfem.Basis(grid, skfem.ElementTriP1())
    loads = mass.assemble(basis.with_element(skfem.ElementTriP0()), basis)
    smoothing = splu((0.1**2 * laplace.assemble(basis) + mass.assemble(basis)).tocsc())

    def fun(x):
        density = smoothing.solve(loads @ x)[grid.t].mean(axis=0)
        work, fields = heat_under(basis, density)
        return work, fields | ({"density": density} if shown else {})

    given = {"mesh": (grid.p.T, grid.t.T), "state": True, "progress": False, "seed": 0}
    given |= {"bounds": (0, 1), "constraints": LinearConstraint(np.ones(200), ub=80)}
    for budget in (4, 5):
        result = minimize(fun, np.full(200, 0.4), max_evaluations=budget, run_dir=tmp_path, **given)
    assert f"Helmholtz filter of radius {0.1 * 12**0.5:.4g}." in result.explanation
    assert "The twin leads" in result.explanation and slope_error(fun, result) < 1e-5


def test_powers_of_a_temperature_in_kelvins_do_not_pass_for_an_exact_equation():
    model = imperfect.grainy(layouts.Sink(14))
    result = solved(model, altered(model, lambda field: 293 + 1e-3 * field), max_evaluations=3)
    (equation,) = result.twin._learner.physics.equations.values()
    terms = [equation.library.terms[group.term] for group in equation.weights]
    assert not equation.is_exact and not any(term.is_diffusive_power for term in terms)
