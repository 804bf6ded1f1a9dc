"""Time the large 3D tapes by 40 solves of an adjoint, and by SOLO until it is within 1% of that.

    python benchmarks/scaling.py spreader:48 inverter:20 [--both] [--ranks 1 2]

Each run has a process of its own, whose peak memory is taken, and becomes a line of scaling.jsonl.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from runners.records import RESULTS, UNTUNED, Record, append

ADJOINT_SOLVES, MOST_SOLVES, WITHIN = 40, 15, 0.01
BETTER = {"spreader": "mma", "inverter": "mmapy"}  # of the two adjoints, on the smaller meshes
FILE = RESULTS.with_name("scaling.jsonl")


def measure(model: str, method: str, target: float | None) -> None:
    from dolfin import MPI

    from fenics_solo import MMASolver, SOLOSolver
    from models import large
    from runners.adjoints import in_place_of_nlopt

    name, size = model.split(":")
    kind, options = MMASolver, {"max_evaluations": ADJOINT_SOLVES, "progress": False}
    if method == "solo":
        kind, options = SOLOSolver, options | {"max_evaluations": MOST_SOLVES, "seed": UNTUNED}
    with nullcontext() if method == "solo" else in_place_of_nlopt(method):
        kind(
            getattr(large, name)(4), options | {"max_evaluations": 5}
        ).solve()  # compiles the forms
        problem, began = getattr(large, name)(int(size)), time.perf_counter()
        solver = kind(problem, options | {"target": target})
        solver.solve()
    seconds, result, world = time.perf_counter() - began, solver.result, MPI.comm_world
    kilobytes = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    record = {
        "model": model, "method": method, "ranks": world.size, "target": target,
        "solves": result.nfev, "final": result.fun, "seconds": round(seconds, 1),
        "gigabytes": round(kilobytes / 1e6, 2),
        "solve seconds": round(sum(e.seconds for e in result.history), 1),
        "values": [float(f"{e.value:.6g}") for e in result.history],
    }  # fmt: skip
    if world.rank == 0:
        print(json.dumps(record))


def launch(model: str, method: str, target: float | None = None, ranks: int = 1) -> Record:
    mpi = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    command = [*mpi, sys.executable, __file__, "--measure", json.dumps([model, method, target])]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output(command, env=one_thread, text=True)
    append(record := json.loads(output.splitlines()[-1]), FILE)
    print({key: value for key, value in record.items() if not isinstance(value, list)}, flush=True)
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--both", action="store_true", help="adjoints, and not only the better")
    parser.add_argument("--ranks", nargs="+", type=int, default=[1])
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        measure(*flags.measure)
        return
    best = {}
    for model in flags.models:
        adjoints = BETTER.values() if flags.both else [BETTER[model.partition(":")[0]]]
        best[model] = min(launch(model, method)["final"] for method in adjoints)
    for model, value in best.items():
        for ranks in flags.ranks:
            launch(model, "solo", value + WITHIN * abs(value), ranks)


if __name__ == "__main__":
    main()
