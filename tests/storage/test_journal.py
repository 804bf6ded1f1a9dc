"""Run directories, with real kills and signals."""

import multiprocessing
import os
import resource
import shutil
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from fenics_solo import JournalError, load_run
from support import DATA, Recorded, bowl, python, search, wait_until

# Not a plain fork: PyTorch 2.6 cannot train in the child of a process that has trained.
fresh = multiprocessing.get_context("forkserver")
fresh.set_forkserver_preload(["fenics_solo.api.minimize", "torch._dynamo", "pytest"])


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def logged(log, seconds):
    def fun(x):
        with open(log, "a") as file:
            print(x.tobytes().hex(), file=file)
        time.sleep(seconds)
        return bowl(x)

    return fun


def start(log, seconds, **options):
    process = fresh.Process(target=logged_search, args=(log, seconds, options))
    process.start()
    return process


def finished(log, **options):
    """A whole run in such a process: this one rounds differently, having loaded DOLFIN's BLAS."""
    start(log, 0, **options).join()
    return load_run(options["run_dir"])


def logged_search(log, seconds, options):
    search(logged(log, seconds), **options)


def calls(log):
    return log.read_text().split() if log.exists() else []


@pytest.mark.parametrize("workers", [1, 2])
def test_kills_at_random_moments_lose_nothing(tmp_path, workers):
    rng, log, kills = np.random.default_rng(workers), tmp_path / "log", 12
    options = {"run_dir": tmp_path / "run", "max_evaluations": 160, "verify_resume": False}
    for _ in range(kills):
        before = len(calls(log))
        process = start(log, 0.01, workers=workers, **options)
        wait_until(lambda: len(calls(log)) > before)  # noqa: B023
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
    result = finished(log, **options)
    whole = finished(tmp_path / "other", run_dir=tmp_path / "whole", max_evaluations=160)
    assert np.array_equal(result.history.designs, whole.history.designs)
    assert len(set(calls(log))) == 160 == load_run(tmp_path / "run").nfev
    assert len(calls(log)) <= 160 + kills * workers


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_signal_stops_cleanly_even_mid_solve(tmp_path, number, workers):
    parent, expected = os.getpid(), search()
    fatal = expected.history[21].x

    def fun(x):
        if np.array_equal(x, fatal):
            os.kill(parent, number)
            time.sleep(600)
        return bowl(x)

    handler = signal.getsignal(number)
    result = search(fun, run_dir=tmp_path, workers=workers)
    assert (
        number.name in result.message and not result.success and signal.getsignal(number) == handler
    )
    assert 20 <= result.nfev == load_run(tmp_path).nfev < 24 and result.fun == bowl(result.x)
    assert np.array_equal(search(run_dir=tmp_path).history.designs, expected.history.designs)


def test_a_larger_budget_continues_and_the_seed_is_remembered(tmp_path):
    first, fun = search(run_dir=tmp_path, max_evaluations=18, seed=None), Recorded()
    result = search(fun, run_dir=tmp_path, seed=None)
    assert len(fun.designs) == 22 + result.extra_solves == 23
    assert np.array_equal(result.history.designs, search(seed=first.seed).history.designs)


@pytest.mark.parametrize("change", [{"seed": 5}, {"batch_size": 7}, {"max_evaluations": 10}])
def test_other_options_reuse_every_stored_solve(tmp_path, change):
    first, fun = search(run_dir=tmp_path, max_evaluations=22), Recorded()
    result = search(fun, run_dir=tmp_path, verify_resume=False, **change)
    assert np.array_equal(result.history.designs[:22], first.history.designs)
    assert len(fun.designs) == result.nfev - 22 == load_run(tmp_path).nfev - 22
    assert len(np.unique(result.history.designs, axis=0)) == result.nfev
    fun.designs.clear()
    again = search(fun, run_dir=tmp_path, verify_resume=False, **change)
    assert again.fun == result.fun and not fun.designs


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"size": 5}, "size"),
        ({"bounds": (0, 2)}, "bounds"),
        ({"values": (0, 0.5, 1)}, "values"),
        ({"maximize": True}, "direction"),
        ({"constraints": LinearConstraint(np.ones(4), 0, 3)}, "constraints"),
        ({"constraints": NonlinearConstraint(np.sum, 0, 3)}, "constraints"),
        ({"fun": lambda x: 1.001 * bowl(x)}, "different objective"),
    ],
)
def test_another_problem_is_refused_and_nothing_changes(tmp_path, change, cause):
    search(run_dir=tmp_path, max_evaluations=10)
    before = contents(tmp_path)
    with pytest.raises(JournalError, match=cause):
        search(run_dir=tmp_path, **change)
    assert contents(tmp_path) == before


def test_newer_and_damaged_files_are_refused_and_nothing_changes(tmp_path):
    search(run_dir=tmp_path, max_evaluations=4)
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        database.execute("PRAGMA user_version = 5")
    for cause in ("newer", "could not be read"):
        before = contents(tmp_path)
        with pytest.raises(JournalError, match=cause):
            search(run_dir=tmp_path)
        assert contents(tmp_path) == before
        (tmp_path / "journal.sqlite").write_text("some notes " * 100)


def test_a_running_run_is_readable_but_not_writable(tmp_path):
    log, run = tmp_path / "log", tmp_path / "run"
    process = start(log, 0.1, run_dir=run, max_evaluations=9999)
    try:
        wait_until(lambda: len(calls(log)) > 5)
        with pytest.raises(JournalError, match="in use"):
            search(run_dir=run)
        assert "Running" in python("-m", "fenics_solo", "report", run).stdout
        assert (run / "report.png").stat().st_size > 5000 and process.is_alive()
    finally:
        process.terminate()
        process.join()
    assert "SIGTERM" in load_run(run).message


def run_out_of_room(directory):
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
    with pytest.raises(JournalError, match="disk full") as caught:
        search(size=60, run_dir=directory, max_evaluations=80)
    assert caught.value.result.nfev == load_run(directory).nfev + 1


def test_a_full_disk_keeps_what_was_stored(tmp_path):
    process = fresh.Process(target=run_out_of_room, args=(tmp_path,))
    process.start()
    process.join()
    assert process.exitcode == 0 and 10 < load_run(tmp_path).nfev < 80
    resumed, whole = (
        finished(tmp_path / "log", size=60, run_dir=directory, max_evaluations=80)
        for directory in (tmp_path, tmp_path / "whole")
    )
    assert np.array_equal(resumed.history.designs, whole.history.designs)


def test_a_run_that_only_failed_resumes_once_the_model_is_mended(tmp_path):
    with pytest.raises(RuntimeError, match="All of the first"):
        search(lambda x: 1 / 0, run_dir=tmp_path)
    assert search(run_dir=tmp_path, max_evaluations=80).fun < 1e-2


VERSION_1 = {
    "fun": lambda x: np.nan if x[0] > 0.9 else bowl(x),
    "constraints": NonlinearConstraint(np.sum, 1.5, np.inf),
}


def test_a_version_1_run_opens_whole_and_continues(tmp_path):
    run = shutil.copytree(DATA / "run-v1", tmp_path / "run")
    stored = load_run(run)
    good = [e for e in stored.history if not e.failed]
    assert (stored.nfev, stored.nit) == (24, 6) and 0 < len(good) < 24
    assert all(e.value == bowl(e.x) and e.inequalities == e.x.sum() - 1.5 for e in good)
    result = search(run_dir=run, **VERSION_1)
    assert np.array_equal(result.history.designs[:24], stored.history.designs)
    assert result.nfev == 40 and result.fun <= stored.fun


def test_report_names_a_missing_run(tmp_path):
    done = python("-m", "fenics_solo", "report", tmp_path, check=False)
    assert done.returncode == 1 and "holds no run" in done.stderr


def test_arrays_beyond_the_longest_blob_are_stored_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("fenics_solo.storage.database._LONGEST_BLOB", 3000)
    posed = {"fun": lambda x: (bowl(x), np.c_[x, x**2]), "size": 900, "state": True}
    whole = search(max_evaluations=6, **posed)
    for budget in (3, 6):
        resumed = search(max_evaluations=budget, run_dir=tmp_path, **posed)
    assert np.array_equal(resumed.history.designs, whole.history.designs)
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        assert database.execute("SELECT max(length(value)) FROM arrays").fetchone() == (3000,)
