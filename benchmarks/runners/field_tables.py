"""Write the stored runs of the search on fields into docs/results.md."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from runners.ablations import ABLATIONS
from runners.field_cases import CASES, TIMED, adjoints_of
from runners.publish import fill, final, to_target, write_targets
from runners.records import FIELD_RESULTS, Record, curve, evaluations_to, load, median_final, select

NAMES = {"mma": "NLopt", "mmapy": "mmapy", "L-BFGS-B": "L-BFGS-B"}


def publish() -> None:
    records = load(FIELD_RESULTS)

    def write(table: str, row: Callable[[str, list[Record]], list[object]], *header: str) -> None:
        rows = [row(name, records) for name, case in CASES.items() if case.table == table]
        fill("results.md", table, ["problem", *header], rows)

    for table in TIMED:
        write(
            table,
            _timed_row,
            "variables",
            "target",
            "solves",
            "seconds",
            "best adjoint",
            "its seconds",
        )
    write("literature", _whole_row, "start", "SOLO at 15", "adjoint at 15", "adjoint at 60", "aim")
    write("imperfect", _rough_row, "SOLO at 10", "SOLO at 30", "best adjoint")
    write("no mesh", _final_row, "budget", "SOLO", "target", "solves", "adjoint MMA", "values")
    rows = [
        [
            part,
            name,
            *(_outcome(name, select(records, name, method)) for method in ("fields", part)),
        ]
        for part, ablation in ABLATIONS.items()
        for name in ablation.problems
    ]
    fill("search.md", "ablations", ["part", "problem", "with it", "without"], rows)
    write_targets(load())


def _seconds(runs: list[Record], target: float) -> float:
    """The median wall time to the target."""
    times = [
        min(
            (t for (_, value), t in zip(r["trace"], r["clock"], strict=True) if value <= target),
            default=math.inf,
        )
        for r in runs
    ]
    return float(np.median(times or [math.inf]))


def _time_cell(runs: list[Record], target: float) -> str:
    return f"{seconds:.1f}" if math.isfinite(seconds := _seconds(runs, target)) else "missed"


def _adjoints(name: str, records: list[Record]) -> list[Record]:
    return [run for method in adjoints_of(name) for run in select(records, name, method)]


def _timed_row(name: str, records: list[Record]) -> list[object]:
    """The best adjoint is the first to reach the target, or else the one that ends lowest."""
    case, ours = CASES[name], select(records, name, "fields")
    target = case.targets[-1]
    row: list[object] = [name, f"{case.variables:,}", target]
    row += [to_target(ours, target), _time_cell(ours, target)]
    if not (adjoints := _adjoints(name, records)):
        return [*row, "", ""]
    best = min(adjoints, key=lambda run: (evaluations_to(run, target), curve(run, math.inf)))
    return [
        *row,
        f"{to_target([best], target)}, {NAMES[best['method']]}",
        _time_cell([best], target),
    ]


def _whole_row(name: str, records: list[Record]) -> list[object]:
    ours, adjoints = select(records, name, "fields"), _adjoints(name, records)
    best = (min(curve(run, count) for run in adjoints) for count in (15, 60))
    start = f"{ours[0]['trace'][0][1]:.4g}"
    return [name, start, final(ours, 4), *(f"{value:.4g}" for value in best), *CASES[name].targets]


def _rough_row(name: str, records: list[Record]) -> list[object]:
    ours = select(records, name, "fields")
    medians = (np.median([curve(run, count) for run in ours]) for count in (10, 30))
    best = min(curve(run, math.inf) for run in _adjoints(name, records))
    return [name, *(f"{value:.3g}" for value in (*medians, best))]


def _final_row(name: str, records: list[Record]) -> list[object]:
    case, ours = CASES[name], select(records, name, "fields")
    others = (select(records, name, method) for method in ("mma", "values"))
    return [
        name, f"{case.budget:,}", final(ours, 4), case.targets[-1],
        to_target(ours, case.targets[-1], missed="missed"),
        *(f"{median_final(runs):.4g}" if runs else "" for runs in others),
    ]  # fmt: skip


def _outcome(name: str, runs: list[Record]) -> str:
    """Give the median objective at the end, and the solves to the target if it got there."""
    counts = [evaluations_to(run, target) for run in runs for target in CASES[name].targets]
    count = np.median(counts or [math.inf])
    return f"{median_final(runs):.4g}" + f", target in {count:.0f}" * math.isfinite(count)
