"""Symmetry, feature size, periodicity and bounds hold at the result."""

import itertools

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
import scipy.optimize
from dolfin import FunctionSpace, dx
from dolfin_adjoint import Constant, Control

from fenics_solo import BlackBoxFunctional, GaussianBasis, GridBasis, SOLOSolver, minimize
from fenics_solo.plugin.controls import Field
from fenics_solo.plugin.state.averages import Averages
from fenics_solo.plugin.state.expressions import Quantity
from fenics_solo.space.brush import Brush
from fenics_solo.space.parts import Part
from tapes import filled, parameters, square


def drawn_to(wanted, start):
    distance = lambda rho: np.abs(rho.vector()[:] - wanted).sum()  # noqa: E731
    return BlackBoxFunctional(distance, Control(start))


@pytest.mark.parametrize("symmetric", [False, True])
def test_under_a_mirror_only_a_symmetric_start_is_a_candidate(symmetric):
    space = FunctionSpace(square(4), "P", 1)
    x, y = space.tabulate_dof_coordinates().T
    wanted = x**3 * (np.abs(y - 0.5) if symmetric else y)
    options = parameters(max_evaluations=6, basis=GridBasis((2, 2), mirror=[1]))
    solver = SOLOSolver(drawn_to(wanted, filled(space, wanted)), options, bounds=(0, 1))
    design = solver.solve()
    assert [design(a, b) for a, b in zip(x, 1 - y, strict=True)] == pytest.approx(solver.result.x)
    assert (solver.result.fun == 0) == symmetric


def test_a_start_without_the_volume_fraction_is_no_candidate():
    space = FunctionSpace(square(4), "DG", 0)
    basis = GaussianBasis([(0, 0), (0, 1), (1, 0.2)], width=0.5, volume_fraction=0.25)
    options = parameters(max_evaluations=4, basis=basis)
    solver = SOLOSolver(drawn_to(1, filled(space, 1)), options, bounds=(0, 1))
    assert solver.solve().vector()[:].mean() == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("size", [1.3, 3, 3.3, 5.35, 7.2])
@pytest.mark.parametrize("height", [1, 0.3])
def test_a_member_below_the_size_is_a_flaw(size, height):
    x, y = np.mgrid[:30, :40].reshape(2, -1)
    none = np.zeros(x.size, dtype=bool)
    brush = Brush(Part.even(np.arange(x.size), np.column_stack([x, height * y])), size, none, none)
    below = int(np.ceil(size)) - 1
    assert brush.flaws((x >= 10) & (x < 10 + below)).any()
    assert not brush.flaws((x >= 10) & (x < 10 + below + 2)).any()


class Wrap(dolfin.SubDomain):
    def inside(self, x, on_boundary):
        return on_boundary and dolfin.near(x[0], 0)

    def map(self, x, y):
        y[:] = x[0] - 1, x[1]


WRAP = Wrap()


@pytest.mark.parametrize("periodic", ["control", "density", "state"])
def test_the_size_holds_across_a_periodic_edge(periodic):
    mesh, count = square(18), 18
    nodal = FunctionSpace(mesh, "P", 1, constrained_domain=WRAP)
    cells = FunctionSpace(mesh, "DG", 0, constrained_domain=WRAP if periodic == "density" else None)
    space, state = nodal if periodic == "control" else cells, filled(nodal, 1)
    x = space.tabulate_dof_coordinates()[:, 0] % 1
    wanted = 1.0 * ((x < 0.01) | (x > 0.17))  # a slot beside the edge
    options = parameters(max_evaluations=3, min_feature_size=0.28, values=(0, 1))
    options["state"] = state if periodic == "state" else False
    design = SOLOSolver(drawn_to(wanted, filled(space, wanted)), options, bounds=(0, 1)).solve()
    row = np.array([design((i + 0.1) / count, 0.51) > 0.5 for i in range(count)])
    turned = np.roll(row, -np.argmax(row != np.roll(row, 1)))
    assert min(len(list(run)) for _, run in itertools.groupby(turned)) >= 5


def test_fields_are_whole_on_a_periodic_seam():
    space = FunctionSpace(mesh := square(4), "P", 1, constrained_domain=WRAP)
    quantity = Quantity(filled(space, 2.0), dx(mesh), {})
    assert Averages([quantity], Field(filled(space, 0)))() == pytest.approx(2)


@pytest.mark.parametrize("pairs", [tuple, list, np.array, iter])
def test_bounds_from_scipy_are_pairs(pairs):
    bounds = pairs([np.array([0.0, 1.0]), np.array([4.0, 10.0])])
    options = {"max_evaluations": 30, "seed": 0, "progress": False}
    result = scipy.optimize.minimize(
        lambda x: ((x - 2) ** 2).sum(), [0.5, 5], bounds=bounds, method=minimize, options=options
    )
    assert result.x == pytest.approx([1, 4], abs=1e-3)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("form", [tuple, lambda sides: scipy.optimize.Bounds(*sides), "number"])
def test_lower_and_upper_arrays_serve_scalar_controls(count, form):
    adjoint.set_working_tape(adjoint.Tape())
    numbers = [adjoint.AdjFloat(0.1), *(Constant(0.1) for _ in range(count - 1))]
    total = BlackBoxFunctional(lambda x: -sum(map(float, x)), list(map(Control, numbers)))
    lower, upper = np.array([0, 0.1, -1][:count]), np.array([0.5, 3, 2][:count])
    bounds = (0, upper) if form == "number" else form((lower, upper))
    found = SOLOSolver(total, parameters(max_evaluations=40), bounds=bounds).solve()
    assert list(map(float, found)) == pytest.approx(upper, abs=1e-6)
