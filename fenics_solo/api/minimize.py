"""The search for a function of a NumPy array."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..errors import ProblemError
from ..evaluation.driver import run
from ..evaluation.objective import Objective
from ..fem.grid import Grid
from ..options import RUN, SEARCH, parse_options
from ..ranks import is_root
from ..search.strategy import StrategyFactory
from ..search.task import Task
from ..space.grids import LARGE_FIELD
from ..space.inputs import WithArguments
from ..types import Array, BoundsLike, ConstraintsLike, Value
from .field_functions import OnTensors
from .meshed import task_on_mesh
from .strategies import state_flag, strategy_factory

logger = logging.getLogger("fenics_solo")


def minimize(
    fun: Callable[[Array], Value | tuple[Value, Any]],
    x0: ArrayLike,
    *,
    args: tuple[object, ...] | None = None,
    bounds: BoundsLike = None,
    constraints: ConstraintsLike = (),
    **options: object,
) -> OptimizeResult:
    """Minimise `fun(x)` from `x0`, without gradients and in few evaluations.

    Parameters
    ----------
    fun
        Takes a flat array and returns a number. An exception or NaN is a failed evaluation.
        With `state=True` it returns `(value, fields)`: the solution's fields have one row for
        each variable and a column for each local quantity, and make large designs affordable.
        With a `mesh`, which needs no `state`, they are a dict of arrays with a row for each point
        or cell, or a `meshio.Mesh` that holds those. The twin then learns the equations from them.
        With `objective`, it returns those fields alone.
    x0
        The start. One that breaks a bound or a linear constraint is moved. On a `mesh`, several
        design fields lie end to end, or are the columns of an array.
    args
        Further arguments of `fun`. SciPy passes them when this is its `method`.
    bounds
        SciPy's `Bounds`, a `(lower, upper)` pair for each variable, or one pair for all. Where
        there are none, the search finds each variable's scale.
    constraints
        SciPy's. A `LinearConstraint` is met by every design that `fun` sees, and a
        `NonlinearConstraint` is learned, unless there is a `mesh` and it has a `jac` or is plain
        NumPy. A `FieldConstraint` is a limit on the fields.
    **options
        Most often `max_evaluations` (the budget), `seed`, `values` (the allowed ones, such as
        `(0, 1)`), `mesh`, `shape` or `coordinates` (where the variables lie), `objective` (the
        value as a function of the fields), `workers` and `run_dir` (to keep every evaluation, and
        resume). docs/options.md has them all.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` is the best feasible design that was evaluated, and `fun` its value. It also has
        `feasible`, `success`, `message`, `nfev`, `seed` and the whole `history`. With a `mesh`,
        `control` is a `meshio.Mesh` that holds the design, for `write_design`, and `twin` is the
        learned model.

    Raises
    ------
    OptionError, ProblemError
        For an unknown option, or a start, bound or constraint that cannot be used.
    EvaluationError
        If nearly all evaluations fail. It holds the `result` so far.
    JournalError
        If `run_dir` holds another problem, is in use, or cannot be written.

    Examples
    --------
    >>> def cost(x):
    ...     return abs(x - 0.3).max()
    >>> minimize(cost, [0.9, 0.9], bounds=(0, 1), max_evaluations=60, seed=0).x.round(1)
    array([0.3, 0.3])
    """
    by_scipy = {"jac", "hess", "hessp"} <= options.keys()
    options = {
        name: value for name, value in options.items() if name not in ("jac", "hess", "hessp")
    }
    if by_scipy:
        options["callback"] = _as_scipy_calls(options.get("callback"))
        bounds = _as_scipy_reads(bounds)
    chosen = parse_options(
        options, SEARCH | RUN | {"executor", "mesh", "objective", "ties"}, "minimize"
    )
    if not callable(fun):
        raise ProblemError(f"fun must be a function, not {fun!r}.")
    if args is not None:
        fun = WithArguments(fun, args if isinstance(args, tuple) else (args,))
    task = task_on_mesh(x0, bounds, constraints, chosen)
    # On a mesh, unless it is said beforehand, the first solve shows whether there are fields.
    state = state_flag(task.options) if chosen.mesh is not None else bool(state_flag(chosen))
    factory = _on_values(task) if state is False else strategy_factory(task, True)
    objective = Objective(
        fun,
        task.constraints.functions,
        task.constraints.limits,
        paired=state,
        arrange=task.arrange,
        value_of=chosen.objective and OnTensors(chosen.objective),
    )
    result = run(
        task, objective, factory, on_values=partial(_on_values, task) if state is None else None
    )
    result.control_bounds = [(task.space.lower.min(), task.space.upper.max())]
    result.coordinates = task.coordinates
    if chosen.mesh is not None and result.x is not None:
        grid, columns = Grid(chosen.mesh), np.array([part.columns for part in task.parts])
        result.control = grid.with_design(result.x[columns])
        if result.sensitivity is not None:
            result.sensitivity_field = grid.with_design(
                result.sensitivity[columns] / task.parts[0].volumes
            )
    return result


def _on_values(task: Task) -> StrategyFactory:
    factory = strategy_factory(task, False)
    if task.space.size > LARGE_FIELD and is_root():
        logger.warning(
            "%d variables need thousands of evaluations. With state=True and the solution's "
            "fields, about a hundred may do.", task.space.size,
        )  # fmt: skip
    return factory


def _as_scipy_reads(bounds: Any) -> Any:
    """To SciPy any sequence of pairs has a pair for each variable, or one for all."""
    given: list[Any] = list(bounds) if np.iterable(bounds) else []
    if not given or not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in given):
        return bounds
    pairs = [tuple(None if it is None else np.asarray(it).item() for it in pair) for pair in given]
    return pairs[0] if len(pairs) == 1 else pairs


def _as_scipy_calls(callback: Any) -> Any:
    """It gets the design, unless its one parameter is named `intermediate_result`."""
    if not callable(callback):
        return callback
    with suppress(ValueError):  # a built-in may have no signature
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda result: callback(intermediate_result=result)
    return lambda result: result.x is None or callback(result.x)
