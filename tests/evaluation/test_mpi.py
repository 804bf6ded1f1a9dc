"""Runs under a real mpirun."""

import json

import meshio
import pytest

import tapes
from fenics_solo import MMASolver, load_run
from support import ROOT, mpirun, search


@pytest.mark.parametrize(("count", "groups"), [(2, {"shared": 1, "own": 2}), (4, {"pairs": 2})])
def test_ranks_share_the_work_and_agree(tmp_path, count, groups):
    mma = MMASolver(tapes.Conduction().problem(), tapes.parameters(max_evaluations=15))
    mma.solve()
    done = mpirun(count, ROOT / "tests" / "evaluation" / "mpi_script.py", tmp_path, *groups)
    ranks = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(count)]
    assert done.stderr.count("| 0/60") == len(groups)  # one bar a run, so only rank 0 prints
    for name, group_count in groups.items():
        first = ranks[0][name]
        assert first["failed"] > 0 and load_run(tmp_path / name).nfev == 60
        assert first["fun"] < 1.02 * mma.result.fun and first["volume"] <= 0.4 + 1e-9
        for seen in (rank[name] for rank in ranks):
            assert seen["x"] == first["x"] and seen["misread"] < 1e-12
            assert seen["on_tape"] == pytest.approx(first["fun"]) == seen["rescored"]
            assert seen["solves"] == 60 if group_count == 1 else 10 < seen["solves"] < 50
        assert len(meshio.read(tmp_path / f"{name}.vtu").cells[0]) == 18
    for seen in ranks:
        if "shared" in groups:
            assert seen["mma"] == pytest.approx(mma.result.fun, rel=1e-3)
            assert seen["basis"] == ranks[0]["basis"] < 0.65
            assert seen["twin"] < -2.5 and "The twin leads" in seen["explanation"]
        assert (
            seen["arrays"] == pytest.approx(search().fun, abs=1e-10)
            and "different problem" in seen["refusal"]
        )


def test_a_rank_that_fails_alone_aborts_rather_than_hangs():
    code = """
from mpi4py import MPI
from support import search
from fenics_solo.evaluation import mpi
mpi._LEAST_PATIENCE = 1
world = MPI.COMM_WORLD
search(lambda x: world.allreduce(1 / (1 - world.rank)), comm=world)
"""
    done = mpirun(2, "-c", code, check=False)
    assert done.returncode != 0 and "rank 1 failed alone (ZeroDivisionError" in done.stderr


def test_sys_exit_on_one_rank_is_recorded():
    code = """
import sys
from mpi4py import MPI
from support import bowl, search
rank = MPI.COMM_WORLD.rank
result = search(lambda x: sys.exit("gave up") if rank else bowl(x), max_evaluations=8)
print({e.error for e in result.history})
"""
    assert "SystemExit: gave up" in mpirun(2, "-c", code).stdout
