"""Parallel evaluation, with real processes, crashes and hangs."""

import ctypes
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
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
        (lambda: sys.exit(3), "exited with 3"),
        (lambda: time.sleep(600), "timeout"),
    ],
)
def test_a_lost_worker_is_recorded_and_replaced(fault, cause):
    result = search(lambda x: fault() if x[0] > 0.9 else bowl(x), workers=2, timeout=1.0)
    assert all((e.x[0] > 0.9) == e.failed for e in result.history)
    errors = [e.error for e in result.history if e.failed]
    assert errors and all(cause in error for error in errors) and result.fun < 0.01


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
from dask.distributed import Client
from support import bowl, search
here = os.getpid()
def elsewhere(x):
    return bowl(x) if os.getpid() != here else None
with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
    print(search(elsewhere, executor=client.get_executor(), max_evaluations=20).fun)
"""
    assert float(python("-c", code).stdout) == pytest.approx(search(max_evaluations=20).fun)
