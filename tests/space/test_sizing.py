"""`min_feature_size`, held against measures that share no code with it."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import cdist

from fenics_solo import GridBasis, Optimizer, ProblemError, SOLOSolver, load_run, minimize
from fenics_solo.search.fields.drafts import Drawing
from models import layouts
from tapes import Conduction, filled, parameters


def has_size(grid, size):
    """Solid and void are both unions of balls. Beyond the edge, either may go on.

    A ball of three cells across is a block, in 3D as in 2D.
    """
    offsets = np.indices([size] * grid.ndim) - (size - 1) / 2
    ball, inside = np.sum(offsets**2, axis=0) < size**2 / 4 + 1, (slice(size, -size),) * grid.ndim
    return all(
        np.array_equal(
            ndimage.binary_opening(np.pad(phase, size, constant_values=True), ball)[inside], phase
        )
        for phase in (grid > 0.5, grid <= 0.5)
    )


def beam(**options):
    model = layouts.Beam(60, 20)
    volume = LinearConstraint(np.full(1200, 1 / 1200), -np.inf, 0.5)
    posed = {"bounds": (0, 1), "constraints": volume, "shape": model.shape, "state": True}
    return minimize(model, np.full(1200, 0.5), min_feature_size=3, **posed, **parameters(**options))


@pytest.mark.parametrize("values", [(0, 1), None])
def test_a_beam_is_one_piece_of_that_size(values):
    result = beam(values=values, max_evaluations=100)
    grid = result.x.reshape(60, 20)
    assert set(result.x) == {0, 1} and has_size(grid, 3) and ndimage.label(grid)[1] == 1
    assert result.feasible and grid.mean() <= 0.5 and result.fun < 250


def test_a_run_with_drafts_and_melts_resumes_exactly(tmp_path):
    whole = beam(values=(0, 1), max_evaluations=120)
    for budget in (9, 37, 38, 70, 120):
        beam(values=(0, 1), max_evaluations=budget, run_dir=tmp_path)
    assert np.array_equal(load_run(tmp_path).history.designs, whole.history.designs)


@pytest.mark.parametrize("seed", range(8))
def test_any_start_is_made_to_size(seed):
    rng = np.random.default_rng(seed)
    shape, size = [((24, 20), 3), ((30, 26), 5), ((9, 10, 8), 3)][seed % 3]
    wish = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0.5, 2)).ravel()
    volume = LinearConstraint(np.ones(wish.size), 0, 0.5 * wish.size)
    start = np.clip(0.5 + wish / wish.std(), 0, 1)
    first = Optimizer(
        start, bounds=(0, 1), constraints=volume, shape=shape, min_feature_size=size
    ).ask()[0]
    grid = first.reshape(shape)
    assert has_size(grid, size) and 0.15 < grid.mean() <= 0.5
    assert ndimage.label(grid)[1] == ndimage.label(grid, np.ones([3] * grid.ndim))[1]  # no hinges


def test_slopes_are_drawn_back_through_a_draft_exactly():
    rng = np.random.default_rng(0)
    options = {"bounds": (0, 1), "coordinates": rng.random((400, 2)), "min_feature_size": 0.2}
    sizing = Optimizer(np.zeros(400), **options).space.sizing
    point, move, slope = rng.random((3, 400))
    drafts = [Drawing(sizing, point + step * move, 4).cut(0.7) for step in (1e-4, -1e-4)]
    drawn_back = Drawing(sizing, point, 4).by_latent(slope[None], 0.7)[0]
    assert slope @ np.subtract(*drafts) / 2e-4 == pytest.approx(drawn_back @ move, rel=1e-4)


def test_on_values_every_design_has_the_size():
    wanted = np.random.default_rng(0).random(144)
    result = minimize(
        lambda x: np.abs(x - wanted).sum(), np.zeros(144), values=(0, 1), shape=(12, 12),
        **parameters(min_feature_size=3, max_evaluations=30),
    )  # fmt: skip
    assert result.x.any() and all(has_size(x.reshape(12, 12), 3) for x in result.history.designs)


def test_on_a_mesh_the_size_is_in_its_units():
    model = Conduction(18, ("DG", 0))
    solver = SOLOSolver(model.problem(), parameters(min_feature_size=0.2, max_evaluations=50))
    solid, points = solver.solve().vector()[:] > 0.5, model.space.tabulate_dof_coordinates()
    near = cdist(points, points) < 0.09
    for phase in (solid, ~solid):
        assert cdist(points[phase], points[~(near @ ~phase)]).min(axis=1).max() < 0.16
    assert solver.result.fun < 0.7 * model.functional(filled(model.space, 0))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "shape or coordinates"),
        ({"shape": (4, 4), "min_feature_size": 30}, "across"),
        ({"shape": (4, 4), "bounds": None}, "needs bounds"),
    ],
)
def test_a_size_that_cannot_be_kept_is_refused(options, cause):
    with pytest.raises(ProblemError, match=cause):
        minimize(sum, np.zeros(16), **{"bounds": (0, 1), "min_feature_size": 2} | options)


def test_a_basis_that_interpolates_is_refused():
    with pytest.raises(ProblemError, match="interpolates"):
        SOLOSolver(Conduction(6).problem(), {"min_feature_size": 0.3, "basis": GridBasis((3, 3))})
