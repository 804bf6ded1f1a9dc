"""Each richer library finds its own law, from a few solves of random designs."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import ddot, div, dot, grad, sym_grad

from fenics_solo import Twin, minimize
from sheets import Sheet, assert_true_gradient, conduction, cost, elasticity


def assert_learned(model, solve, words, tolerance=1e-3, designs=None, shown=None, objective=cost):
    """The twin sees what is `shown` of each solve, and is judged on a design between them."""
    twin, designs = Twin(model.mesh, objective), model.designs(4) if designs is None else designs
    for x in designs:
        twin.learn(x, (shown or solve)(x))
    assert words in twin.explain()
    x = 0.8 * designs[0] + 0.2 * designs[1]
    gradient = twin.value_and_gradient(x)[1]
    assert_true_gradient(gradient, lambda x: objective(x, solve(x)), x, tolerance)


def nodal(model, u):
    return u[model.basis.nodal_dofs].T.squeeze()


def fixed_point(model, system, steps=40):
    """Picard's iteration. `system(u)` gives the matrix and the load."""
    u = model.basis.zeros()
    for _ in range(steps):
        u, last = skfem.solve(*skfem.condense(*system(u), D=model.held)), u
        if np.abs(u - last).max() < 1e-12 * np.abs(u).max():
            break
    return u


def right_edge(model):
    return skfem.FacetBasis(
        model.basis.mesh, model.basis.elem, facets=lambda p: p[0] == 1, intorder=5
    )


def test_contact_is_found_with_its_gap():
    model = Sheet(elasticity, 2, n=8)
    edge = right_edge(model)
    spring = skfem.BilinearForm(lambda u, v, w: 5 * (w.last[0] > 1) * u[0] * v[0])
    push = skfem.LinearForm(lambda v, w: 5 * (w.last[0] > 1) * v[0])

    def solve(x):
        inside = model.matrix(x)

        def system(u):
            return inside + spring.assemble(edge, last=u), model.load + push.assemble(edge, last=u)

        return {"u": nodal(model, fixed_point(model, system))}

    assert_learned(model, solve, "contact")


def test_radiation_is_found():
    model = Sheet(conduction, n=8)
    edge = right_edge(model)
    tangent = skfem.BilinearForm(lambda u, v, w: 4 * w.last**3 * u * v)
    rest = skfem.LinearForm(lambda v, w: 3 * w.last**4 * v)

    def solve(x):
        inside = model.matrix(x)

        def system(u):
            return inside + tangent.assemble(edge, last=u), model.load + rest.assemble(edge, last=u)

        return {"u": fixed_point(model, system)}

    assert_learned(model, solve, "a Robin term in u u u u")


def test_a_conductivity_that_follows_the_temperature_is_found():
    model = Sheet(lambda u, v, w: (1 + 0.3 * w.last) * conduction(u, v, w), n=8)

    def solve(x):
        def system(u):
            return model.form.assemble(model.basis, design=x[:, None], last=u), model.load

        return {"u": fixed_point(model, system)}

    assert_learned(model, solve, "diffusion by u")


def yielding(u, v, w):
    """The shear modulus falls with the strain, and the bulk modulus does not."""
    strain = sym_grad(w.last)
    squared = ddot(strain, strain) - div(w.last) ** 2 / 2
    shear = ddot(sym_grad(u), grad(v)) - div(u) * div(v) / 2
    return (0.3 + w.design) * ((1 + squared) ** -0.15 * shear + div(u) * div(v))


def test_yielding_and_unloading_follow_the_strain_since_the_load_turned():
    model = Sheet(yielding, 2, n=8)

    pull = model.load * (model.basis.doflocs[1] > 0.5)

    def under(x, load):
        def system(u):
            return model.form.assemble(model.basis, design=x[:, None], last=u), load

        return nodal(model, fixed_point(model, system, steps=12))

    def solve(x):
        loaded = under(x, 2 * model.load)
        return {"loaded": loaded, "u": loaded + under(x, -2 * pull)}  # Masing's rule

    assert_learned(model, solve, "u: diffusion since loaded")


@pytest.mark.parametrize("spoiled", ["noise", "digits", "grain"])
def test_fields_that_fit_no_equation_still_give_a_gradient(spoiled):
    rng = np.random.default_rng(0)
    grain = 1 + 0.1 * rng.uniform(-1, 1, 2 * 12**2) * (spoiled == "grain")
    model = Sheet(lambda u, v, w: w.grain * conduction(u, v, w), n=12, grain=grain)
    spoil = {
        "noise": lambda u: u * (1 + 1e-4 * rng.normal(size=u.shape)),
        "digits": np.vectorize(lambda number: float(f"{number:.4e}")),
        "grain": np.asarray,
    }[spoiled]
    assert_learned(model, model, "diffusion", 0.15, shown=lambda x: {"u": spoil(model(x)["u"])})


def test_a_steep_law_is_fitted_as_a_positive_modulus():
    model = Sheet(lambda u, v, w: (1e-6 + w.design**9) * dot(grad(u), grad(v)))
    assert_learned(model, model, "diffusion", 5e-3)


def test_a_layer_along_a_side_is_found():
    def stretched(u, v, w):
        s = 1 + 300 * np.maximum(w.x[0] - 0.8, 0) ** 2
        du, dv = grad(u), grad(v)
        return du[0] * dv[0] / s + s * du[1] * dv[1] + 5 * (s + w.core * w.design) * u * v

    model = Sheet(stretched, n=20)
    model.settings = {"core": 1.0 * (model.mesh[0][model.mesh[1], 0].mean(axis=1) < 0.7)}
    assert_learned(model, lambda x: model(x) | model.settings, "at position_x = 0.8", 0.02)


def test_a_tensor_that_turns_with_the_design_is_found():
    def fibres(u, v, w):
        along = np.array([np.cos(w.design), np.sin(w.design)])
        return 0.2 * dot(grad(u), grad(v)) + dot(along, grad(u)) * dot(along, grad(v))

    model = Sheet(fibres)
    assert_learned(model, model, "a multiple of [1 0; 0 0.1667]", 1e-4, 4 * model.designs(4) - 2.4)


@pytest.mark.parametrize(
    ("implicit", "lag", "words"),
    [(1, 1, "diffusion by T(0)"), (0.5, 0, "diffusion of T(1)")],
    ids=["a conductivity that lags", "Crank-Nicolson"],
)
def test_time_steps_share_an_equation(implicit, lag, words):
    model = Sheet(lambda u, v, w: (1 + lag * w.last) * conduction(u, v, w), n=8)
    mass = 4 * skfem.BilinearForm(lambda u, v, _: u * v).assemble(model.basis)

    def solve(x):
        steps = [model.basis.zeros()]
        for _ in range(5):
            matrix = model.form.assemble(model.basis, design=x[:, None], last=steps[-1])
            load = model.load + (mass - (1 - implicit) * matrix) @ steps[-1]
            steps.append(skfem.solve(*skfem.condense(mass + implicit * matrix, load, D=model.held)))
        return {f"T{k}": step for k, step in enumerate(steps[1:])}

    assert_learned(model, solve, words, 0.01, objective=lambda x, T: T["T4"].mean())


def test_a_spring_is_found_amid_a_grain():
    grain = 1 + 0.1 * np.random.default_rng(0).uniform(-1, 1, 2 * 12**2)
    model = Sheet(lambda u, v, w: w.grain * conduction(u, v, w), n=12, grain=grain)
    spring, inside = sparse.diags(0.5 * np.all(model.mesh[0] == (1, 0.5), axis=1)), model.matrix
    model.matrix = lambda x: inside(x) + spring
    assert_learned(model, model, "a Robin term in u on 1 nodes", 0.25)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda x, u, places: u.max() + 3 * x.mean(), "0.02344 Σ x"),
        (lambda x, u, places: u[places[:, 0] < 0.6].max(), "on all but"),
    ],
    ids=["with a mass", "under a hidden mask"],
)
def test_an_opaque_peak_is_inferred(value, words):
    """The designs differ widely, and then little, as a descent's do."""
    model = Sheet(conduction, n=8)
    twin, designs = Twin(model.mesh), model.designs(12)
    for x in [*designs[:7], *(0.97 * designs[0] + 0.03 * designs[7:])]:
        twin.learn(x, fields := model(x), value(x, fields["u"], model.mesh[0]))
    assert "the peak of" in twin.explain() and words in twin.explain()
    x = 0.9 * designs[0] + 0.1 * designs[1]
    assert twin.value_and_gradient(x)[0] == pytest.approx(
        value(x, model(x)["u"], model.mesh[0]), rel=0.02
    )


def test_noisy_fields_get_one_random_design():
    model, rng = Sheet(conduction, n=8, quadrilaterals=True), np.random.default_rng(0)

    def noisy(x):
        return {"u": model(x)["u"] * (1 + 1e-3 * rng.normal(size=81))}

    result = minimize(
        noisy, np.full(64, 0.5), bounds=(0, 1), mesh=model.mesh, objective=cost,
        max_evaluations=6, seed=0, progress=False,
    )  # fmt: skip
    roughness = np.abs(np.diff(result.history.designs, axis=1)).mean(axis=1)
    assert np.count_nonzero(roughness > 0.2) == 1


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_region_that_is_only_stiffer_is_found(width, axis):
    form = elasticity if width == 2 else conduction
    model = Sheet(lambda u, v, w: (1 + 3 * (w.x[axis] > 0.625)) * form(u, v, w), width, n=16)
    assert_learned(model, model, "in region", 1e-6)


def test_a_graded_material_is_found_without_jets():
    model = Sheet(lambda u, v, w: (1 + 3 * w.x[1] ** 2) * elasticity(u, v, w), 2, n=12)
    assert_learned(model, model, "x^3 position_y^2), shear", 1e-6)


def test_the_laws_of_two_design_fields_may_multiply():
    def catalyst(u, v, w):
        porous, active = w.design
        return (0.05 + porous) * dot(grad(u), grad(v)) + 20 * porous * active**2 * u * v

    model = Sheet(catalyst, n=12)
    assert_learned(model, model, "reaction", 1e-6, model.designs(4, fields=2))


@pytest.mark.parametrize("driver", ["a voltage", "a displacement"])
def test_a_product_of_two_fields_is_found(driver):
    def drift(u, v, w):
        return conduction(u, v, w) + w.design * u * dot(grad(w.first), grad(v))

    heat = skfem.LinearForm(lambda v, w: w.design * ddot(sym_grad(w.first), grad(w.first)) * v)
    first = Sheet(conduction, n=20) if driver == "a voltage" else Sheet(elasticity, 2, n=20)
    model = Sheet(drift if driver == "a voltage" else conduction, n=20)

    def solve(x):
        values = skfem.solve(*skfem.condense(first.matrix(x), first.load, D=first.held))
        given = {"design": x[:, None], "first": first.basis.interpolate(values)}
        load = model.load if driver == "a voltage" else heat.assemble(model.basis, **given)
        system = model.form.assemble(model.basis, **given), load
        return {"w": nodal(first, values), "u": skfem.solve(*skfem.condense(*system, D=model.held))}

    assert_learned(model, solve, "∂w", 1e-6)
