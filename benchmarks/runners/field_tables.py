"""Write the stored runs of the search on fields into docs/results.md."""

from __future__ import annotations

import math

import numpy as np

from runners.field_cases import CASES, HARD, adjoints_of
from runners.publish import fill, final, to_target, write_targets
from runners.records import FIELD_RESULTS, Record, curve, evaluations_to, load, select

TIMED = [
    "problem",
    "variables",
    "target",
    "solves",
    "seconds",
    "best adjoint",
    "its solves",
    "its seconds",
]
NAMES = {"mma": "NLopt", "mmapy": "mmapy", "L-BFGS-B": "L-BFGS-B"}
COUNTED = ["problem", "variables", "target", "budget"]
PLAIN = {"local": "local", "mma": "adjoint MMA", "values": "values"}


def publish() -> None:
    records = load(FIELD_RESULTS)

    def named(*tables: str) -> list[str]:
        return [name for name, case in CASES.items() if case.table in tables]

    def write(table: str, header: list[str], rows: list[list[object]]) -> None:
        fill("results.md", table, header, rows)

    for table, names in ("twin", named("twin")), ("taped", named("tuned", "held out")):
        rows = [_timed_row(name, records) for name in names if CASES[name].has_twin]
        write(table, [*TIMED, "local's solves"], rows)
    for table in "twin, held out", "rows", "outside", "laws", "laws, held out":
        write(table, TIMED, [_timed_row(name, records) for name in named(table)])
    rows = [_counted_rows(name, ["fields", "mma"], records)[0] for name in named("time")]
    write("time", [*COUNTED, "solves", "adjoint MMA"], rows)
    header = ["problem", "first feasible", "SOLO at 15", "best adjoint at 15", "best adjoint at 60"]
    rows = [[*_whole_row(name, records), *CASES[name].targets] for name in named("literature")]
    write("literature", [*header, "aim"], rows)
    write(
        "batches",
        ["problem", "loops of 1", "loops of 4"],
        [_loops(n, records) for n in named("twin")],
    )
    for table, names, columns in (
        (
            "local",
            [n for n, it in CASES.items() if "fixed rule" in it.methods],
            PLAIN | {"batch 4": "batch 4", "fixed rule": "fixed rule"},
        ),
        ("finer", named("finer"), PLAIN),
    ):
        rows = [row for name in names for row in _counted_rows(name, list(columns), records)]
        write(table, [*COUNTED, *columns.values()], rows)
    for table in HARD:
        header = [*COUNTED, "SOLO", "solves to target", "adjoint MMA", "values"]
        write(table, header, [_hard_row(name, records) for name in named(table)])
    header = ["problem", "SOLO at 10", "local at 10", "SOLO at 30", "local at 30", "best adjoint"]
    write("imperfect", header, [_rough_row(name, records) for name in named("imperfect")])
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
    target, local = case.targets[-1], select(records, name, "local")
    row: list[object] = [name, f"{case.variables:,}", target]
    row += [to_target(ours, target), _time_cell(ours, target)]
    if not (adjoints := _adjoints(name, records)):
        return [*row, "", "", ""]
    best = min(adjoints, key=lambda run: (evaluations_to(run, target), curve(run, math.inf)))
    row += [NAMES[best["method"]], to_target([best], target), _time_cell([best], target)]
    if "local" not in case.methods:
        return row
    # Stored runs that stopped at an easier target say nothing of this one.
    return [*row, to_target([run for run in local if run["targets"][-1] == target], target)]


def _whole_row(name: str, records: list[Record]) -> list[object]:
    ours, adjoints = select(records, name, "fields"), _adjoints(name, records)
    cells = []
    for count in 15, 60:
        value, method = min((curve(run, count), run["method"]) for run in adjoints)
        cells.append(f"{value:.4g} ({NAMES[method]})")
    return [name, f"{ours[0]['trace'][0][1]:.4g}", final(ours, 4), *cells]


def _rough_row(name: str, records: list[Record]) -> list[object]:
    each = [select(records, name, method) for method in ("fields", "local")]
    medians = (
        np.median([curve(run, count) for run in runs]) for count in (10, 30) for runs in each
    )
    best = min(curve(run, math.inf) for run in _adjoints(name, records))
    return [name, *(f"{value:.3g}" for value in (*medians, best))]


def _loops(name: str, records: list[Record]) -> list[object]:
    runs = (select(records, name, method) for method in ("fields", "batch 4"))
    return [name, *(f"{np.median([run['loops'] for run in each]):.0f}" for each in runs)]


def _counted_rows(name: str, methods: list[str], records: list[Record]) -> list[list[object]]:
    """Where there is no twin, the default search is the local one."""
    case = CASES[name]
    runs = [
        select(records, name, m if case.has_twin or m != "local" else "fields") for m in methods
    ]
    return [
        [name, f"{case.variables:,}", target, case.budget, *(to_target(it, target) for it in runs)]
        for target in runs[0][0]["targets"]
    ]


def _hard_row(name: str, records: list[Record]) -> list[object]:
    case, ours = CASES[name], select(records, name, "fields")
    target = case.targets[-1]
    others = [final(select(records, name, method), 4) for method in ("mma", "values")]
    return [
        name, f"{case.variables:,}", target, f"{case.budget:,}", final(ours, 4),
        to_target(ours, target, missed="missed"), *others,
    ]  # fmt: skip
