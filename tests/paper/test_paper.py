"""The published algorithm's parts, with small networks and swarms."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint

from fenics_solo import Optimizer
from fenics_solo.paper import BINARY_BATS, Architecture, Bats, DirectBats, PaperSettings
from fenics_solo.paper.disturbances import Disturber, enforce_volume
from fenics_solo.paper.networks import folded, train
from support import Recorded, search

SMALL = {"network": Architecture((32, 16), 0.0), "epochs": 150}


def space(size, **options):
    return Optimizer(np.zeros(size), bounds=(0, 1), **options).space


@pytest.mark.parametrize("residual", [False, True])
def test_folding_changes_no_prediction(residual):
    network, inputs = Architecture((16, 8), residual=residual).build(5), torch.rand(30, 5)
    train(network, inputs, inputs.sum(1), epochs=20, rate=0.01)
    assert torch.allclose(folded(network)(inputs), network(inputs), atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_volume_enforcement_is_exact(seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(20))
    point = enforce_volume(rng.random(20) ** 4, weights, 0.7)
    assert weights @ point == pytest.approx(0.7) and point.min() >= 0 and point.max() == 1


def test_disturbances_have_the_papers_odds():
    rng = np.random.default_rng(0)
    base = rng.random(100)
    points = Disturber(space(100, shape=(10, 10)), rng).around(base, 4000)
    permuted = np.isclose(np.sort(points), np.sort(base)).all(axis=1)
    changed = (points != base).sum(axis=1)[~permuted]
    shares = [np.sum(changed == count) / 4000 for count in (1, 4, 9, 16, 100)]
    assert [*shares, permuted.mean()] == pytest.approx([0.1, 0.1, 0.2, 0.2, 0.2, 0.2], abs=0.025)


def test_bats_find_an_optimum():
    torch.manual_seed(0)
    assert Bats(200).search(lambda x: ((x - 0.3) ** 2).sum(1), space(5))[0] == pytest.approx(
        0.3, abs=0.01
    )
    goal = torch.arange(20) % 2
    found = BINARY_BATS.search(lambda x: (x - goal).abs().sum(1), space(20, values=(0, 1)))
    assert found[0].tolist() == goal.tolist()


def test_binary_bats_find_a_sparse_optimum_among_many_variables():
    torch.manual_seed(0)
    goal, cells = torch.arange(640) % 160 == 0, space(640, values=(0, 1))
    found = BINARY_BATS.search(lambda x: (x != goal).sum(1).float(), cells, np.zeros(640))
    assert found[0].tolist() == goal.tolist()


def test_the_regular_loop_holds_the_volume_and_learns():
    fun, volume = (
        Recorded(lambda x: ((x - [0, 0.4, 0.6, 1]) ** 2).sum() - 3),
        LinearConstraint(np.ones(4), -np.inf, 2),
    )
    settings = PaperSettings(annealing_iterations=30, **SMALL)
    result = search(fun, constraints=volume, strategy=settings, max_evaluations=201)
    assert np.sum(fun.designs, axis=1) == pytest.approx(2)
    assert [e.origin for e in result.history].count("network") == 2 and result.fun < -2.97


def test_the_greedy_loop_starts_from_single_flips():
    gains = np.array([1, -2, 3, -1, 2, -3, 1, 2.0])
    fun, settings = Recorded(lambda x: 20 + gains @ x), PaperSettings(greedy=True, **SMALL)
    result = search(fun, x0=np.zeros(8), values=(0, 1), strategy=settings, max_evaluations=39)
    assert np.array_equal(fun.designs[1:9], np.eye(8)) and result.fun == 14


def test_convolution_and_a_later_network_run():
    later = (3, Architecture((8, 8), 0.0))
    settings = PaperSettings(
        initial=20, increment=10, bats=Bats(50, 20), convolution=True, later_network=later, **SMALL
    )
    result = search(size=9, shape=(3, 3), strategy=settings, max_evaluations=50)
    origins = [e.origin for e in result.history[20:]]
    assert origins == (["network"] + ["disturbance"] * 9) * 3
    assert result.history.values[20:].mean() < result.history.values[:20].mean()


@pytest.mark.parametrize("strategy", [PaperSettings(initial=30, **SMALL), DirectBats()])
def test_discrete_variables_improve_on_the_first_batch(strategy):
    result = search(size=6, values=np.linspace(0, 1, 11), strategy=strategy, max_evaluations=100)
    assert result.fun < result.history.values[:25].min()
