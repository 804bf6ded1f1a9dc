"""Parallel evaluation, with real processes, crashes and hangs."""

import ctypes
import os
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import tapes
from fenics_solo import EvaluationError, SOLOSolver
from support import bowl, environment, is_running, python, search, wait_until


def test_results_do_not_depend_on_the_workers(tmp_path):
    def uneven(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.01 * x[0])
        return bowl(x)

    assert np.array_equal(search(uneven, workers=3).history.designs, search().history.designs)
    workers = [int(path.name) for path in tmp_path.iterdir()]
    assert len(workers) == 3 and not any(map(is_running, workers))


def test_a_worker_has_one_thread():
    code = (
        "from support import *; import test_workers as t; "
        "print(search(t.threads, workers=2, max_evaluations=4).history.values.max())"
    )
    assert python("-c", code, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2").stdout.strip() == "1.0"


def threads(_):
    return max(pool["num_threads"] for pool in threadpool_info())


def test_a_tape_is_shared_by_forking():
    runs = []
    for workers in (1, 2):
        model = tapes.Conduction()
        runs.append(solver := SOLOSolver(model.problem(), tapes.parameters(workers=workers)))
        solver.solve()
        assert float(model.heat.block_variable.saved_output) == pytest.approx(solver.result.fun)
    assert np.array_equal(*(run.result.history.values for run in runs))
    assert [run.result.extra_solves for run in runs] == [0, 1]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: ctypes.string_at(0), "SIGSEGV"),
        (lambda: os._exit(3), "exited with 3"),
        (lambda: time.sleep(600), "timeout"),
    ],
)
def test_a_lost_worker_is_recorded_and_replaced(fault, cause):
    result = search(lambda x: fault() if x[0] > 0.9 else bowl(x), workers=2, timeout=1.0)
    assert all((e.x[0] > 0.9) == e.failed for e in result.history)
    errors = [e.error for e in result.history if e.failed]
    assert errors and all(cause in error for error in errors) and result.fun < 0.01


def test_a_slow_start_of_a_worker_is_not_the_designs_timeout(monkeypatch):
    monkeypatch.setattr("fenics_solo.evaluation.workers.mark_programs", lambda: time.sleep(1.5))
    result = search(timeout=1.0, max_evaluations=2)
    assert not any(e.failed for e in result.history)


def test_nothing_outlives_a_killed_parent(tmp_path):
    code = f"""
import os, subprocess
from support import search
def outside_code(x):
    if x[0] != 0.8:
        child = subprocess.Popen(["sleep", "600"])
        for pid in (os.getpid(), os.getpgid(0), child.pid):
            open(os.path.join({str(tmp_path)!r}, str(pid)), "w").close()
        child.wait()
    return 1.0
search(outside_code, 1, workers=2)
"""
    with subprocess.Popen([sys.executable, "-c", code], env=environment()) as parent:
        try:
            wait_until(lambda: len(os.listdir(tmp_path)) == 6)
        finally:
            parent.kill()
    wait_until(lambda: not any(is_running(pid) for pid in os.listdir(tmp_path)), seconds=10)


def test_any_executor_gives_the_same_run():
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(search(executor=executor).history.designs, search().history.designs)
    with pytest.raises(EvaluationError, match="takes no more work"):
        search(executor=executor)


def test_a_dask_cluster_gives_the_same_run():
    code = """
import os
import random
from dask.distributed import Client
from support import bowl, search
here = os.getpid()
def elsewhere(x):
    return bowl(x) if os.getpid() != here else None
with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
    print(search(elsewhere, executor=client.get_executor(), max_evaluations=20).fun)
"""
    assert float(python("-c", code).stdout) == pytest.approx(
        search(max_evaluations=20).fun, rel=1e-2
    )


@pytest.mark.parametrize(
    "command", ["exec timeout 60 sleep 60", "exec setsid sleep 60", "exec env -i setsid sleep 60"]
)
@pytest.mark.parametrize("ending", ["timeout", "crash"])
def test_a_program_that_left_its_group_dies_with_its_worker(tmp_path, command, ending):
    def outside_code(x):
        if x[0] != 0.8:
            program = subprocess.Popen(["sh", "-c", command])
            (tmp_path / str(program.pid)).touch()
            time.sleep(0.2)
            os._exit(1) if ending == "crash" and "env -i" not in command else program.wait()
        return 1.0

    search(outside_code, 2, max_evaluations=2, timeout=1.0)
    (pid,) = os.listdir(tmp_path)
    wait_until(lambda: not is_running(pid), seconds=10)


@pytest.mark.parametrize("kind", ["numpy", "generator", "python", "own python", "torch"])
def test_workers_do_not_share_random_draws(kind):
    draw = {
        "numpy": np.random.rand,
        "generator": np.random.default_rng(0).random,
        "python": random.random,
        "own python": random.Random(0).random,
        "torch": lambda: torch.rand((), dtype=torch.float64).item(),
    }[kind]
    result = search(
        lambda x: time.sleep(0.05) or draw(), workers=2, batch_size=8, max_evaluations=16
    )
    assert len(set(result.history.values)) == 16
