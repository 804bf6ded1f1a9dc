"""Measure what parallel and long runs cost besides their solves. Needs two idle cores."""

from __future__ import annotations

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import numpy as np

import channel
import compliance
from fenics_solo import SOLOSolver, minimize

QUIET = {"seed": 0, "progress": False}


def megabytes() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def rugged(x: Any) -> float:
    return float(np.sum((x - 0.3) ** 2 - 0.05 * np.cos(20 * x)))


def workers() -> None:
    for batch_size in (4, 16):
        seconds = []
        for count in (1, 2):
            model = channel.Channel(160)
            options = {
                "values": (0, 1),
                "basis": model.basis,
                "batch_size": batch_size,
                "state": False,
            }
            solver = SOLOSolver(
                model.problem, QUIET | options | {"max_evaluations": 160, "workers": count}
            )
            began = time.perf_counter()
            solver.solve()
            seconds.append(time.perf_counter() - began)
        one, two = seconds
        print(f"batch {batch_size}: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times")


def driver() -> None:
    for size in (100, 1000):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            began = time.perf_counter()
            result = minimize(
                rugged, np.ones(size), bounds=(0, 1), max_evaluations=1920, batch_size=64,
                workers=2, run_dir=folder, **QUIET,
            )  # fmt: skip
            total = time.perf_counter() - began
        search = sum(loop.training_time + loop.search_time for loop in result.history.loops)
        print(
            f"{size} variables, batch 64: {1e3 * search / result.nfev:.1f} ms of search and "
            f"{1e3 * (total - search) / result.nfev:.1f} ms of dispatch and journal an evaluation"
        )


def flat() -> None:
    result = minimize(
        rugged, np.ones(100), bounds=(0, 1), max_evaluations=50_000, batch_size=16, **QUIET
    )
    seconds = np.array([loop.training_time + loop.search_time for loop in result.history.loops])
    fifths = ", ".join(f"{1e3 * part.mean():.0f}" for part in np.array_split(seconds, 5))
    print(f"50,000 evaluations: ms a loop in each fifth: {fifths}; peak memory {megabytes()}")


def tape() -> None:
    model = compliance.Compliance(25)

    def note(result: Any) -> None:
        if result.nfev % 2000 == 0:
            print(f"{result.nfev}: {len(model.functional.tape.get_blocks())} blocks, {megabytes()}")

    SOLOSolver(
        model.problem,
        QUIET | {"max_evaluations": 10_000, "batch_size": 16, "state": False, "callback": note},
    ).solve()


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (workers, driver, flat, tape)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    flags = parser.parse_args()
    measures[flags.measure]()
