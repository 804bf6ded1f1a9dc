"""A problem ends alike however it is written, and whatever befalls one of its solves."""

import functools
import os
import signal

import numpy as np
import pytest

from fenics_solo import JournalError, Optimizer, ProblemError, Twin
from fenics_solo.twin.solve.predictor import Predictor
from rewritten import Problem
from sheets import Sheet, conduction
from support import python

WAYS = ["shift", "rotate", "raise_zero", "rescale", "rename", "split", "round"]


@functools.cache
def plain(kind):
    return Problem(kind).best()


@pytest.mark.parametrize("seed", range(6))
def test_any_three_ways_of_writing_a_problem_give_its_result(seed):
    rng, problem = (
        np.random.default_rng(seed),
        Problem(kind := ["elastic", "peak", "flow"][seed % 3]),
    )
    # Few digits of a raised zero are another problem, and a field is split or renamed last.
    ways = [*(WAYS[k] for k in sorted(rng.choice(4, 2, replace=False))), WAYS[4 + seed // 2]]
    for way in ways if ways[-1] != "round" else [w for w in ways if w != "raise_zero"]:
        getattr(problem, way)(rng)
    assert problem.best(seed) == pytest.approx(plain(kind), rel=0.04), ways


@pytest.mark.parametrize(
    ("kind", "way", "details"),
    [
        ("elastic", "renumber", ()),
        ("elastic", "split", ()),
        ("peak", "raise_zero", ()),
        ("peak", "add_others", ()),
        ("flow", "spoil", ("fails", 1)),
        ("peak", "spoil", ("NaN", 2)),
        ("peak", "spoil", ("noise", 2)),
        ("flow", "spoil", ("unconverged", 6)),
    ],
)
def test_each_habit_and_mishap_leaves_the_result(kind, way, details):
    getattr(problem := Problem(kind), way)(np.random.default_rng(0), *details)
    assert problem.best() == pytest.approx(plain(kind), rel=0.04)
    assert "The twin le" in problem.explanation


def test_a_twin_on_its_own_leaves_out_a_spoiled_solve():
    sheet, noise = Sheet(conduction), np.random.default_rng(0).normal(size=121)
    twin, designs = Twin(sheet.mesh), sheet.designs(5)
    for x in designs[:3]:
        twin.learn(x, sheet(x))
    with pytest.warns(UserWarning, match="left out"):
        twin.learn(designs[3], {"u": sheet(designs[3])["u"] + noise})
    assert twin.predict(designs[4])["u"] == pytest.approx(sheet(designs[4])["u"])


def test_split_fields_resume_exactly(tmp_path):
    (problem := Problem("elastic")).split(np.random.default_rng(0))
    whole = problem.run(max_evaluations=6)
    for budget in 4, 6:
        resumed = problem.run(max_evaluations=budget, run_dir=tmp_path)
    assert np.array_equal(resumed.history.designs, whole.history.designs)


def test_another_numbering_is_refused_on_resuming_and_as_earlier_evaluations(tmp_path):
    problem = Problem("flow")
    earlier = problem.run(max_evaluations=2, run_dir=tmp_path).history
    problem.cells = problem.cells[::-1]
    with pytest.raises(JournalError, match="numbering"):
        problem.run(run_dir=tmp_path, verify_resume=False)
    with pytest.raises(ProblemError, match="numbering"):
        Optimizer(earlier[0].x, mesh=(problem.points, problem.cells), initial_evaluations=earlier)


def test_a_mesh_serves_a_function_that_gives_no_fields_too(tmp_path):
    problem = Problem("flow")
    problem.then(lambda value, _: value)
    whole = problem.run(max_evaluations=13)
    assert "values alone" in whole.explanation and whole.fun < whole.history[0].value
    for budget in 5, 13:
        resumed = problem.run(max_evaluations=budget, run_dir=tmp_path)
    assert np.array_equal(resumed.history.designs, whole.history.designs)


def test_a_converged_twin_solves_no_design_again():
    history = Problem("flow").run(max_evaluations=20).history
    gains = np.abs(np.diff(history.values)) / np.ptp(history.values)
    assert gains.min() > 1e-7


@pytest.mark.parametrize("by", ["signal", "clock"])
def test_a_stop_takes_effect_within_one_inner_step(by, monkeypatch):
    predict, after = Predictor.__call__, []

    def counting(*arguments, **keywords):
        after.append(None)
        if len(after) == 25 and by == "signal":
            os.kill(os.getpid(), signal.SIGINT)
        return predict(*arguments, **keywords)

    monkeypatch.setattr(Predictor, "__call__", counting)
    monkeypatch.setattr("fenics_solo.search.ledger.Ledger.seconds", property(lambda _: len(after)))
    result = Problem("flow").run(max_evaluations=20, max_time=25 if by == "clock" else None)
    assert len(after) <= 27 and result.interrupted == (by == "signal") and result.feasible


def test_a_large_twin_starts_no_mpi():
    code = """
import sys, numpy as np
from fenics_solo import Twin
from sheets import Sheet, conduction
twin = Twin((sheet := Sheet(conduction, n=135, quadrilaterals=True)).mesh)
for x in sheet.designs(3):
    twin.learn(x, sheet(x))
assert np.allclose(twin.predict(x / 2)["u"], sheet(x / 2)["u"])
assert not {"petsc4py.PETSc", "mpi4py.MPI"} & set(sys.modules)
"""
    python("-c", code)
