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

from fenics_solo.search.fields import model
from field_cases import CASES
from publish import fill, to_target
from records import Record, append, load, median_final, select

RECORDS = Path(__file__).with_name("fields.jsonl")
SEEDS = range(100, 115)  # tuning used seeds below 10
OPTIONS = {"fields": {}, "batch 4": {"batch_size": 4}, "values": {"state": False}, "fixed rule": {}}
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
                    mock.patch.object(model, "Regression", fixed_rule(*case.energy))
                )
                stack.enter_context(mock.patch("fenics_solo.search.fields.turns.Turns.review"))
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
        float(f"{case.margin * median_final(select(load(RECORDS), name, 'mma')):.4g}"),
    )


def publish() -> None:
    records = load(RECORDS)
    tables: dict[str, list[list[object]]] = {"tuned": [], "held out": [], "finer": []}
    for name, case in CASES.items():
        if case.table in HARD or not (ours := select(records, name, "fields")):
            continue
        for target in ours[0]["targets"]:
            others = [
                to_target(select(records, name, m), target) for m in ("mma", *list(OPTIONS)[1:])
            ]
            tables[case.table].append(
                [
                    name,
                    f"{case.variables:,}",
                    target,
                    case.budget,
                    to_target(ours, target, spread=True),
                    *others,
                ]
            )
    header = [
        "problem",
        "variables",
        "target",
        "budget",
        "fields",
        "adjoint MMA",
        "batch 4",
        "values",
        "fixed rule",
    ]
    for table, rows in tables.items():
        fill("results.md", table, header, rows)
    header = [
        "problem",
        "variables",
        "budget",
        "target",
        "SOLO",
        "solves to target",
        "adjoint MMA",
        "values",
    ]
    for table in HARD:
        rows = [_hard_row(name, records) for name, case in CASES.items() if case.table == table]
        fill("results.md", table, header, rows)


def _hard_row(name: str, records: list[Record]) -> list[object]:
    case, ours = CASES[name], select(records, name, "fields")
    if not ours:
        return [name]
    ends, target = [run["final"] for run in ours], ours[0]["targets"][-1]
    others = [select(records, name, method) for method in ("mma", "values")]
    return [
        name, f"{case.variables:,}", f"{case.budget:,}", target,
        f"**{median_final(ours):.4g}** ({min(ends):.4g} to {max(ends):.4g})",
        to_target(ours, target).replace(f"({median_final(ours):.5g})", "missed"),
        *(f"{median_final(runs):.4g}" if runs else "" for runs in others),
    ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=CASES)
    parser.add_argument(
        "--methods", nargs="+", choices=["mma", *OPTIONS], default=["mma", *OPTIONS]
    )
    flags = parser.parse_args()
    for method in flags.methods:
        for name in flags.problems:
            for seed in SEEDS[: CASES[name].seeds.get(method, 0)]:
                if not any(r["seed"] == seed for r in select(load(RECORDS), name, method)):
                    with threadpool_limits(1):
                        append(record := run(name, method, seed), RECORDS)
                    print(
                        name,
                        method,
                        seed,
                        record["evaluations"],
                        record["final"],
                        record["seconds"],
                        flush=True,
                    )
    publish()


if __name__ == "__main__":
    main()
