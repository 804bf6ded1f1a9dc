"""Few variables for a large control."""

import tracemalloc

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import FunctionSpace, dx
from dolfin_adjoint import Constant, Control

from fenics_solo import (
    BlackBoxFunctional,
    GaussianBasis,
    GridBasis,
    JournalError,
    MMASolver,
    ProblemError,
    SOLOSolver,
    SpaceBasis,
    gaussian_interpolation,
)
from fenics_solo.space import gaussian
from tapes import Conduction, filled, inequality, parameters, square

CENTRES = np.indices((4, 4)).reshape(2, -1).T / 3
CORNER = {"fixed": [(lambda x: x[0] > 0.8, 0.0)], "mirror": [1]}


def coarse(family, degree):
    return FunctionSpace(dolfin.UnitSquareMesh(3, 3), family, degree)


BASES = {
    "grid": lambda **k: GridBasis((4, 4), **k),
    "P1": lambda **k: SpaceBasis(coarse("P", 1), **k),
    "DG0": lambda **k: SpaceBasis(coarse("DG", 0), **k),
    "gaussian": lambda **k: GaussianBasis(CENTRES, 0.3, **k),
    "threshold": lambda **k: GaussianBasis(CENTRES, 0.3, volume_fraction=0.4, **k),
}


@pytest.mark.parametrize("values", [None, (0, 1)])
@pytest.mark.parametrize("kind", BASES)
def test_bounds_values_volume_regions_and_symmetry_hold_in_full(kind, values):
    model = Conduction(12, start=0.9)
    solver = SOLOSolver(
        model.problem(), parameters(basis=BASES[kind](**CORNER), values=values, max_evaluations=40)
    )
    solver.solve()
    seen, (x, y) = np.array(model.seen), model.space.tabulate_dof_coordinates().round(9).T
    assert seen.min() >= 0 and seen.max() <= 1 and model.volumes_seen.max() <= 0.4 + 1e-9
    assert values is None or set(seen.ravel()) == {0, 1}
    assert np.all(seen[:, x > 0.8] == 0)
    assert seen[:, np.lexsort((y, x))] == pytest.approx(seen[:, np.lexsort((-y, x))], abs=1e-9)
    assert solver.result.fun < solver.result.history[0].value and len(solver.result.variables) <= 18


@pytest.mark.parametrize("basis", [lambda: (4, 4), lambda: coarse("P", 1)])
def test_a_linear_start_is_recovered_exactly_and_mma_uses_the_basis(basis):
    model = Conduction(12)
    ramp = 0.6 - 0.4 * model.space.tabulate_dof_coordinates()[:, 0]
    model.functional(filled(model.space, ramp))
    solver = MMASolver(model.problem(), parameters(basis=basis()))
    solver.solve()
    assert model.seen[1] == pytest.approx(ramp, abs=1e-9)
    assert (
        len(solver.result.variables) == 16
        and solver.result.fun < 0.99 * solver.result.history[0].value
    )


def test_a_large_field_is_refined_from_coarse_to_fine(caplog):
    model = Conduction(48)
    solver = SOLOSolver(model.problem(), parameters(max_evaluations=260, state=False))
    solver.solve()
    assert len(caplog.records) == 1 and "5x5, then 9x9, then 17x17" in caplog.text
    assert "`state`" in caplog.text
    assert (
        np.linalg.matrix_rank(model.seen[:100], 1e-6)
        <= 25
        < np.linalg.matrix_rank(model.seen, 1e-6)
    )
    assert solver.result.basis.shape == (9, 9) and model.volumes_seen.max() <= 0.4 + 1e-9
    mma = MMASolver(Conduction(48).problem(), parameters(basis=solver.result.basis))
    mma.solve()
    assert solver.result.fun < 1.02 * mma.result.fun


def test_a_large_binary_field():
    model = Conduction(36, ("DG", 0))
    solver = SOLOSolver(model.problem(), parameters(values=(0, 1), max_evaluations=150))
    solver.solve()
    assert set(np.ravel(model.seen)) == {0, 1} and model.volumes_seen.max() <= 0.4
    assert solver.result.fun < solver.result.history[0].value


@pytest.mark.parametrize("basis", [None, (3, 3)])
def test_the_result_is_never_worse_than_a_detailed_start(basis):
    space = FunctionSpace(square(48), "P", 1)
    start = np.random.default_rng(0).random(space.dim())
    misfit = BlackBoxFunctional(
        lambda f: np.abs(f.vector()[:] - start).mean(), Control(filled(space, start))
    )
    solver = SOLOSolver(misfit, parameters(basis=basis, max_evaluations=12), bounds=(0, 1))
    assert np.array_equal(solver.solve().vector()[:], start) and solver.result.fun == 0


def test_a_vector_field_in_3d_beside_a_constant():
    adjoint.set_working_tape(adjoint.Tape())
    f, c = (
        filled(dolfin.VectorFunctionSpace(adjoint.UnitCubeMesh(3, 3, 3), "P", 1), 0.5),
        Constant(0.9),
    )
    x = dolfin.SpatialCoordinate(f.function_space().mesh())
    misfit = adjoint.assemble(
        ((f[0] - x[2]) ** 2 + f[1] ** 2 + (f[2] - 1) ** 2 + (c - 0.2) ** 2) * dx
    )
    functional = adjoint.ReducedFunctional(misfit, [Control(f), Control(c)])
    solver = SOLOSolver(
        functional, parameters(basis=[(1, 1, 2), None], max_evaluations=100), bounds=(0, 1)
    )
    solver.solve()
    assert solver.result.variables == pytest.approx([0, 1, 0, 0, 1, 1, 0.2], abs=0.03)


def test_a_million_coefficients_need_no_dense_matrix():
    space = FunctionSpace(square(710), "DG", 0)
    right = space.tabulate_dof_coordinates()[:, 0] > 0.5
    functional = BlackBoxFunctional(
        lambda f: f.vector().get_local()[right].mean(), Control(filled(space, 0.4))
    )
    volume = inequality(lambda m: [m.mean() - 0.4], lambda m: [np.full(m.size, 1 / m.size)])
    tracemalloc.start()
    solver = SOLOSolver(
        functional, parameters(max_evaluations=12), bounds=(0, 1), constraints=volume
    )
    solver.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert space.dim() > 1e6 and peak < 8e8  # a dense one would take 9e9 bytes
    assert solver.result.fun < 0.4 and solver.result.x.mean() >= 0.4 - 1e-9


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (lambda: (4, 4, 4), "2 positive whole numbers"),
        (lambda: "fine", "grid shape"),
        (lambda: False, "limit is 5000"),
        (lambda: coarse("P", 2), "degree 0 or 1"),
        (lambda: GridBasis((4, 4), mirror=[2]), "mirror"),
        (lambda: GridBasis((4, 4), fixed=[(lambda x: x[0] > 5, 1)]), "holds no part"),
        (
            lambda: GridBasis((4, 4), fixed=[(lambda x: x[0] > 0.5, 7)]),
            "outside the control's bounds",
        ),
        (lambda: GaussianBasis(CENTRES, 50.0, 0.4), "overlap"),
    ],
)
def test_a_bad_basis_is_refused(basis, message):
    with pytest.raises(ProblemError, match=message):
        SOLOSolver(Conduction(72).problem(), parameters(basis=basis(), state=False))


def test_a_run_directory_knows_its_basis(tmp_path):
    def solve(basis):
        SOLOSolver(
            Conduction(8).problem(), parameters(basis=basis, run_dir=tmp_path, max_evaluations=4)
        ).solve()

    solve((2, 3))
    with pytest.raises(JournalError, match="different problem"):
        solve((3, 2))


@pytest.mark.parametrize("stored", [10**9, 0])
def test_gaussian_interpolation_hits_its_values_and_keeps_planes(monkeypatch, stored):
    monkeypatch.setattr(gaussian, "_MOST_STORED", stored)
    rng = np.random.default_rng(0)
    values, points = rng.random(16), rng.random((50, 2))
    assert gaussian_interpolation(CENTRES, 0.3, CENTRES) @ values == pytest.approx(values)
    assert gaussian_interpolation(CENTRES, 0.3, points) @ (CENTRES @ [2, -1] + 3) == pytest.approx(
        points @ [2, -1] + 3
    )
