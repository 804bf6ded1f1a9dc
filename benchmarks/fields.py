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
from field_cases import CASES
from publish import fill, final, to_target, write_targets
from records import (
    FIELD_RESULTS,
    UNTUNED,
    Record,
    append,
    load,
    median_final,
    missing_seeds,
    select,
)

OPTIONS = {
    "fields": {},
    "batch 4": {"batch_size": 4},
    "values": {"state": False},
    "fixed rule": {"sensitivity": "local"},
}
COLUMNS = {"fields": "fields", "mma": "adjoint MMA"} | {method: method for method in OPTIONS}
HARD = ("hard", "hard, held out")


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
    if method == "mma":
        targets, result = (), case.adjoint()
    else:
        targets = targets_of(name)
        budget = 2 * case.budget if method == "batch 4" else case.budget
        options = {"seed": seed, "max_evaluations": budget, "progress": False, **OPTIONS[method]}
        options["target"] = None if case.table in HARD else targets[-1]
        with ExitStack() as stack:
            if method == "fixed rule":
                stack.enter_context(
                    mock.patch.object(estimator, "Regression", fixed_rule(*case.energy))
                )
                stack.enter_context(
                    mock.patch("fenics_solo.search.fields.schedule.Schedule.review")
                )
            result = case.search(options)
    best = result.history.best_values
    gains = np.flatnonzero(np.isfinite(best) & (best != np.r_[np.nan, best[:-1]]))
    return {
        "problem": name, "method": method, "seed": seed, "targets": targets,
        "evaluations": result.nfev, "final": result.fun if result.feasible else None,
        "seconds": round(time.process_time() - began, 2),
        "trace": [(int(i) + 1, float(f"{best[i]:.7g}")) for i in gains],
    }  # fmt: skip


def targets_of(name: str) -> tuple[float, ...]:
    case = CASES[name]
    return case.targets or (
        float(f"{case.margin * median_final(select(load(FIELD_RESULTS), name, 'mma')):.4g}"),
    )


def publish() -> None:
    records = load(FIELD_RESULTS)
    tables: dict[str, list[list[object]]] = {"tuned": [], "held out": [], "finer": []}
    for name, case in CASES.items():
        if case.table not in tables or not (ours := select(records, name, "fields")):
            continue
        for target in ours[0]["targets"]:
            cells = [to_target(select(records, name, method), target) for method in COLUMNS]
            tables[case.table].append([name, f"{case.variables:,}", target, case.budget, *cells])
    header = ["problem", "variables", "target", "budget", *COLUMNS.values()]
    for table, rows in tables.items():
        fill("results.md", table, header, rows)
    header = [*header[:4], "SOLO", "solves to target", "adjoint MMA", "values"]
    for table in HARD:
        rows = [_hard_row(name, records) for name, case in CASES.items() if case.table == table]
        fill("results.md", table, header, rows)
    write_targets(load())


def _hard_row(name: str, records: list[Record]) -> list[object]:
    case, ours = CASES[name], select(records, name, "fields")
    if not ours:
        return [name]
    target = ours[0]["targets"][-1]
    others = [final(select(records, name, method), 4) for method in ("mma", "values")]
    return [
        name, f"{case.variables:,}", target, f"{case.budget:,}", final(ours, 4),
        to_target(ours, target, missed="missed"), *others,
    ]  # fmt: skip


def missing(name: str, method: str) -> list[int]:
    if method not in CASES[name].methods:
        return []
    return missing_seeds(select(load(FIELD_RESULTS), name, method), UNTUNED, method != "mma")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=CASES)
    parser.add_argument(
        "--methods", nargs="+", choices=["mma", *OPTIONS], default=["mma", *OPTIONS]
    )
    flags = parser.parse_args()
    for method in flags.methods:
        for name in flags.problems:
            while seeds := missing(name, method):
                with threadpool_limits(1):
                    append(record := run(name, method, seeds[0]), FIELD_RESULTS)
                print(name, method, seeds[0], record["evaluations"], record["final"], flush=True)
    publish()


if __name__ == "__main__":
    main()
