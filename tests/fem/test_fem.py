"""Meshes and fields as arrays, held against what DOLFIN assembles."""

import dolfin
import numpy as np
import pytest
from dolfin import FunctionSpace, TestFunction, TrialFunction, ds, dx, grad, inner
from scipy import sparse

from fenics_solo.fem import systems
from fenics_solo.fem.integrals import (
    Factor,
    Integral,
    Law,
    Samples,
    gradient,
    jacobian,
    residual,
    total,
)
from fenics_solo.fem.layout import Field, Kind
from fenics_solo.fem.quadrature import Quadrature
from fenics_solo.plugin.state.spaces import Spaces
from fenics_solo.twin.library import laws

CELLS = dolfin.CellType.Type
MESHES = {
    "interval": lambda: dolfin.UnitIntervalMesh(5),
    "triangle": lambda: dolfin.UnitSquareMesh(3, 2),
    "quadrilateral": lambda: dolfin.UnitSquareMesh.create(3, 2, CELLS.quadrilateral),
    "tetrahedron": lambda: dolfin.UnitCubeMesh(2, 1, 2),
    "hexahedron": lambda: dolfin.UnitCubeMesh.create(2, 1, 2, CELLS.hexahedron),
}


def described(kind, degree, seed=0):
    """A random function on a distorted mesh, in DOLFIN and as a field."""
    rng, mesh = np.random.default_rng(seed), MESHES[kind]()
    mesh.coordinates()[:] += 0.05 * rng.uniform(-1, 1, mesh.coordinates().shape)
    function = dolfin.Function(FunctionSpace(mesh, "CG", degree))
    function.vector()[:] = rng.random(function.vector().size())
    ((space, numbers),) = Spaces(mesh).parts(function.function_space())
    return function, Field("u", Kind.SOLVED, space, 1), function.vector()[:][numbers[0]]


def diffusion(u, test=False):
    axes = range(1, u.space.mesh.dimension + 1)
    return [(1, (Factor(u, 0, d, test), Factor(u, 0, d))) for d in axes]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_integrals_over_cells_and_facets_are_dolfins(kind, degree):
    function, u, values = described(kind, degree)
    mesh, samples = u.space.mesh, Samples(values)
    inside = Integral(Quadrature(mesh, 5), diffusion(u))
    outside = Integral(Quadrature(mesh, 5, *mesh.boundary), [(1, (Factor(u), Factor(u)))])
    energy = dolfin.assemble(inner(grad(function), grad(function)) * dx(degree=5))
    assert total([inside], samples) == pytest.approx(energy, rel=1e-10)
    # On a warped face, DOLFIN and we may differ in the measure's second order.
    assert total([outside], samples) == pytest.approx(
        dolfin.assemble(function**2 * ds(degree=5)), rel=1e-8
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_gradients_and_jacobians_are_those_of_the_integrals(kind, seed):
    _, u, values = described(kind, 1 + seed % 2, seed)
    rng, cells = np.random.default_rng(seed), Quadrature(u.space.mesh, 4)
    weights = rng.normal(size=laws.SIZE) / 9 * (np.arange(laws.SIZE) < laws.PARTS[laws.SPLINE].stop)
    law = Law(2.0, [(Factor(u), laws.Curve(weights, np.array([-0.5, 1.5])))])
    step = 1e-6 * rng.normal(size=values.size)
    ahead, here, behind = Samples(values + step), Samples(values), Samples(values - step)

    energy = [Integral(cells, diffusion(u), 3.0, [law])]
    change = (total(energy, ahead) - total(energy, behind)) / 2
    assert gradient(energy, here, lambda _: True)[u][0] @ step == pytest.approx(change, rel=1e-5)

    form = [Integral(cells, diffusion(u, test=True), 3.0, [law])]
    ((rows, columns, entries),) = jacobian(form, here, [u])
    product = np.bincount(rows.ravel(), np.einsum("abi,bi->ai", entries, step[columns]).ravel())
    assert product == pytest.approx(
        (residual(form, ahead, [u]) - residual(form, behind, [u])) / 2, rel=1e-4, abs=1e-12
    )


@pytest.mark.parametrize("most_for_superlu", [0, 10**9], ids=["MUMPS", "SuperLU"])
def test_both_solvers_solve_an_unsymmetric_system_and_its_transpose(most_for_superlu, monkeypatch):
    monkeypatch.setattr(systems, "_MOST_FOR_SUPERLU", most_for_superlu)
    function, u, values = described("triangle", 2)
    test, space = Factor(u, test=True), function.function_space()
    products = [*diffusion(u, test=True), (1, (test, Factor(u))), (5, (test, Factor(u, 0, 1)))]
    blocks = jacobian([Integral(Quadrature(u.space.mesh, 5), products)], Samples(values), [u])
    a, v = TrialFunction(space), TestFunction(space)
    matrix = dolfin.assemble((inner(grad(a), grad(v)) + (a + 5 * a.dx(0)) * v) * dx).array()
    ((_, (numbers,)),) = Spaces(space.mesh()).parts(space)
    system = systems.System(blocks, np.arange(3, values.size), values.size)
    matrix = matrix[np.ix_(*[numbers[system.unknowns]] * 2)]
    solve, load = system.factorised(system.matrix(blocks)), values[3:]
    assert matrix @ solve(load, False) == pytest.approx(load)
    assert matrix.T @ solve(load, True) == pytest.approx(load)
    with pytest.raises(np.linalg.LinAlgError):
        system.factorised(0 * system.matrix(blocks))


@pytest.mark.parametrize("with_petsc", [True, False])
def test_a_saddle_point_is_solved(with_petsc, monkeypatch):
    if not with_petsc:
        monkeypatch.setattr(systems, "running_petsc", lambda: None)
    rng = np.random.default_rng(0)
    rows, load = rng.normal(size=(3, 8)), rng.normal(size=11)
    matrix = sparse.bmat([[None, rows], [2 * rows.T, sparse.identity(8)]], "csc")
    solve = systems.factorised(matrix)
    assert matrix @ solve(load, False) == pytest.approx(load)
    assert matrix.T @ solve(load, True) == pytest.approx(load)
