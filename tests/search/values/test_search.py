"""What `minimize` and `Optimizer` promise."""

import itertools
import random

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from fenics_solo import EvaluationError, Optimizer, OptionError, ProblemError
from fenics_solo.paper import PaperSettings
from support import Recorded, bowl, search


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e12, 0), (1, -50), (1, 1e6)])
def test_sign_and_scale_do_not_matter(scale, offset):
    assert bowl(search(lambda x: scale * bowl(x) + offset, max_evaluations=60).x) < 1e-4


def test_maximize_reports_the_users_sign():
    result = search(lambda x: 2 - bowl(x), maximize=True, target=1.999, max_evaluations=200)
    assert 1.999 <= result.fun <= 2 and result.message == "Reached the target."


@pytest.mark.parametrize("budget", [1, 2, 7, 30])
def test_the_result_is_the_best_of_exactly_the_budget(budget):
    fun = Recorded()
    result = search(fun, max_evaluations=budget)
    assert result.nfev == len(fun.designs) == len(result.history) == budget
    assert result.fun == min(map(bowl, fun.designs)) == bowl(result.x)
    assert fun.designs[0].tolist() == [0.8] * 4


def test_loops_record_prediction_and_times():
    last = [loop for loop in search().history.loops if np.isfinite(loop.prediction)][-1]
    assert last.prediction == pytest.approx(last.value, abs=1e-2)
    assert min(last.fem_time, last.training_time, last.search_time) > 0


@pytest.mark.parametrize("seed", range(12))
def test_every_design_is_admissible_and_new(seed):
    """Random mixed spaces, with random linear rows that a hidden design satisfies."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 12))
    kinds = [[None], [(0, 1)], [None, (0, 1), (-1.0, 0.5, 0.7, 2.0)]][seed % 3]
    values = [kinds[i] for i in rng.integers(len(kinds), size=size)]
    hidden = np.array([rng.uniform(-1, 2) if v is None else rng.choice(v) for v in values])
    matrix = rng.integers(-2, 4, (int(rng.integers(1, 4)), size))
    upper = matrix @ hidden + rng.integers(0, 2, len(matrix))
    lower = np.where(rng.random(len(matrix)) < 0.5, matrix @ hidden, -np.inf)
    fun = Recorded()
    search(
        fun, size, bounds=(-1, 2), values=values, constraints=LinearConstraint(matrix, lower, upper)
    )
    designs = np.array(fun.designs)
    assert len(np.unique(designs.round(10), axis=0)) == len(designs)
    assert designs.min() >= -1 and designs.max() <= 2
    assert np.all(designs @ matrix.T <= upper + 1e-7) and np.all(designs @ matrix.T >= lower - 1e-7)
    assert all(
        v is None or set(column) <= set(v) for column, v in zip(designs.T, values, strict=True)
    )


def test_a_move_that_is_projected_back_is_not_solved_again():
    fun = Recorded()
    search(fun, x0=np.full(7, 0.4), constraints=LinearConstraint(np.ones(7) / 7, 0, 0.4))
    assert len(np.unique(np.round(fun.designs, 10), axis=0)) == 40


def test_a_small_space_is_exhausted():
    fun = Recorded()
    result = search(fun, 5, values=(0, 1), constraints=LinearConstraint(np.ones(5), 2, 2))
    expected = {bits for bits in itertools.product((0, 1), repeat=5) if sum(bits) == 2}
    assert {tuple(x) for x in fun.designs} == expected
    assert result.nfev == 10 and result.success


def test_frozen_variables_stay_put():
    result = search(size=3, bounds=[(0, 1), (0.6, 0.6), (0, 1)])
    assert set(result.history.designs[:, 1]) == {0.6} and result.fun == pytest.approx(
        0.09, abs=1e-3
    )
    assert search(size=2, bounds=Bounds(0.5, 0.5)).nfev == 1


@pytest.mark.parametrize(("fun", "message"), [(bowl, "Converged."), (lambda x: 1.0, "No design")])
def test_with_no_budget_it_converges(fun, message):
    result = search(fun, 2, max_evaluations=None)
    assert result.message.startswith(message) and result.fun == pytest.approx(
        fun(np.full(2, 0.3)), abs=1e-7
    )


def test_max_time_and_the_callback_stop_a_run():
    assert search(max_time=1e-9).message == "Used all of max_time."

    def callback(result):
        if result.nit == 3:
            raise StopIteration

    assert search(callback=callback, batch_size=5).nfev == 15


@pytest.mark.parametrize(
    "strategy",
    ["auto", PaperSettings(initial=20, increment=10, epochs=5, annealing_iterations=2)],
    ids=["auto", "paper"],
)
def test_a_seed_fixes_the_run_and_global_state_is_left_alone(strategy):
    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return random.getstate(), legacy, torch.get_rng_state().tolist(), torch.get_num_threads()

    before = state()
    runs = [search(seed=s, strategy=strategy).history for s in (1, 1, 2)]
    first, again, other = (history.designs for history in runs)
    assert state() == before and all(any(x.training_time for x in run.loops) for run in runs)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_a_nonlinear_inequality_is_learned():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = search(np.sum, bounds=(-2, 2), constraints=disc, max_evaluations=80)
    assert result.success and result.x @ result.x <= 1 + 1e-6 and result.fun < -1.99


def test_a_nonlinear_equality_is_learned():
    circle = {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (1,)}
    result = search(np.sum, 3, bounds=(-2, 2), constraints=[circle], max_evaluations=120)
    assert abs(result.x @ result.x - 1) <= 1e-6 and result.fun < -1.72


def test_an_infeasible_result_says_so():
    result = search(constraints=NonlinearConstraint(lambda x: x @ x, -np.inf, -1))
    assert not result.success and not result.feasible and "No feasible design" in result.message
    assert result.violation == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: np.nan, "NaN"),
        (lambda: -np.inf, "-inf"),
        (lambda: np.ones(2), "not a real scalar"),
        (lambda: None, "None"),
        (lambda: "1.0", "not a real scalar"),
    ],
)
def test_failures_are_recorded_and_avoided(fault, cause):
    result = search(lambda x: fault() if x[0] < 0.4 else bowl(x), max_evaluations=100)
    failed = [e for e in result.history if e.failed]
    assert failed and all(cause in e.error for e in failed)
    # The bowl's bottom is at 0.3, where it fails. The search keeps to the edge at 0.4 instead.
    assert np.median([e.x[0] for e in failed]) > 0.35 and result.fun < 0.012


def test_a_failing_start_is_left_behind():
    assert search(lambda x: np.nan if x.sum() > 2 else bowl(x), max_evaluations=90).fun < 1e-2


@pytest.mark.parametrize("budget", [5, 500])
def test_if_all_fail_the_real_cause_shows(budget):
    with pytest.raises(EvaluationError, match="KeyError: 'mesh'") as caught:
        search(lambda x: {}["mesh"], max_evaluations=budget)
    assert isinstance(caught.value.__cause__, KeyError) and caught.value.result.nfev <= 20


def test_a_run_that_goes_bad_stops_with_its_best():
    fun = Recorded(lambda x: bowl(x) if len(fun.designs) < 20 else np.nan)
    with pytest.raises(EvaluationError, match="of the last 100") as caught:
        search(fun, max_evaluations=1000)
    assert caught.value.result.fun == min(map(bowl, fun.designs[:19]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_evaluation": 5}, OptionError, "Did you mean 'max_evaluations'"),
        ({"maximum_iteration": 5}, OptionError, "Did you mean"),
        ({"max_evaluations": 0}, OptionError, "at least 1"),
        ({"workers": 1.5}, OptionError, "whole number"),
        ({"strategy": "best"}, OptionError, "paper-greedy"),
        ({"basis": (2, 2)}, OptionError, "does not take"),
        ({"bounds": (1, 0)}, ProblemError, "crossed"),
        ({"bounds": [(0, 1)] * 3}, ProblemError, "4 such pairs"),
        ({"values": (5, 6)}, ProblemError, "within its bounds"),
        ({"values": ()}, ProblemError, "at least one"),
        ({"shape": (3, 3)}, ProblemError, "does not hold"),
        ({"x0": [0, np.nan]}, ProblemError, "finite"),
        ({"size": 6000}, ProblemError, "limit is 5000"),
        ({"constraints": LinearConstraint(np.ones(4), 5, 6)}, ProblemError, "contradict"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, ProblemError, "4 columns"),
        (
            {"constraints": LinearConstraint(np.ones((2, 4)), [3, 0], [4, 1])},
            ProblemError,
            "contradict",
        ),
        (
            {"constraints": LinearConstraint(np.ones(4), 1.5, 1.5), "values": (0, 1)},
            ProblemError,
            "contradict",
        ),
        ({"constraints": [len]}, ProblemError, "LinearConstraint"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(options, error, message):
    fun = Recorded()
    with pytest.raises(error, match=message):
        search(fun, **options)
    assert not fun.designs


def test_ask_and_tell_is_the_same_search():
    optimizer = Optimizer(np.full(4, 0.8), bounds=(0, 1), max_evaluations=30, seed=0)
    while not optimizer.done:
        designs = optimizer.ask()
        optimizer.tell(designs, [bowl(x) for x in designs])
    assert np.array_equal(
        optimizer.result.history.designs, search(max_evaluations=30).history.designs
    )
    assert optimizer.ask().shape == (0, 4)


def test_ask_and_tell_obeys_its_callback():
    def enough(result):
        if result.nfev >= 8:
            raise StopIteration

    optimizer = Optimizer([0.8, 0.8], bounds=(0, 1), callback=enough, progress=False)
    while not optimizer.done:
        optimizer.tell(designs := optimizer.ask(), [bowl(x) for x in designs])
    assert (optimizer.result.nfev, optimizer.result.message) == (8, "Stopped by the callback.")


@pytest.mark.parametrize("batch_size", [1, 2, 9])
def test_any_batch_size_converges(batch_size):
    assert search(batch_size=batch_size, max_evaluations=90).fun < 1e-4


def test_results_may_come_late_singly_and_unasked():
    limit = NonlinearConstraint(lambda x: pytest.fail("its value was given"), 1, np.inf)
    optimizer = Optimizer([0.8, 0.8], bounds=(0, 1), constraints=limit, max_evaluations=61, seed=0)
    optimizer.tell(np.array([-5.0, 9.0]), -100.0, 4.0)  # out of bounds, so never the result
    while not optimizer.done:
        for x in [*optimizer.ask(), *optimizer.ask()][::-1]:
            optimizer.tell(x, bowl(x), x.sum())
    assert optimizer.result.nfev == 61 and optimizer.result.fun == pytest.approx(0.08, abs=5e-3)


def test_earlier_evaluations_are_learned_from_and_not_repeated():
    earlier, fun = search(size=6, max_evaluations=20), Recorded()
    result = search(fun, 6, initial_evaluations=earlier.history, max_evaluations=12)
    assert result.fun < earlier.fun and result.nfev == 12
    assert not {x.tobytes() for x in fun.designs} & {e.x.tobytes() for e in earlier.history}


def test_known_designs_come_first():
    assert search(initial_designs=[np.full(4, 0.3)], max_evaluations=2).fun == 0


def test_the_progress_bar_shows_count_and_best(capsys):
    result = search(progress=True)
    assert "40/40" in (shown := capsys.readouterr().err) and f"best {result.fun:.6g}" in shown
