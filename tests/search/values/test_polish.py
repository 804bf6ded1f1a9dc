"""Quadratic models: narrow valleys, the last digits under constraints, and rippled bowls."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from fenics_solo import Optimizer, minimize
from fenics_solo.search.values.polish.quadratics import Quadratics
from fenics_solo.search.values.polish.step import Walls, best_step


def run(objective, start, budget, bounds=(-5.0, 5.0), seed=0, **options):
    return minimize(
        objective,
        start,
        bounds=bounds,
        max_evaluations=budget,
        seed=seed,
        progress=False,
        **options,
    )


def origins(result):
    return [evaluation.origin for evaluation in result.history]


def valley(size, seed):
    rng = np.random.default_rng(seed)
    turn, bottom = np.linalg.qr(rng.standard_normal((size, size)))[0], rng.uniform(-3, 3, size)
    return lambda x: float(np.logspace(0, 6, size) @ (turn @ (x - bottom)) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_slanting_valley_is_solved(seed):
    assert run(valley(6, seed), np.zeros(6), 200, seed=seed).fun < 1e-6


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_valley_in_extreme_units(scale):
    objective = valley(4, 0)
    assert run(lambda x: scale * objective(x), np.zeros(4), 160).fun < 1e-6 * scale


@pytest.mark.parametrize("lower", [-np.inf, 1.0])
def test_the_last_digits_on_a_sphere(lower):
    slope, sphere = np.arange(1.0, 6), NonlinearConstraint(lambda x: x @ x, lower, 1)
    result = run(
        lambda x: slope @ x, np.zeros(5), 160, constraints=sphere, constraint_tolerance=1e-10
    )
    assert result.fun == pytest.approx(-np.linalg.norm(slope), abs=1e-8)


def test_steps_keep_to_linear_rows_and_bounds():
    rows = LinearConstraint([[1, 1, 1, 1, 1], [1, -1, 0, 0, 0]], [1, -np.inf], [1, 0])
    target = np.array([0.6, 0.2, 0.3, 0.1, -0.5])
    result = run(
        lambda x: ((x - target) ** 2).sum(), np.full(5, 0.2), 100, (0.0, 1.0), constraints=rows
    )
    assert "polish" in origins(result)
    assert all(evaluation.feasible for evaluation in result.history)
    assert result.x == pytest.approx([0.35, 0.35, 0.25, 0.05, 0], abs=1e-6)


def test_a_cliff_and_failures_do_not_stop_it():
    def objective(x):
        if x[1] > 1.2:
            raise RuntimeError("diverged")
        return 1e300 if x[0] > 1.2 else float(((x - 1) ** 2).sum())

    result = run(objective, np.zeros(3), 200)
    assert "polish" in origins(result)
    assert result.fun < 1e-8


def test_outcomes_may_be_told_one_at_a_time():
    objective = valley(4, 1)
    optimizer = Optimizer(np.zeros(4), bounds=(-5.0, 5.0), max_evaluations=200, seed=0)
    while not optimizer.done:
        for design in optimizer.ask()[::-1]:
            optimizer.tell([design], [objective(design)])
    assert optimizer.result.fun < 1e-6


def test_a_curved_valley_is_followed():
    assert run(rosen, np.zeros(4), 320).fun < 1e-6


def test_the_trend_finds_the_bowl_beneath_ripples():
    bottom = np.linspace(-3, 3, 10)

    def rastrigin(x):
        return float(((x - bottom) ** 2 + 3 * (1 - np.cos(2 * np.pi * (x - bottom)))).sum())

    results = [run(rastrigin, np.full(10, 4.0), 240, seed=seed) for seed in range(5)]
    clouds = [[e.x for e in result.history if e.origin == "trend"] for result in results]
    errors = [np.abs(np.mean(cloud[-16:], axis=0) - bottom).mean() for cloud in clouds if cloud]
    assert len(errors) >= 3 and np.median(errors) < 0.8  # the box's centre is 1.67 away


def test_ripples_that_a_steep_funnel_hides_are_passed():
    bottom = np.linspace(-2, 2, 10)

    def ackley(x):
        z = 3 * (x - bottom)
        funnel = 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
        return float(20 + np.e - funnel - np.exp(np.cos(2 * np.pi * z).mean()))

    ends = [run(ackley, np.zeros(10), 300, seed=seed).fun for seed in range(5)]
    assert sorted(ends)[1] < 0.5  # the lowest false optimum is 1.16


@pytest.mark.parametrize("seed", range(4))
def test_a_corner_missed_by_round_off_is_stepped_into(seed):
    rng = np.random.default_rng(seed)
    tilts, corner = np.eye(4) + 0.2 * rng.random((4, 4)), rng.uniform(-2, 2, 4)
    steep = NonlinearConstraint(lambda x: 1e9 * tilts @ (x - corner), 0, np.inf)
    result = run(
        lambda x: float((tilts @ (x - corner)).sum()), corner + 2, 60, seed=seed, constraints=steep
    )
    assert result.feasible and result.fun < 1e-6


def test_a_bowl_is_scanned_once_and_has_no_trend():
    found = origins(run(valley(3, 0), np.zeros(3), 240))
    assert (found.count("scan"), found.count("trend")) == (8, 0)


@pytest.mark.parametrize("seed", range(5))
def test_no_point_of_the_ball_beats_the_step(seed):
    rng = np.random.default_rng(seed)
    root, curvatures = rng.standard_normal((3, 3)), np.zeros((3, 3, 3))
    curvatures[0] = root @ root.T
    models = Quadratics(np.array([0, 0.1, 0.3]), rng.standard_normal((3, 3)), curvatures)
    step, _ = best_step(models, np.zeros(3, dtype=bool), Walls(np.eye(1, 3), np.array([0.2])))
    others = [s for s in rng.uniform(-1, 1, (2000, 3)) if s @ s <= 1 and s[0] >= -0.2]
    assert min(*models(step)[1:], step[0] + 0.2, 1 - step @ step) > -1e-8
    assert models(step)[0] <= min(models(s)[0] for s in others if models(s)[1:].min() >= 0)


def test_a_violation_too_large_to_mend_is_lessened():
    models = Quadratics(np.array([0.0, -5]), np.array([[1.0, 0], [1, 0]]), np.zeros((2, 2, 2)))
    step, _ = best_step(models, np.zeros(2, dtype=bool), Walls(np.empty((0, 2)), np.empty(0)))
    assert step == pytest.approx([1, 0], abs=1e-4)


ODD_OBJECTIVES = {
    "constant": lambda x: 0.0,
    "plateaus": lambda x: float(np.floor(x).sum()),
    "kink": lambda x: float(np.abs(x - 1).max()),
    "concave": lambda x: -float(x @ x),
    "vast": lambda x: float(np.exp(25 * x[0] ** 2)),
}
ODD_LIMITS = {
    "none": (),
    "constant": NonlinearConstraint(lambda x: [0.0, np.sin(x[0])], -np.inf, [0, 2]),
    "never met": NonlinearConstraint(lambda x: np.cos(x[0]), 2, 2),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("limits", ODD_LIMITS)
@pytest.mark.parametrize("name", ODD_OBJECTIVES)
def test_degenerate_models_do_not_end_a_run(name, limits):
    for size in (1, 3):
        result = run(ODD_OBJECTIVES[name], np.zeros(size), 90, constraints=ODD_LIMITS[limits])
        assert result.nfev == 90 and "slope" in origins(result)
