"""The rules by which stored runs become published figures."""

import math

import pytest

from runners.records import curve, evaluations_to, missing_seeds, quartiles


def runs(seconds, first=100):
    return [
        {"seed": first + i, "own_seconds": each / 2, "solve_seconds": each / 2}
        for i, each in enumerate(seconds)
    ]


@pytest.mark.parametrize(
    ("seconds", "missing"),
    [
        ([], range(100, 105)),
        ([1, 1], range(102, 105)),
        ([1, 900, 1, 900, 59], range(105, 115)),
        ([1, 900, 1, 900, 61], []),
        ([1] * 5 + [900] * 9, [114]),
    ],
)
def test_quick_runs_get_fifteen_seeds_and_slow_ones_five(seconds, missing):
    assert missing_seeds(runs(seconds), 100) == list(missing)


def test_tuning_seeds_do_not_count():
    assert missing_seeds(runs([1] * 15, first=0), 100, random=False) == [100]


def test_a_miss_is_worse_than_any_count():
    run = {"trace": [(3, 2.0), (7, 1.0)]}
    assert [evaluations_to(run, target) for target in (2, 1.5, 0.5)] == [3, 7, math.inf]
    assert curve(run, [2, 3, 6, 9]).tolist() == [math.inf, 2, 2, 1]
    assert quartiles([4, math.inf, 1, 2, math.inf]).tolist() == [2, math.inf]
