"""Large 3D systems go to multigrid, and those that it cannot solve to a direct solver."""

import re
from dataclasses import replace

import dolfin  # noqa: F401, as multigrid is used only where MPI has been started
import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.optimize import LinearConstraint
from skfem.helpers import grad

from fenics_solo import ProblemError, Twin, minimize
from fenics_solo.evaluation.objective import Objective
from fenics_solo.fem import layout, multigrid
from fenics_solo.search.fields.twin import constants as search_constants
from fenics_solo.twin import constants
from fenics_solo.twin.solve.predictor import Predictor
from sheets import Sheet, assert_true_gradient, conduction, cost, elasticity
from support import ROOT, mpirun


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
    monkeypatch.setattr(constants, "CELLS_AT_ONCE", 500)


@pytest.mark.parametrize("with_petsc", [True, False])
@pytest.mark.parametrize(
    ("integrand", "width", "is_definite"),
    [(conduction, 1, True), (elasticity, 3, True), (flow, 1, False), (wave, 1, False)],
)
def test_the_gradient_is_true_and_only_other_matrices_are_factorised(
    integrand, width, is_definite, with_petsc, monkeypatch
):
    if not with_petsc:
        monkeypatch.setattr(multigrid, "running_petsc", lambda: None)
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


def run(model, budget, **options):
    volume = LinearConstraint(np.ones(model.size), ub=0.4 * model.size)
    return minimize(
        model, np.full(model.size, 0.4), bounds=(0, 1), constraints=volume, mesh=model.mesh,
        objective=cost, max_evaluations=budget, seed=0, progress=False, **options,
    )  # fmt: skip


def test_a_run_on_multigrid_resumes_exactly(tmp_path):
    model = cube(conduction)

    run(model, 5, run_dir=tmp_path)
    resumed, whole = run(model, 6, run_dir=tmp_path), run(model, 6)
    assert np.array_equal(resumed.history.designs, whole.history.designs)
    assert "3 were chosen by the twin" in whole.explanation


def test_an_inner_spring_of_a_large_mesh_is_found_once_a_forecast_errs(monkeypatch):
    monkeypatch.setattr(constants, "NODES_AT_ONCE", 200)
    model = cube(conduction)
    plain, middle = model.matrix, 1.0 * np.all(model.mesh[0] == 0.5, axis=1)
    model.matrix = lambda x: plain(x) + sparse.diags(0.1 * middle)
    assert "Robin" not in run(model, 3).twin.explain()
    result = run(model, 6)
    assert "Robin" in result.explanation and result.sensitivity_error < 0.05


@pytest.mark.parametrize(("solve_seconds", "is_dear"), [(1.0, True), (1e4, False)])
def test_a_descent_stalls_only_where_its_steps_take_longer_than_a_solve(
    solve_seconds, is_dear, monkeypatch
):
    steps, plain, solve = [], Predictor.__call__, Objective.__call__
    monkeypatch.setattr(Predictor, "__call__", lambda *a, **k: steps.append(1) or plain(*a, **k))
    monkeypatch.setattr(Objective, "__call__", lambda *a: replace(solve(*a), seconds=solve_seconds))
    monkeypatch.setattr(search_constants, "STEP_SECONDS", 0.1)
    result = run(Sheet(conduction), 9)
    assert (len(steps) < 150) == is_dear and result.fun < 0.4 * result.history[0].value


def test_two_ranks_share_the_twins_solves_and_predict_the_model():
    code = f"""
import sys
sys.path += [{str(ROOT / "benchmarks")!r}]
from fenics_solo import SOLOSolver
from fenics_solo.fem import multigrid
from models import large
multigrid.FEWEST_UNKNOWNS, take, taken = 0, multigrid.Multigrid.take, []
multigrid.Multigrid.take = lambda self, matrix: taken.append(matrix.nnz) or take(self, matrix)
solver = SOLOSolver(large.spreader(8), dict(max_evaluations=5, seed=0, progress=False))
solver.solve()
found = len(taken), max(taken), solver.result.fun, solver.result.sensitivity_error
sys.stdout.write("rank %s %s %s %s " % found)  # at once, lest the ranks' words mix
"""
    ranks = re.findall(r"rank (\d+) (\d+) (\S+) ([-+.e\d]+)", mpirun(2, "-c", code).stdout)
    assert len(ranks) == 2
    for matrices, entries, value, error in np.array(ranks, dtype=float):
        assert matrices > 10 and entries < 0.6 * 9097  # of the whole matrix's
        assert value < 0.02 and error < 0.01
