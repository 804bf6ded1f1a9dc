"""Read the start, bounds, values and constraints in the forms that SciPy users write."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..errors import ProblemError
from .options import Options
from .outcomes import Limits
from .space import Space
from .types import Array

MOST_VARIABLES = 5000


@dataclass(frozen=True)
class Constraints:
    """`lower <= matrix @ x <= upper`, and functions of x with their limits."""

    matrix: Array
    lower: Array
    upper: Array
    functions: Sequence[Callable[[Array], Any]]
    limits: Sequence[Limits]


def read_design(design: Any, name: str, size: int | None = None) -> Array:
    try:
        x = np.array(design, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be an array of numbers: {error}") from None
    if x.size == 0 or not np.isfinite(x).all():
        raise ProblemError(f"{name} must hold at least one number, and only finite ones.")
    if size not in (None, x.size):
        raise ProblemError(f"{name} has {x.size} entries, but there are {size} variables.")
    return x + 0.0  # -0.0 and 0.0 are one design


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Take `Bounds`, a pair for each variable, or one `(lower, upper)` for all."""
    sides: list[Any]
    try:
        if bounds is None:
            sides = [None, None]
        elif isinstance(bounds, Bounds):
            sides = [bounds.lb, bounds.ub]
        elif len(bounds) == size and all(np.shape(pair) == (2,) for pair in bounds):
            sides = list(zip(*bounds, strict=True))
        else:
            sides = list(bounds)
        lower, upper = (np.broadcast_to(np.array(s, dtype=float).ravel(), size) for s in sides)
    except (TypeError, ValueError):
        raise ProblemError(
            f"bounds must be a Bounds, one (lower, upper) pair, or {size} such pairs."
        ) from None
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    for i in np.flatnonzero(lower > upper)[:1]:
        raise ProblemError(f"The bounds of variable {i} are crossed: {lower[i]:g} > {upper[i]:g}.")
    return lower, upper


def is_number_list(values: Any) -> bool:
    return hasattr(values, "__len__") and all(isinstance(v, Real | np.bool_) for v in values)


def read_values(values: Any, size: int) -> list[Array | None]:
    """Take one list for all variables, or a list (None if continuous) for each."""
    if values is None:
        return [None] * size
    if is_number_list(values):
        return [np.unique(read_design(list(values), "values"))] * size
    if not hasattr(values, "__len__") or isinstance(values, str) or len(values) != size:
        raise ProblemError(f"values must be one list of numbers, or {size} lists: one a variable.")
    return [None if v is None else np.unique(read_design(v, "values")) for v in values]


def read_constraints(constraints: Any, size: int) -> Constraints:
    if isinstance(constraints, LinearConstraint | NonlinearConstraint | dict):
        constraints = [constraints]
    rows, lower, upper = [np.empty((0, size))], [np.empty(0)], [np.empty(0)]
    functions, limits = [], []
    for constraint in constraints or ():
        if isinstance(constraint, dict) and constraint.get("type") in ("eq", "ineq"):
            top = 0.0 if constraint["type"] == "eq" else np.inf
            function = _WithArguments(constraint["fun"], tuple(constraint.get("args", ())))
            constraint = NonlinearConstraint(function, 0.0, top)
        if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
            raise ProblemError(
                f"Constraints must be LinearConstraint or NonlinearConstraint, not {constraint!r}."
            )
        low, high = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
        if not np.all(low <= high):
            raise ProblemError("A constraint's limits are crossed or NaN: no design can meet it.")
        if isinstance(constraint, NonlinearConstraint):
            functions.append(constraint.fun)
            limits.append(Limits(low, high))
            continue
        matrix = constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A
        if matrix.shape[1] != size or not np.isfinite(matrix).all():
            raise ProblemError(f"A linear constraint needs {size} columns of finite numbers.")
        rows.append(np.asarray(matrix))
        lower.append(low)
        upper.append(high)
    return Constraints(np.vstack(rows), np.hstack(lower), np.hstack(upper), functions, limits)


def read_coordinates(coordinates: Any, shape: Sequence[int] | None, size: int) -> Array | None:
    """Where each variable lies, one row each, if the user said."""
    if shape is not None:
        if np.prod(shape) != size:
            raise ProblemError(f"shape {tuple(shape)} does not hold the {size} variables.")
        return np.indices(tuple(shape), dtype=float).reshape(len(shape), -1).T
    if coordinates is None:
        return None
    points = read_design(coordinates, "coordinates")
    if np.shape(coordinates)[:1] != (size,):
        raise ProblemError(f"coordinates needs one row for each of the {size} variables.")
    return points.reshape(size, -1)


def read_space(size: int, bounds: Any, constraints: Constraints, options: Options) -> Space:
    return Space(
        read_bounds(bounds, size),
        read_values(options.values, size),
        (constraints.matrix, constraints.lower, constraints.upper),
        read_coordinates(options.coordinates, options.shape, size),
    )


@dataclass(frozen=True)
class _WithArguments:
    """Unlike a closure, this can be pickled for an executor."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.arguments)
