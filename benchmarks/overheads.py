"""Measure what parallel and long runs cost besides their solves. Needs two idle cores."""

from __future__ import annotations

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from scipy.optimize import LinearConstraint

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import numpy as np

import beam as mbb
import channel
import compliance
import heat_sink
from fenics_solo import SOLOSolver, minimize
from models import layouts, taped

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


def fields() -> None:
    """The search on fields: its own time beside a solve's, and its journal beside its designs."""
    beam, spent = layouts.Beam(), []
    volume = LinearConstraint(np.full(2700, 1 / 2700), -np.inf, 0.5)
    options = QUIET | {"max_evaluations": 75, "sensitivity": "local"}
    posed = {"bounds": (0, 1), "constraints": volume, "shape": beam.shape, "state": True}
    minimize(beam, np.full(2700, 0.5), **posed | options | {"max_evaluations": 5})  # warms up
    began = time.perf_counter()
    result = minimize(beam, np.full(2700, 0.5), **posed, **options)
    _own_time("Beam", result, time.perf_counter() - began, sum(e.seconds for e in result.history))

    for name, problem in {
        "heat sink": heat_sink.heat_sink(100),
        "MBB beam": mbb.beam(40),
        "transient": taped.transient(),
    }.items():
        spent.clear()
        problem.reduced_functional.eval_cb_pre = lambda *_: spent.append(-time.perf_counter())
        problem.reduced_functional.eval_cb_post = lambda *_: spent.append(time.perf_counter())
        solver, began = SOLOSolver(problem, options), time.perf_counter()
        solver.solve()
        _own_time(name, solver.result, time.perf_counter() - began, sum(spent))


def large() -> None:
    """Growth with the size, on a cheap stand-in for a model. Peak memory only ever rises."""
    for side in (100, 316, 1000):
        size = side**2
        demand = 1.1 + np.sin(np.indices((side, side)).prod(axis=0).ravel() * 20 / size)

        def model(x: Any, demand: Any = demand) -> tuple[float, Any]:
            slope = demand / (0.1 + x)
            return float(np.mean(demand * slope)), np.column_stack([slope, slope**2])

        with tempfile.TemporaryDirectory(dir=".") as folder:
            began = time.perf_counter()
            result = minimize(
                model, np.full(size, 0.4), bounds=(0, 1), shape=(side, side), state=True,
                constraints=LinearConstraint(np.full(size, 1 / size), -np.inf, 0.4),
                max_evaluations=100, run_dir=folder, **QUIET,
            )  # fmt: skip
            seconds, solves = time.perf_counter() - began, sum(e.seconds for e in result.history)
            stored = sum(path.stat().st_size for path in Path(folder).iterdir())
        _own_time(f"{size:,} variables", result, seconds, solves)
        print(f"  journal {stored / (800 * size):.2f} times the designs; peak memory {megabytes()}")


def rows() -> None:
    """A step under 5,041 overlapping rows on 20,000 variables."""
    for sensitivity, steps in ("local", 1), ("twin", 32):
        options = QUIET | {"max_evaluations": 8, "sensitivity": sensitivity}
        solver = SOLOSolver(taped.infill(71, 100, 1.5), options)
        solver.solve()
        seconds = solver.result.history.loops[-1].search_time
        print(f"{sensitivity}: {seconds:.2f} s between two solves, for {steps} steps")


def _own_time(name: str, result: Any, seconds: float, solves: float) -> None:
    own, solve = 1e3 * (seconds - solves) / result.nfev, 1e3 * solves / result.nfev
    print(f"{name}: {own:.1f} ms of own time and {solve:.1f} ms of solve an evaluation")


if __name__ == "__main__":
    measures = {
        measure.__name__: measure for measure in (workers, driver, flat, tape, fields, large, rows)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    flags = parser.parse_args()
    measures[flags.measure]()
