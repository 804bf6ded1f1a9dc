"""Write the stored runs of the search on fields into docs/results.md."""

from __future__ import annotations

import math

import numpy as np

from runners.field_cases import CASES, HARD, targets_of
from runners.publish import fill, final, to_target, write_targets
from runners.records import FIELD_RESULTS, Record, curve, evaluations_to, load, select

TIMED = ["problem", "variables", "target", "solves", "seconds", "MMA's solves", "MMA's seconds"]
COUNTED = ["problem", "variables", "target", "budget"]
PLAIN = {"local": "local", "mma": "adjoint MMA", "values": "values"}
UNEVEN = 1.25  # the ratio of two timings of one solve from which a table notes it


def publish() -> None:
    records = load(FIELD_RESULTS)

    def named(*tables: str) -> list[str]:
        return [name for name, case in CASES.items() if case.table in tables]

    def write(table: str, header: list[str], rows: list[list[object]]) -> None:
        fill("results.md", table, header, rows)

    for table, names in ("twin", named("twin")), ("taped", named("tuned", "held out")):
        rows = [_timed_row(name, records) for name in names if CASES[name].has_twin]
        write(table, [*TIMED, "local's solves", "break-even, s"], rows)
    rows = [_timed_row(name, records) for name in named("twin, held out")]
    write("twin, held out", [*TIMED, "MMA's end"], rows)
    for table in "slow", "rows", "outside", "laws", "laws, held out", "time":
        write(table, [*TIMED, "MMA's end"], [_timed_row(name, records) for name in named(table)])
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
    header = ["problem", "SOLO at 10", "local at 10", "SOLO at 30", "local at 30", "MMA's end"]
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


def _solve_seconds(runs: list[Record]) -> float:
    """Zero where the solves were not timed, as MMA's on arrays."""
    return float(np.median([run["solve"] for run in runs]))


def _time_cell(seconds: float, pace: float = 1.0) -> str:
    """`pace` is the time of one solve in our runs, over that in these."""
    if not math.isfinite(seconds):
        return "missed"
    uneven = max(pace, 1 / pace) >= UNEVEN
    return f"{seconds:.1f}" + (f" ({seconds * pace:.1f} at our pace)" if uneven else "")


def _timed_row(name: str, records: list[Record]) -> list[object]:
    """The break-even is the twin's own time over the solves that it saves on the local one."""
    case, target = CASES[name], targets_of(name)[-1]
    ours, mma, local = (select(records, name, method) for method in ("fields", "mma", "local"))
    seconds, solve = _seconds(ours, target), _solve_seconds(ours)
    row: list[object] = [name, f"{case.variables:,}", target]
    row += [to_target(ours, target), _time_cell(seconds)]
    if not mma:  # it has no adjoint
        return [*row, "", "", ""]
    pace = solve / (_solve_seconds(mma) or solve)
    row += [to_target(mma, target), _time_cell(_seconds(mma, target), pace)]
    if "local" not in case.methods:
        return [*row, final(mma, 4)]
    count, theirs = (
        np.median([min(evaluations_to(r, target), r["evaluations"]) for r in runs])
        for runs in (ours, local)
    )
    own = seconds - count * solve
    even = f"{own / (theirs - count):.2f}" if theirs > count and math.isfinite(own) else "none"
    # Stored runs that stopped at an easier target say nothing of this one.
    stopped = any(run["targets"][-1] != target for run in local)
    return [*row, *(["", ""] if stopped else [to_target(local, target), even])]


def _rough_row(name: str, records: list[Record]) -> list[object]:
    each = [select(records, name, method) for method in ("fields", "local")]
    medians = (
        np.median([curve(run, count) for run in runs]) for count in (10, 30) for runs in each
    )
    return [name, *(f"{it:.3g}" for it in medians), final(select(records, name, "mma"), 3)]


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
