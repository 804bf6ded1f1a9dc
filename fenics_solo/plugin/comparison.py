"""SOLO beside MMA on one problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from ..evaluation.mpi import is_root
from ..report.tables import tabulate
from .mma import MMASolver
from .solo import SOLOSolver


def compare(problem: Any, parameters: Mapping[str, Any] | None = None) -> dict[str, OptimizeResult]:
    """Run both solvers from the same start, print a table, and return their results by name.

    MMA takes those `parameters` that apply to it. It ignores `values`, so for a discrete
    problem its row is the continuous relaxation. The tape is left at SOLO's design.
    """
    given = dict(parameters or {})
    solo = SOLOSolver(problem, {k: v for k, v in given.items() if k != "difference_step"})
    mma = MMASolver(problem, {k: v for k, v in given.items() if k in MMASolver.option_names})
    mma.solve()
    solo.solve()
    results = {"SOLO": solo.result, "MMA (relaxed)" if "values" in given else "MMA": mma.result}
    if is_root():
        print(tabulate(results))
    return results
