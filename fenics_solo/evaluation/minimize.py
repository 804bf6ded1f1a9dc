"""The search for a function of a NumPy array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from ..errors import ProblemError
from ..search.inputs import read_constraints, read_design
from ..search.options import RUN, SEARCH, parse_options
from ..search.types import Array
from .driver import Task, run
from .objective import Objective


def minimize(
    fun: Callable[[Array], Any],
    x0: Any,
    *,
    bounds: Any = None,
    constraints: Any = (),
    **options: Any,
) -> OptimizeResult:
    """Minimise `fun(x)` from `x0`, without gradients and in few evaluations.

    `x` is always a flat array. `bounds` and `constraints` are SciPy's. A `LinearConstraint` is
    met by every design that `fun` sees; a `NonlinearConstraint` is learned. The result's `x` is
    the best feasible design that was evaluated. docs/options.md lists the options.
    """
    chosen = parse_options(options, SEARCH | RUN | {"executor"}, "minimize")
    if not callable(fun):
        raise ProblemError(f"fun must be a function, not {fun!r}.")
    start = read_design(x0, "x0")
    parsed = read_constraints(constraints, start.size)
    objective = Objective(fun, parsed.functions, parsed.limits)
    return run(Task(objective, start, bounds, constraints, chosen))
