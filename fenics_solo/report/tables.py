"""Results as text and CSV."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from scipy.optimize import OptimizeResult

from ..history import History
from ..ranks import is_root
from ..types import FilePath


def seconds_spent(history: History) -> tuple[float, float, float]:
    """Seconds of FEM (summed over workers), of training and of search."""
    loops = history.loops
    return (
        sum(loop.fem_time for loop in loops),
        sum(loop.training_time for loop in loops),
        sum(loop.search_time for loop in loops),
    )


def tabulate(results: Mapping[str, OptimizeResult]) -> str:
    """One row for each named result."""
    width = max(map(len, [*results, "method"]))
    rows = [f"{'method':{width}}   objective  feasible  solves  adjoint solves  seconds"]
    for name, result in results.items():
        solves = result.nfev + result.get("extra_solves", 0)
        rows.append(
            f"{name:{width}}  {result.fun:10.5g}  {'yes' if result.feasible else 'no':>8}  "
            f"{solves:6}  {result.get('njev', 0):14}  {sum(seconds_spent(result.history)):7.1f}"
        )
    return "\n".join(rows)


def summarise(result: OptimizeResult) -> str:
    causes = Counter(e.error for e in result.history if e.failed)
    fem, training, search = seconds_spent(result.history)
    lines = [
        result.message,
        f"{result.nfev} evaluations in {result.nit} loops, of which {causes.total()} failed",
        f"best objective {result.fun:.8g} ({'feasible' if result.feasible else 'not feasible'})",
        f"seconds: {fem:.1f} evaluating, {training:.1f} training, {search:.1f} searching",
        *(f"{count} times: {cause}" for cause, count in causes.most_common(5)),
    ]
    return "\n".join(lines)


def write_history(result: OptimizeResult, path: FilePath) -> None:
    """Write a CSV file with one row for each evaluation, and its variables last.

    Parameters
    ----------
    result
        From a solver, `minimize` or `load_run`.
    path
        The file to write. Its folder is made if need be.

    Raises
    ------
    OSError
        If `path` cannot be written.

    Examples
    --------
    >>> result = minimize(sum, [0.5, 0.5], bounds=(0, 1), max_evaluations=8)
    >>> write_history(result, "history.csv")
    """
    if not is_root():
        return
    history = result.history
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        header = ["evaluation", "loop", "origin", "value", "best", "violation", "seconds", "error"]
        writer.writerow(header + [f"x{i}" for i in range(history[0].x.size if history else 0)])
        for number, (e, best) in enumerate(zip(history, history.best_values, strict=True), 1):
            row = [number, e.loop, e.origin, e.value, best, e.violation, e.seconds, e.error]
            writer.writerow(row + e.x.tolist())
