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

from runners.ablations import ABLATIONS
from runners.adjoints import ADJOINTS, in_place_of_nlopt
from runners.field_cases import CASES, SEEDS, WHOLE, adjoints_of
from runners.field_tables import publish
from runners.records import FIELD_RESULTS, UNTUNED, append, load, select

METHODS = *ADJOINTS, "fields", "values", *ABLATIONS


def run(name: str, method: str, seed: int) -> dict[str, object]:
    case, began = CASES[name], time.process_time()
    targets = case.targets
    if method in ADJOINTS:
        with in_place_of_nlopt(method):
            result = case.adjoint()
    else:
        options = {"seed": seed, "max_evaluations": case.budget, "progress": False}
        options["target"] = None if case.table in WHOLE else targets[-1]
        options |= {"state": False} if method == "values" else {}
        with ExitStack() as stack:
            if method in ABLATIONS:
                part, stand_in, _ = ABLATIONS[method]
                stack.enter_context(mock.patch(f"fenics_solo.{part}", stand_in))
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
    }


def missing(name: str, method: str) -> list[int]:
    wanted = [
        "fields",
        *adjoints_of(name),
        *(k for k, a in ABLATIONS.items() if name in a.problems),
    ]
    wanted += ["values"] * (CASES[name].table == "no mesh" and name != "bracket demo")
    count = (method in wanted) * (1 if method in ADJOINTS else SEEDS)
    done = {run["seed"] for run in select(load(FIELD_RESULTS), name, method)}
    return sorted(set(range(UNTUNED, UNTUNED + count)) - done)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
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
