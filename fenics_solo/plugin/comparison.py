"""SOLO beside MMA on one problem."""

from __future__ import annotations

from collections.abc import Mapping

from scipy.optimize import OptimizeResult

from ..foreign import is_foreign
from ..ranks import is_root
from ..report.tables import tabulate
from .mma import MMASolver
from .posing import ProblemLike
from .solo import SOLOSolver


def compare(
    problem: ProblemLike, parameters: Mapping[str, object] | None = None
) -> dict[str, OptimizeResult]:
    """Run `SOLOSolver` and `MMASolver` from the same start, and print a table.

    Parameters
    ----------
    problem
        A `MinimizationProblem` or `MaximizationProblem`. The tape is left at SOLO's design.
    parameters
        Each solver takes those that apply to it. MMA ignores `values`, so for a discrete problem
        its row is the continuous relaxation.

    Returns
    -------
    dict
        The two results by name, which `plot` draws side by side.

    Raises
    ------
    SoloError
        Whatever either solver raises.

    Examples
    --------
    >>> results = compare(problem, {"max_evaluations": 20})
    method ...
    >>> list(results)
    ['SOLO', 'MMA']
    """
    given = dict(parameters or {})
    solo = SOLOSolver(problem, {k: v for k, v in given.items() if k != "difference_step"})
    mma = MMASolver(
        problem, {k: v for k, v in given.items() if k in MMASolver.option_names or is_foreign(k)}
    )
    mma.solve()
    solo.solve()
    results = {"SOLO": solo.result, "MMA (relaxed)" if "values" in given else "MMA": mma.result}
    if is_root():
        print(tabulate(results))
    return results
