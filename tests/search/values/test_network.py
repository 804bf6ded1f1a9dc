"""The default strategy's model, and what it achieves in a given number of evaluations."""

import numpy as np
import pytest

from fenics_solo import Optimizer
from fenics_solo.search.values.surrogate import Surrogate
from fenics_solo.space.geometry import Geometry
from models import analytic
from models.problems import PROBLEMS
from support import search


def fitted(without):
    """A surrogate of two outputs that depend on two of twelve variables."""
    points = np.random.default_rng(0).random((160, 12))
    targets = np.column_stack([np.sin(4 * points[:, 3]) * points[:, 8], points[:, 3] ** 3])
    surrogate = Surrogate(
        Geometry(Optimizer(np.ones(12), bounds=(1, 9)).space), 3e-4, frozenset(without)
    )
    surrogate.train(points[:60], targets[:60], points[0], steps=40)
    surrogate.factorise(points[:60], points[0])
    surrogate.solve(targets[:60])
    return surrogate, np.abs(surrogate.mean(points[60:]) - targets[60:]).mean()


def test_learned_features_predict_better():
    assert fitted([])[1] < fitted(["learning"])[1] / 4


def test_the_gradient_is_exact():
    surrogate, point = fitted([])[0], np.linspace(0.1, 0.9, 12)
    values, gradients = surrogate.linearise(point)
    assert values == pytest.approx(surrogate.mean(point[None])[0])
    steps = 1e-3 * np.eye(12)
    differences = (surrogate.mean(point + steps) - surrogate.mean(point - steps)).T / 2e-3
    assert gradients(np.eye(2)) == pytest.approx(differences, abs=1e-4)


def counts(name, target, budget, seeds, spoil=lambda f: f, **options):
    problem = PROBLEMS[name](0)
    runs = [
        search(
            spoil(problem.objective), x0=problem.start, bounds=problem.bounds,
            values=problem.values, constraints=problem.constraints, target=target,
            max_evaluations=budget, seed=seed, **problem.layout, **options,
        )
        for seed in range(seeds)
    ]  # fmt: skip
    return [run.history.evaluations_to(target) or np.inf for run in runs]


@pytest.mark.parametrize(
    ("name", "target", "budget", "seeds"),
    [
        ("compliance-25", 0.2998, 100, 5),
        ("compliance-121", 0.2285, 380, 3),
        ("truss-72", 0.068, 300, 3),
        ("ten-bar", 5600, 150, 3),
        ("layout", 0.025, 300, 3),
    ],
)
def test_evaluation_counts_have_not_regressed(name, target, budget, seeds):
    assert np.median(counts(name, target, budget, seeds)) <= budget


def test_large_batches_pay():
    assert np.median(counts("compliance-25", 0.2998, 200, 3, batch_size=16)) <= 200


def test_random_failures_only_slow_the_search():
    rng = np.random.default_rng(0)

    def flaky(objective):
        return lambda x: np.nan if rng.random() < 0.3 else objective(x)

    assert np.median(counts("compliance-25", 0.2998, 300, 3, flaky)) <= 300


def test_the_ten_bar_model_has_the_known_optimum():
    areas = np.array([33.5, 1.62, 22.9, 14.2, 1.62, 1.62, 7.97, 22.9, 22.0, 1.62])
    assert analytic.ten_bar_weight(areas) == pytest.approx(5490.74, abs=0.01)
    assert 0.99 < analytic.ten_bar_limits(areas).max() <= 1
