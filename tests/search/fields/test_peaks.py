"""The local estimator notices that a cost is the peak of a field."""

import numpy as np
import pytest
from scipy.optimize import Bounds

from fenics_solo.options import SEARCH, parse_options
from fenics_solo.search.fields.estimator import Solved
from fenics_solo.search.fields.local.estimator import LocalEstimator
from fenics_solo.search.fields.progress import Progress
from fenics_solo.search.fields.regions import Regions
from fenics_solo.search.task import read_task

SIZE = 100


@pytest.fixture
def local():
    task = read_task(np.full(SIZE, 0.5), Bounds(0, 1), (), parse_options({}, SEARCH, "minimize"))
    found = LocalEstimator(Regions(task.space, task.parts), Progress())
    found.recentre(solved(np.full(SIZE, 0.5), np.max))
    return found


def solved(areas, cost):
    stresses = 1 / areas
    return Solved(areas, areas, stresses[:, None], cost(stresses), np.empty(0), np.empty(0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cost", [np.max, np.mean])
def test_a_peak_is_told_from_a_mean(local, cost, seed):
    for areas in np.random.default_rng(seed).uniform(0.2, 1, (12, SIZE)):
        local.compare(there := solved(areas, cost))
        local.recentre(there)
    assert (local.peak is not None) == (cost is np.max)
