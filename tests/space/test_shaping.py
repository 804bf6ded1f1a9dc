"""Every design that is solved keeps the rules of manufacture, and the volume's limit."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from fenics_solo import ProblemError, SOLOSolver, minimize
from sheets import Sheet, elasticity
from tapes import Conduction

RULES = {
    "mirror": ({"mirror": "y"}, lambda x: np.allclose(x, x[:, :, ::-1])),
    "extrusion": ({"extrusion": "x"}, lambda x: np.allclose(x, x[:, :1])),
    "draw": ({"draw": "y"}, lambda x: np.diff(x, axis=2).max() < 1e-9),
    "draw back": ({"draw": (0, -2)}, lambda x: np.diff(x, axis=2).min() > -1e-9),
    "two dies": (
        {"draw": "y", "mirror": "y"},
        lambda x: np.allclose(x, x[:, :, ::-1]) and np.diff(x[:, :, 4:], axis=2).max() < 1e-9,
    ),
}


@pytest.mark.parametrize("more", [{}, {"values": [0, 1]}, {"state": False}], ids=str)
@pytest.mark.parametrize("name", RULES)
def test_designs_on_arrays_keep_a_rule(name, more):
    rules, is_kept = RULES[name]
    sheet = Sheet(elasticity, 2, 8, quadrilaterals=True)
    centres = sheet.mesh[0][sheet.mesh[1]].mean(axis=1)

    def solve(x):
        u = sheet(x)
        return (u["u"].sum(), u) if more.get("state", True) else u["u"].sum()

    place = {"coordinates": centres} if "state" in more else {"mesh": sheet.mesh}
    result = minimize(
        solve, np.full(64, 0.5), bounds=(0, 1), constraints=LinearConstraint(np.ones(64), ub=32),
        max_evaluations=8, seed=0, progress=False, **place, **rules, **more,
    )  # fmt: skip
    designs = result.history.designs[:, np.lexsort(centres.round(9).T[::-1])]
    assert is_kept(designs.reshape(-1, 8, 8)) and designs.sum(axis=1).max() < 32 + 1e-6
    assert len(np.unique(designs, axis=0)) == len(designs) > 3
    assert more or result.fun < 0.95 * result.history.values[0]


def test_a_tape_is_mirrored_on_triangles_that_are_not():
    model = Conduction(8)
    solver = SOLOSolver(model.problem(), {"mirror": "x", "max_evaluations": 5, "progress": False})
    design = solver.solve()
    places = design.function_space().tabulate_dof_coordinates()
    values, images = design.vector()[:], places * [-1, 1] + [1, 0]
    nearest = np.linalg.norm(places[:, None] - images, axis=2).argmin(axis=0)
    assert np.abs(values - values[nearest]).mean() < 0.1 * np.ptp(values) > 0.02


def test_a_rule_needs_places():
    with pytest.raises(ProblemError, match="mirror"):
        minimize(sum, np.ones(4), bounds=(0, 1), mirror="x")
