"""Stored and earlier evaluations are used for what was really solved, or refused."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest

from fenics_solo import (
    BlackBoxFunctional,
    EvaluationError,
    JournalError,
    ProblemError,
    SOLOSolver,
    load_run,
)
from support import DATA, Recorded, bowl, python, search
from tapes import Conduction, filled, parameters, square


def solved(model, problem=None, **options):
    """The result, once its value has been checked against its control."""
    solver = SOLOSolver(problem or model.problem(), parameters(**options))
    control = solver.solve()
    assert model.functional(control) == pytest.approx(solver.result.fun, rel=1e-9)
    return solver.result


def detailed(wave=1.0):
    model = Conduction(8)
    model.functional(filled(model.space, 0.3 + 0.1 * np.sin(wave * np.arange(81.0))))
    return model


def nonlinear():
    model = Conduction(2)
    limit = adjoint.UFLInequalityConstraint((0.2 - model.rho**2) * dolfin.dx, model.control)
    return model, model.problem([model.volume, limit])


@pytest.mark.parametrize(
    ("name", "build", "options"),
    [
        ("run-v1-automatic-basis", lambda: (Conduction(48),), {}),
        ("run-v1-basis", lambda: (detailed(),), {"basis": (3, 3)}),
        ("run-v1-nonlinear", nonlinear, {}),
    ],
)
def test_version_1_runs_open_and_resume_in_their_variables(name, build, options, tmp_path):
    run = shutil.copytree(DATA / name, tmp_path / "run")
    stored = load_run(run)
    assert stored.nfev == 12 and stored.success
    for budget in (20, 28):  # the second time it is of version 2
        result = solved(*build(), run_dir=run, max_evaluations=budget, **options)
        assert np.array_equal(result.history.designs[:12], stored.history.designs)
        assert result.nfev == load_run(run).nfev == budget and result.fun <= stored.fun


def test_a_version_1_run_of_another_problem_is_refused_and_left(tmp_path):
    run = shutil.copytree(DATA / "run-v1-basis", tmp_path / "run")
    with pytest.raises(JournalError, match="different problem"):
        solved(detailed(), run_dir=run, basis=(9, 1))
    assert (run / "journal.sqlite").read_bytes() == (
        DATA / "run-v1-basis" / "journal.sqlite"
    ).read_bytes()


def test_a_version_2_run_opens_whole_and_continues(tmp_path):
    run = shutil.copytree(DATA / "run-v2", tmp_path / "run")
    stored = load_run(run)
    result = solved(Conduction(4), run_dir=run, max_evaluations=16)
    assert stored.nfev == 10 and np.array_equal(result.history.designs[:10], stored.history.designs)
    assert result.history[10].origin == "fields" and result.fun < stored.fun


@pytest.mark.parametrize("through", ["run_dir", "history", "stored history"])
def test_a_detailed_start_keeps_its_own_value_after_the_start_has_changed(through, tmp_path):
    space = dolfin.FunctionSpace(square(6), "P", 1)
    first, second = np.random.default_rng(0).random((2, space.dim()))

    def solve(start, **options):
        misfit = BlackBoxFunctional(
            lambda f: np.abs(f.vector()[:] - first).mean(), adjoint.Control(filled(space, start))
        )
        solver = SOLOSolver(misfit, parameters(basis=(2, 2), **options), bounds=(0, 1))
        solver.solve()
        return solver.result

    old = solve(first, run_dir=tmp_path, max_evaluations=8)
    ways = {"history": old.history, "stored history": load_run(tmp_path).history}
    way = {"initial_evaluations": ways[through]} if through in ways else {"run_dir": tmp_path}
    result = solve(second, max_evaluations=16, **way)
    assert result.fun == 0 and np.array_equal(result.x, first)
    assert any(e.value == np.abs(second - first).mean() for e in result.history)


@pytest.mark.parametrize("basis", [None, (2, 2)])
def test_a_history_from_other_bounds_is_used_correctly_or_refused(basis):
    model = Conduction()
    wide, narrow = (adjoint.MinimizationProblem(model.functional, (0.0, top)) for top in (1.0, 0.5))
    history = solved(model, wide, basis=basis, max_evaluations=20).history
    with (
        pytest.raises(ProblemError, match="bounds")
        if basis
        else pytest.warns(UserWarning, match="outside")
    ):
        assert (
            solved(
                model, narrow, basis=basis, initial_evaluations=history, max_evaluations=8
            ).x.max()
            <= 0.5
        )


def test_a_history_in_a_grid_basis_goes_on_in_it():
    old = solved(Conduction(48), state=False, max_evaluations=8)
    assert solved(Conduction(48), initial_evaluations=old.history, max_evaluations=4).fun <= old.fun


def test_one_small_bound_among_large_ones_is_noticed(tmp_path):
    search(size=2, bounds=[(0, 2e11), (0, 1)], run_dir=tmp_path, max_evaluations=4)
    with pytest.raises(JournalError, match="bounds"):
        search(size=2, bounds=[(0, 2e11), (0, 0.9)], run_dir=tmp_path)


@pytest.mark.parametrize(
    "changed", [lambda x: bowl(x) + 1e-3, lambda x: bowl(x) + (bowl(x) < 0.05)], ids=["all", "best"]
)
def test_a_penalty_does_not_hide_a_changed_objective(changed, tmp_path):
    search(lambda x: 1e10 if x[0] > 0.7 else bowl(x), run_dir=tmp_path)
    with pytest.raises(JournalError, match="different objective"):
        search(lambda x: 1e10 if x[0] > 0.7 else changed(x), run_dir=tmp_path)


@pytest.mark.parametrize(
    "where", [lambda x: True, lambda x: x[0] < 0.7], ids=["everywhere", "in a branch"]
)
def test_designs_that_a_typo_failed_are_solved_once_it_is_mended(where, tmp_path):
    try:
        search(lambda x: x.typo if where(x) else bowl(x), run_dir=tmp_path)
    except EvaluationError:
        assert where(np.ones(4))
    failed = [e.x.tobytes() for e in load_run(tmp_path).history if e.failed]
    result = search(fun := Recorded(), run_dir=tmp_path, max_evaluations=48)
    assert failed and set(failed) <= {x.tobytes() for x in fun.designs}
    assert not any(e.failed for e in [*result.history, *load_run(tmp_path).history])
    assert len(fun.designs) == result.extra_solves + 48 - (20 if where(np.ones(4)) else 40)


def test_designs_that_fail_by_themselves_are_not_solved_again(tmp_path):
    fun = Recorded(lambda x: np.nan if x[0] < 0.4 else bowl(x))
    assert any(e.failed for e in search(fun, run_dir=tmp_path).history)
    assert search(fun, run_dir=tmp_path).extra_solves == 1 and len(fun.designs) == 41


def crash_far_from_the_start(x):
    return os._exit(9) if bowl(x) < 0.3 else bowl(x)


def test_a_broken_pool_blames_no_design(tmp_path):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(EvaluationError, match="no more work"),
    ):
        search(crash_far_from_the_start, executor=pool, run_dir=tmp_path)
    assert np.array_equal(search(run_dir=tmp_path).history.values, search().history.values)


def test_a_pool_that_is_shut_down_blames_no_design():
    pool = ThreadPoolExecutor(1)

    def fun(x):
        time.sleep(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return bowl(x)

    with pytest.raises(EvaluationError, match="no more work") as caught:
        search(fun, executor=pool)
    assert [e.failed for e in caught.value.result.history] == [False]


def test_resuming_with_another_batch_keeps_the_grid_reached(tmp_path):
    space = dolfin.FunctionSpace(square(48), "P", 1)
    wanted = 0.5 + 0.4 * np.sin(20 * space.tabulate_dof_coordinates()[:, 0])
    shapes = []
    for budget, batch in ((320, 64), (352, 32)):
        misfit = BlackBoxFunctional(
            lambda f: np.mean((f.vector()[:] - wanted) ** 2), adjoint.Control(filled(space, 0))
        )
        solver = SOLOSolver(
            misfit,
            parameters(max_evaluations=budget, batch_size=batch, run_dir=tmp_path),
            bounds=(0, 1),
        )
        solver.solve()
        shapes.append(solver.result.basis.shape)
    assert shapes == [(9, 9), (9, 9)]


def test_the_replay_does_not_spend_max_time(tmp_path, monkeypatch):
    """By a clock on which every reading takes a second."""
    search(run_dir=tmp_path, max_evaluations=120)
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    assert search(run_dir=tmp_path, max_evaluations=None, max_time=60).nfev > 120


def test_load_run_agrees_with_an_interrupted_run_and_with_an_earlier_best(tmp_path):
    fun = Recorded(
        lambda x: os.kill(os.getpid(), signal.SIGTERM) if len(fun.designs) == 5 else bowl(x)
    )
    earlier = {"initial_evaluations": [(np.full(4, 0.3), 0.0)], "max_evaluations": 4}
    for name, options in {"stopped": {"fun": fun}, "warm": earlier}.items():
        live, stored = search(run_dir=tmp_path / name, **options), load_run(tmp_path / name)
        for key in ("fun", "success", "interrupted", "message", "nfev", "nit", "extra_solves"):
            assert stored[key] == live[key]
        assert live.success == (name == "warm")


def test_an_interrupted_run_says_that_an_earlier_value_is_unchecked():
    def stopping(x):
        os.kill(os.getpid(), signal.SIGTERM)
        return bowl(x)

    result = search(stopping, initial_evaluations=[(np.full(4, 0.5), -1.0)])
    assert result.interrupted and result.fun == -1 and "not checked" in result.message


def test_the_lock_survives_a_backup(tmp_path):
    def back_up(_):
        shutil.copytree(tmp_path / "run", tmp_path / "backup")
        code = (
            f"from fenics_solo.storage.journal import Journal; Journal({str(tmp_path / 'run')!r})"
        )
        assert "in use" in python("-c", code, check=False).stderr
        raise StopIteration

    assert search(run_dir=tmp_path / "run", callback=back_up).nfev == 4
    assert search(run_dir=tmp_path / "backup").nfev == 40


def test_a_reader_holds_nothing_up_and_loses_nothing(tmp_path):
    search(run_dir=tmp_path, max_evaluations=8)
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as reader:
        cursor = reader.execute("SELECT value FROM evaluations")
        cursor.fetchone()
        for budget in (16, 24):
            assert (
                search(run_dir=tmp_path, max_evaluations=budget).nfev
                == load_run(tmp_path).nfev
                == budget
            )
        cursor.close()
    assert np.array_equal(search(run_dir=tmp_path).history.designs, search().history.designs)
    assert (
        sorted(os.listdir(tmp_path)) == ["journal.sqlite", "lock"] and load_run(tmp_path).nfev == 40
    )
