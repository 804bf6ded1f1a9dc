"""Large 3D systems go to multigrid, and those that it cannot solve to a direct solver."""

import dolfin  # noqa: F401, as multigrid is used only where MPI has been started
import numpy as np
import pytest
import skfem
from scipy.optimize import LinearConstraint
from skfem.helpers import grad

from fenics_solo import ProblemError, Twin, minimize
from fenics_solo.fem import layout, multigrid
from sheets import Sheet, assert_true_gradient, conduction, cost, elasticity


def flow(u, v, w):
    return conduction(u, v, w) + 0.5 * grad(u)[0] * v


def wave(u, v, w):
    return conduction(u, v, w) - 8 * u * v


def cube(integrand, width=1):
    model, grid = Sheet(integrand, n=1), skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 7)] * 3)
    element = grid.elem() if width == 1 else skfem.ElementVector(grid.elem())
    model.basis, model.size = skfem.Basis(grid, element, intorder=2), grid.nelements
    model.mesh, model.held = (grid.p.T, grid.t.T), model.basis.get_dofs(lambda p: p[0] == 0)
    model.load = skfem.LinearForm(lambda v, _: v if width == 1 else sum(v)).assemble(model.basis)
    return model


def taught(model):
    twin = Twin(model.mesh, objective=cost)
    for x in model.designs(3):
        twin.learn(x, model(x))
    return twin


@pytest.fixture(autouse=True)
def every_system_is_large(monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_UNKNOWNS", 0)


@pytest.mark.parametrize(
    ("integrand", "width", "is_definite"),
    [(conduction, 1, True), (elasticity, 3, True), (flow, 1, False), (wave, 1, False)],
)
def test_the_gradient_is_true_and_only_other_matrices_are_factorised(
    integrand, width, is_definite, monkeypatch
):
    twin = taught(model := cube(integrand, width))
    (x,) = model.designs(1, seed=1)
    assert_true_gradient(twin.value_and_gradient(x)[1], lambda x: cost(x, model(x)), x, 0.01)
    monkeypatch.setitem(layout.MOST_UNKNOWNS, 3, 100)
    if is_definite:
        assert twin.value_and_gradient(0.9 * x)[0] == pytest.approx(
            cost(0.9 * x, model(0.9 * x)), rel=1e-3
        )
    else:
        with pytest.raises(ProblemError, match="needs a direct solver"):
            twin.value_and_gradient(0.9 * x)


def test_a_run_on_multigrid_resumes_exactly(tmp_path):
    model = cube(conduction)

    def run(budget, **options):
        volume = LinearConstraint(np.ones(model.size), ub=0.4 * model.size)
        return minimize(
            model, np.full(model.size, 0.4), bounds=(0, 1), constraints=volume, mesh=model.mesh,
            objective=cost, max_evaluations=budget, seed=0, progress=False, **options,
        )  # fmt: skip

    run(5, run_dir=tmp_path)
    resumed, whole = run(6, run_dir=tmp_path), run(6)
    assert np.array_equal(resumed.history.designs, whole.history.designs)
    assert "3 were chosen by the twin" in whole.explanation
