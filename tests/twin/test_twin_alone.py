"""The public `Twin`, with no optimiser and no FEniCS."""

import pickle

import meshio
import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, dot, grad

from fenics_solo import OptionError, ProblemError, Twin
from sheets import Sheet, assert_true_gradient, conduction, cost, elasticity
from support import python


def taught(model, count=4, fields=1, change=lambda given: given, **keywords):
    twin = Twin(model.mesh, **({"objective": cost} | keywords))
    for x in model.designs(count, fields=fields):
        twin.learn(x, change(model(x)))
    return twin


def assert_exact(twin, model, fields=1, tolerance=1e-4):
    (x,) = model.designs(1, seed=1, fields=fields)
    value, gradient = twin.value_and_gradient(x)
    assert value == pytest.approx(cost(x, model(x)), rel=tolerance)
    assert_true_gradient(gradient, lambda x: cost(x, model(x)), x, tolerance)


def test_it_predicts_differentiates_and_names_the_material():
    twin = taught(model := Sheet(elasticity, 2))
    (x,) = model.designs(1, seed=1)
    assert twin.predict(x)["u"] == pytest.approx(model(x)["u"], rel=1e-6, abs=1e-8)
    assert_exact(twin, model)
    assert twin.gradient_error < 1e-6 and "0.3 in plane stress" in twin.explain()


@pytest.mark.parametrize("seed", range(6))
def test_a_random_linear_operator_is_recovered_from_three_solves(seed):
    rng, width = np.random.default_rng(seed), 1 + seed % 3
    constant, scaled = (
        np.eye(3 * width) + 0.25 / width * rng.normal(size=(3 * width,) * 2) for _ in range(2)
    )

    def operator(u, v, w):
        a, b = (np.stack([f, *np.moveaxis(grad(f), -3, 0)]).reshape(-1, *w.h.shape) for f in (u, v))
        parts = (np.einsum("ij,i...,j...->...", matrix, b, a) for matrix in (constant, scaled))
        return 0.2 * next(parts) + w.design ** (1 + seed // 2) * next(parts)

    model = Sheet(operator, width, n=14, quadrilaterals=seed % 2)
    assert_exact(taught(model, 3), model)


def test_an_anisotropic_conductor_reports_its_tensor():
    def slanted(u, v, w):
        return w.design * dot(np.einsum("ij,j...->i...", [[1, 0.6], [0.6, 0.7]], grad(u)), grad(v))

    assert "a multiple of [1 0.6; 0.6 0.7]" in taught(Sheet(slanted)).explain()


def test_two_design_fields_may_lie_end_to_end_or_in_columns():
    model = Sheet(lambda u, v, w: (0.1 + w.design[0] ** 2 * w.design[1]) * dot(grad(u), grad(v)))
    assert_exact(flat := taught(model, fields=2), model, fields=2)
    columns = Twin(model.mesh, cost)
    for x in model.designs(4, fields=2):
        columns.learn(x.reshape(2, -1).T, model(x))
    expected = flat.value_and_gradient(x)[1].reshape(2, -1).T
    assert columns.value_and_gradient(x.reshape(2, -1).T)[1] == pytest.approx(expected, rel=1e-5)


def test_a_vector_may_come_in_components_beside_a_derived_field():
    model = Sheet(elasticity, 2)

    def exported(given):
        (ux, uy), cells = given["u"].T, model.mesh[1]
        return {"UY": uy, "strain": np.ptp(ux[cells], axis=1), "UX": ux, "size": np.hypot(ux, uy)}

    twin = taught(model, change=exported, objective=lambda x, fields: fields["UY"].mean())
    (x,) = model.designs(1, seed=1)
    assert twin.predict(x)["UX"] == pytest.approx(model(x)["u"][:, 0], rel=1e-5, abs=1e-7)
    assert_true_gradient(twin.value_and_gradient(x)[1], lambda x: model(x)["u"][:, 1].mean(), x)


def ripple(u, v, w):
    return np.sin(25 * w.x[0] * w.x[1]) * w.design * u * v


def rippled(u, v, w):
    return conduction(u, v, w) + 20 * ripple(u, v, w)


def test_a_given_term_mends_what_no_library_has(tmp_path):
    model = Sheet(rippled, quadrilaterals=True)
    assert taught(model).gradient_error > 1e-3
    twin = taught(model, terms=[ripple])
    assert "ripple (" in twin.explain()
    assert_exact(twin, model, tolerance=1e-2)
    twin.save(tmp_path / "twin")
    assert Twin.load(tmp_path / "twin", cost, [ripple]).explain() == twin.explain()
    with pytest.warns(UserWarning, match="not given again"):
        Twin.load(tmp_path / "twin", cost)


def test_without_an_objective_it_is_inferred_from_the_values():
    model = Sheet(conduction)
    twin, blind = Twin(model.mesh), taught(model, objective=None)
    for x in model.designs(6):
        twin.learn(x, fields := model(x), model.load @ fields["u"])
    assert_true_gradient(twin.value_and_gradient(x)[1], lambda x: model.load @ model(x)["u"], x)
    assert blind.predict(x)["u"] == pytest.approx(model(x)["u"], rel=1e-6, abs=1e-8)
    with pytest.raises(ProblemError, match="needs the objective"):
        blind.value_and_gradient(x)


def test_a_saved_twin_holds_no_pickle_and_goes_on_learning(tmp_path):
    twin = taught(model := Sheet(conduction))
    twin.save(path := tmp_path / "twin")
    with np.load(path, allow_pickle=False) as file:
        assert all(array.dtype != object for array in file.values())
    loaded, (x,) = Twin.load(path, objective=cost), model.designs(1, seed=2)
    assert loaded.explain() == twin.explain()
    assert loaded.value_and_gradient(x)[1] == pytest.approx(twin.value_and_gradient(x)[1])
    loaded.learn(x, model(x))
    assert "5 solves" in loaded.explain() and loaded.gradient_error < 1e-6
    for bare in Twin.load(path), pickle.loads(pickle.dumps(twin)):
        assert bare.predict(x)["u"] == pytest.approx(model(x)["u"], rel=1e-6, abs=1e-8)
        with pytest.raises(ProblemError, match="Give it again"):
            bare.value_and_gradient(x)


@pytest.mark.parametrize("content", [b"", b"words", b"PK\x03\x04 cut short"])
def test_another_file_is_no_twin(content, tmp_path):
    (path := tmp_path / "twin.npz").write_bytes(content)
    with pytest.raises(ProblemError, match="holds no twin"):
        Twin.load(path)


def test_a_formula_is_printed_only_once_it_has_predicted():
    model, rng = Sheet(conduction), np.random.default_rng(0)
    untested = taught(model, 3)
    assert untested.gradient_error == np.inf and "diffusion" not in untested.explain()
    assert "diffusion (" in taught(model, 4).explain()
    noisy = taught(model, 4, change=lambda given: {"u": given["u"] * rng.uniform(0.5, 1.5, 121)})
    assert noisy.gradient_error > 0.3 and "diffusion" not in noisy.explain()


def test_a_bad_solve_is_refused_and_leaves_it_as_it_was():
    twin = taught(model := Sheet(conduction))
    (x,), said = model.designs(1, seed=1), twin.explain()
    u = model(x)["u"]
    for design, fields in [
        (x[1:], {"u": u}), (x * np.nan, {"u": u}), (x, {"u": u[1:]}), (x, {"T": u}),
        (x, {"u": u * np.inf}), (x, {"u": "text"}), (x, {}), (x, u),
    ]:  # fmt: skip
        with pytest.raises(ProblemError):
            twin.learn(design, fields)
    assert twin.explain() == said


def test_too_few_solves_and_wrong_arguments_are_named():
    twin = taught(model := Sheet(conduction), 2)
    with pytest.raises(ProblemError, match="needs 3 solves"):
        twin.predict(np.ones(model.size))
    with pytest.raises(OptionError, match="objective"):
        Twin(model.mesh, objective=3)
    with pytest.raises(ProblemError, match="suits no field"):
        taught(model, terms=[lambda u, v, w: w.absent * u * v])


def test_the_mesh_and_the_fields_may_be_meshio_s():
    points, cells = (model := Sheet(conduction)).mesh
    twin = Twin(meshio.Mesh(points, [("triangle", cells)]), cost)
    for x in model.designs(3):
        twin.learn(x, meshio.Mesh(points, [("triangle", cells)], point_data=model(x)))
    assert_exact(twin, model)


def test_it_needs_no_fenics():
    python(
        "-c",
        """
import sys
sys.modules["dolfin"] = sys.modules["pyadjoint"] = sys.modules["nlopt"] = None
from fenics_solo import Twin
from sheets import *
twin = Twin((model := Sheet(conduction)).mesh, cost)
for x in model.designs(4):
    twin.learn(x, model(x))
assert twin.gradient_error < 1e-6
""",
    )


class Carried(Sheet):
    """Two species diffuse, and a `flux` that is quadratic in them carries each."""

    def __init__(self, flux):
        def integrand(u, v, w):
            return (0.3 + w.design) * ddot(grad(u), grad(v)) + flux(u, v, w.last)

        super().__init__(integrand, 2)

    def __call__(self, x):
        u, design = 0 * self.load, x[:, None] * np.ones(self.basis.dx.shape)
        for _ in range(25):  # Picard's iteration
            matrix = self.form.assemble(self.basis, design=design, last=u)
            u = skfem.solve(*skfem.condense(matrix, self.load, D=self.held))
        return {"u": u[self.basis.nodal_dofs].T}


@pytest.mark.parametrize(
    "flux",
    [
        lambda u, v, last: 0.5 * last[1] * grad(u)[0, 1] * grad(v)[1, 0],
        lambda u, v, last: 0.5 * grad(last)[0, 0] * grad(u)[1, 0] * v[0],
    ],
)
def test_a_quadratic_coupling_that_nobody_has_listed_is_found(flux):
    assert_exact(taught(model := Carried(flux)), model, tolerance=1e-3)
