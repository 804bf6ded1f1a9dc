"""The regression, the boundary fit, and the libraries that are offered last."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.spatial.distance import cdist
from skfem.helpers import dot, grad

from fenics_solo import Twin
from fenics_solo.fem.grid import Grid
from fenics_solo.fem.layout import Field, Kind, Layout
from fenics_solo.twin.identify.regression import relevant_weights
from fenics_solo.twin.solve.forward import Supports
from sheets import Sheet, assert_true_gradient, conduction, cost, elasticity


def taught(model, solve=None, count=4):
    twin, solve = Twin(model.mesh, cost), solve or model
    for x in model.designs(count):
        twin.learn(x, solve(x))
    return twin


def assert_exact(twin, solve, x, tolerance=1e-3):
    assert_true_gradient(twin.value_and_gradient(x)[1], lambda x: cost(x, solve(x)), x, tolerance)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_the_regression_keeps_just_the_groups_that_matter(seed, noise):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(10), 3)
    scales = 10 ** rng.uniform(-4, 4, 30)
    table = rng.normal(size=(2000, 30)) * scales
    true = np.isin(groups, rng.choice(10, 3, replace=False)) * rng.uniform(1, 2, 30) / scales
    wanted = table @ true + noise * rng.normal(size=2000)
    assert relevant_weights(table, wanted, groups, 1e-9, 50) == pytest.approx(true, 1e-3, abs=0)


def test_the_regression_gives_nothing_to_an_empty_column_or_to_noise():
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=(2000, 3)), np.zeros(2000)]
    weights = relevant_weights(table, rng.normal(size=2000), np.arange(4), 1e-9, 50)
    assert weights[3] == 0 and np.abs(weights).max() < 1e-3  # least squares would give 0.02


def test_the_boundary_fit_finds_a_film_on_just_its_facets():
    model = Sheet(conduction)
    top = skfem.FacetBasis(
        model.basis.mesh, model.basis.elem, facets=lambda p: (p[1] == 1) & (p[0] > 0.6)
    )
    film, inside = skfem.BilinearForm(lambda u, v, _: 3 * u * v).assemble(top), model.matrix
    model.matrix = lambda x: inside(x) + film
    twin = taught(model)
    assert "a Robin term in u on 4 facets" in twin.explain()
    assert_exact(twin, model, model.designs(1, seed=1)[0])
    assert "Robin" not in taught(Sheet(conduction)).explain()


def test_only_the_boundary_tells_shear_from_dilatation_in_a_uniform_solid():
    def on_springs(u, v, w):
        return elasticity(
            u, v, skfem.assembly.form.form.FormExtraParams(design=1)
        ) + w.design * dot(u, v)

    assert "0.3 in plane stress" in taught(Sheet(on_springs, 2)).explain()


def test_reduced_integration_is_found_with_its_hourglass_control():
    model = Sheet(elasticity, 2, quadrilaterals=True)
    centres = skfem.Basis(
        model.basis.mesh, model.basis.elem, quadrature=(np.full((2, 1), 0.5), np.ones(1))
    )
    full = model.matrix
    model.matrix = lambda x: 0.05 * full(x) + 0.95 * model.form.assemble(centres, design=x[:, None])
    twin = taught(model)
    assert "hourglass" in twin.explain()
    assert_exact(twin, model, model.designs(1, seed=1)[0])


def test_streamline_diffusion_is_found():
    def stabilised(u, v, w):
        wind = np.array([1 + w.x[1], 0.5 - w.x[0]])
        return 0.1 * conduction(u, v, w) + dot(wind, grad(u)) * (v + 0.04 * dot(wind, grad(v)))

    model = Sheet(stabilised)
    x, y = model.mesh[0].T
    twin = taught(model, lambda design: model(design) | {"wind": np.c_[1 + y, 0.5 - x]})
    assert "streamline diffusion along wind" in twin.explain()
    assert_exact(twin, model, model.designs(1, seed=1)[0])


def test_finite_strain_is_found():
    model = Sheet(elasticity, 2, n=8)
    unit = np.eye(2)[..., None, None]

    def piola(displacement):
        deformation = unit + displacement
        green = (np.einsum("ki...,kj...->ij...", deformation, deformation) - unit) / 2
        return np.einsum(
            "ik...,kj...->ij...", deformation, 0.7 * green + 0.3 * np.trace(green) * unit
        )

    def tangent(u, v, w):
        change = piola(grad(w.state) + 1e-20j * grad(u)).imag / 1e-20
        return (0.05 + w.design**3) * (change * grad(v)).sum(axis=(0, 1))

    def force(v, w):
        return (0.05 + w.design**3) * (piola(grad(w.state)) * grad(v)).sum(axis=(0, 1))

    def solve(x):
        state = model.basis.zeros()
        for _ in range(8):
            given = {"state": state, "design": x[:, None]}
            left = 0.02 * model.load - skfem.LinearForm(force).assemble(model.basis, **given)
            matrix = skfem.BilinearForm(tangent).assemble(model.basis, **given)
            state = state + skfem.solve(*skfem.condense(matrix, left, D=model.held))
        return {"u": state[model.basis.nodal_dofs].T}

    twin = taught(model, solve)
    assert "Green" in twin.explain()
    assert_exact(twin, solve, model.designs(1, seed=1)[0])


@pytest.mark.parametrize(
    ("shape", "weight"),
    [
        ("cone", lambda d: np.maximum(2.2 - d, 0)),
        ("Gaussian", lambda d: np.exp(-(d**2) / 2) * (d < 4)),
        ("disc", lambda d: d < 1.7),
    ],
)
def test_a_hidden_filters_kernel_is_found(shape, weight):
    model = Sheet(conduction, n=16, quadrilaterals=True)
    centres = 16 * model.mesh[0][model.mesh[1]].mean(axis=1)
    kernel = weight(cdist(centres, centres))

    def solve(x):
        return model(kernel @ x / kernel.sum(axis=1))

    twin = taught(model, solve)
    assert f"a {shape} filter" in twin.explain()
    assert_exact(twin, solve, model.designs(1, seed=1)[0], 1e-2)


def test_a_field_that_equals_an_even_design_is_not_taken_to_be_held_there():
    sheet, rng = Sheet(conduction), np.random.default_rng(0)
    space, (x, y) = Grid(sheet.mesh).spaces[1], Grid(sheet.mesh).spaces[1].places.T
    design = Field("x", Kind.DESIGN, space, 1)
    u = Field("u", Kind.SOLVED, space, 1, space.size, inputs=[design])
    layout = Layout(space.mesh, [design, u], sparse.identity(space.size), np.zeros(space.size))
    unlike = (x > 0) & (x < 0.5) & (y > 0) & (y < 1)
    solutions = [np.r_[own, own + unlike] for own in rng.random((3, space.size))]
    driven = Supports.found(layout, solutions, np.ones(layout.size, dtype=bool)).drivers
    assert set(np.flatnonzero(x == 0)) <= set(driven) and x[driven].max() < 0.8
