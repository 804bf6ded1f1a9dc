"""The twin on curved cells, and under linear constraints among nodes."""

import meshio
import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint

from fenics_solo import Twin, minimize
from sheets import Sheet, assert_true_gradient, conduction, cost, elasticity


def rigid_end(points):
    x, y = points.T
    end = np.flatnonzero(x == 1)
    modes = np.reshape([[[1, 0, -y[k]], [0, 1, x[k]]] for k in end], (-1, 3))
    rows = np.zeros((len(modes) - 3, points.size))
    rows[:, (2 * end[:, None] + [0, 1]).ravel()] = null_space(modes.T).T
    return rows


def inclined_roller(points):
    return np.kron(np.eye(len(points))[points[:, 0] == 1], [0.6, -0.8])


def periodic_sides(points):
    x, y = points.T
    each = np.eye(len(points))
    return np.kron(each[(y == 0) & (x > 0)] - each[(y == 1) & (x > 0)], np.eye(2))


def uneven_equation(points):
    ends = np.flatnonzero(points[:, 0] == 1)
    return np.random.default_rng(0).normal(size=(2, 6)) @ np.eye(points.size)[2 * ends[:6]]


def assert_learns(sheet, solve, **options):
    twin, (*seen, unseen) = Twin(sheet.mesh, objective=cost, **options), sheet.designs(6)
    for x in seen:
        twin.learn(x, solve(x))
    gradient = twin.value_and_gradient(unseen)[1]
    assert_true_gradient(gradient, lambda x: cost(x, solve(x)), unseen, 1e-3)


@pytest.mark.parametrize(
    ("tie", "told"),
    [
        (rigid_end, False),
        (inclined_roller, False),
        (periodic_sides, False),
        (uneven_equation, True),
    ],
)
def test_ties_are_found_or_taken(tie, told):
    sheet = Sheet(elasticity, 2, 8)
    rows = tie(sheet.mesh[0])
    motions = null_space(np.vstack([rows, np.eye(sheet.load.size)[sheet.held.all()]]))

    def solve(x):
        reduced = motions.T @ (sheet.matrix(x) @ motions)
        return {"u": (motions @ np.linalg.solve(reduced, sheet.load @ motions)).reshape(-1, 2)}

    assert_learns(sheet, solve, **({"ties": {"u": sparse.csr_matrix(rows)}} if told else {}))


def test_curved_cells_are_not_straightened():
    sheet, grid = Sheet(conduction), skfem.MeshTri2.init_circle(2)
    sheet.basis, sheet.size = skfem.Basis(grid, skfem.ElementTriP2(), intorder=4), grid.nelements
    points = sheet.basis.doflocs.T
    sheet.mesh = meshio.Mesh(points, [("triangle6", sheet.basis.element_dofs.T)])
    load, held = skfem.LinearForm(lambda v, _: v).assemble(sheet.basis), points[:, 0] < -0.8

    def solve(x):
        return {"u": skfem.solve(*skfem.condense(sheet.matrix(x), load, D=np.flatnonzero(held)))}

    assert_learns(sheet, solve)


def test_a_filter_that_passes_by_frozen_cells_is_found():
    sheet = Sheet(elasticity, 2, 14, quadrilaterals=True)
    centres = sheet.mesh[0][sheet.mesh[1]].mean(axis=1)
    free = np.linalg.norm(centres - [0.8, 0.5], axis=1) > 0.17
    cone = (0.16 - np.linalg.norm(centres[:, None] - centres, axis=2)).clip(0) * free

    def solve(x):
        u = sheet(np.where(free, cone @ x / (cone.sum(axis=1) + 1e-300), 1))
        return sheet.load @ u["u"].ravel(), u

    result = minimize(
        solve, np.where(free, 0.4, 1), bounds=(1.0 * ~free, 1), mesh=sheet.mesh, seed=0,
        constraints=LinearConstraint(1.0 * free, ub=0.4 * free.sum()), max_evaluations=7,
        progress=False,
    )  # fmt: skip
    design = np.where(free, sheet.designs(1)[0], 1)
    assert result.twin.value_and_gradient(design)[0] == pytest.approx(solve(design)[0], rel=1e-3)
