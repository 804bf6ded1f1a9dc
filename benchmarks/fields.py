"""Measure the search on fields, through the public solvers, and write its tables into docs/.

Each finished run is a line of fields.jsonl, so the command can be stopped and started again.
"""

from __future__ import annotations

import argparse
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import numpy as np
from threadpoolctl import threadpool_limits

from fenics_solo.search.fields.local import estimator
from runners.adjoints import ADJOINTS, in_place_of_nlopt
from runners.field_cases import CASES, WHOLE, adjoints_of
from runners.field_tables import publish
from runners.records import FIELD_RESULTS, UNTUNED, append, load, missing_seeds, select

OPTIONS = {
    "fields": {},
    "local": {"sensitivity": "local"},
    "batch 4": {"batch_size": 4},
    "values": {"state": False},
    "fixed rule": {"sensitivity": "local"},
}


def fixed_rule(gate: int, column: int) -> type:
    """In place of the regression: the slope is minus the local mean of the SIMP-weighted energy."""

    class Fixed:
        typical = 1.0

        def __init__(self, labels: Any, _: Any) -> None:
            self.chosen = ([1, gate, 1 + column % (labels[3].max() // 2)] == labels[1:].T).all(
                axis=1
            )

        def fit(self, equations: Any, output: int, sizes: Any, new: int) -> None:
            rows = (equations.rows * np.exp(equations.log_sizes.astype(float))) @ self.chosen
            fitted = abs(rows @ equations.changes[:, output]) / (rows @ rows) if rows.any() else 1.0
            self.mean = -fitted * self.chosen  # its scale serves only to judge the steps

        def draw(self, *_: Any) -> Any:
            return self.mean

    return Fixed


def run(name: str, method: str, seed: int) -> dict[str, object]:
    case, began = CASES[name], time.process_time()
    targets = case.targets
    if method in ADJOINTS:
        with in_place_of_nlopt(method):
            result = case.adjoint()
    else:
        budget = 2 * case.budget if method == "batch 4" else case.budget
        options = {"seed": seed, "max_evaluations": budget, "progress": False, **OPTIONS[method]}
        options["target"] = targets[-1] if targets and case.table not in WHOLE else None
        with ExitStack() as stack:
            if method == "fixed rule":
                stack.enter_context(
                    mock.patch.object(estimator, "Regression", fixed_rule(*case.energy))
                )
                stack.enter_context(
                    mock.patch("fenics_solo.search.fields.schedule.Schedule.review")
                )
            result = case.search(options)
    if result.interrupted:  # it must not be stored as if it had ended
        raise SystemExit(result.message)
    best = result.history.best_values
    gains = np.flatnonzero(np.isfinite(best) & (best != np.r_[np.nan, best[:-1]]))
    return {
        "problem": name, "method": method, "seed": seed, "targets": targets,
        "evaluations": result.nfev, "final": result.fun if result.feasible else None,
        "seconds": round(time.process_time() - began, 2),
        "trace": [(int(i) + 1, float(f"{best[i]:.7g}")) for i in gains],
    } | _timing(result, gains)  # fmt: skip


def _timing(result: Any, gains: Any) -> dict[str, object]:
    """The wall time at the end of each loop that gained, and the median time of one solve."""
    if "clock" not in result:
        return {}
    counts, clock = np.array(list(result.clock.items())).T
    return {
        "clock": clock[np.searchsorted(counts, gains + 1).clip(max=len(clock) - 1)]
        .round(2)
        .tolist(),
        "solve": round(float(np.median([e.seconds for e in result.history])), 4),
        "loops": result.nit,
    }


def missing(name: str, method: str) -> list[int]:
    if method not in (*CASES[name].methods, *adjoints_of(name)):
        return []
    runs, count = select(load(FIELD_RESULTS), name, method), CASES[name].seeds
    if count is None or method in (*ADJOINTS, "values", "fixed rule"):
        return missing_seeds(runs, UNTUNED, method not in ADJOINTS)
    return sorted(set(range(UNTUNED, UNTUNED + count)) - {run["seed"] for run in runs})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=CASES)
    parser.add_argument(
        "--methods", nargs="+", choices=[*ADJOINTS, *OPTIONS], default=[*ADJOINTS, *OPTIONS]
    )
    parser.add_argument(
        "--no-tables", action="store_true", help="only run, as beside another process"
    )
    flags = parser.parse_args()
    for name in flags.problems:  # so that a problem's methods are timed one after another
        for method in flags.methods:
            while seeds := missing(name, method):
                with threadpool_limits(1):
                    append(record := run(name, method, seeds[0]), FIELD_RESULTS)
                print(name, method, seeds[0], record["evaluations"], record["final"], flush=True)
    if not flags.no_tables:
        publish()


if __name__ == "__main__":
    main()
