"""Read designs, values and constraints in the forms that SciPy users write."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..errors import ProblemError
from ..outcomes import Limits
from ..types import Array, ConstraintsLike

_MOST_VALUES = 10**6  # a range takes no memory until it is read


@dataclass(frozen=True)
class Constraints:
    """`lower <= matrix @ x <= upper`, and functions of x with their limits."""

    matrix: sparse.csr_matrix
    lower: Array
    upper: Array
    functions: Sequence[Any]  # of a design, and some also of its fields
    limits: Sequence[Limits]
    jacobians: Sequence[Callable[[Array], Any] | None]

    def kept_feasible(self, design: Array) -> bool:
        """Whether `design` meets the inequalities that no solved design may break."""
        return all(
            limit.kept_by(function(design.copy()))
            for function, limit in zip(self.functions, self.limits, strict=True)
            if np.any(limit.kept)
        )


def read_numbers(design: object, name: str, size: int | None = None) -> Array:
    try:
        x = np.array(design, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be an array of numbers: {error}") from None
    if x.size == 0 or not np.isfinite(x).all():
        raise ProblemError(f"{name} must hold at least one number, and only finite ones.")
    if size not in (None, x.size):
        raise ProblemError(f"{name} has {x.size} entries, but there are {size} variables.")
    return x + 0.0  # -0.0 and 0.0 are one design


def is_number_list(values: object) -> bool:
    _require_short(values)
    return isinstance(values, Collection) and all(isinstance(v, Real | np.bool_) for v in values)


def read_values(values: Any, size: int) -> list[Array | None]:
    """Take one list for all variables, or a list (None if continuous) for each."""
    if values is None:
        return [None] * size
    if is_number_list(values):
        return [_listed(list(values))] * size
    if not hasattr(values, "__len__") or isinstance(values, str) or len(values) != size:
        raise ProblemError(f"values must be one list of numbers, or {size} lists: one a variable.")
    given = list(values)  # a field's million entries are one list, which is read once
    distinct = {id(v): v for v in given if v is not None}
    lists = {key: _listed(v) for key, v in distinct.items()}
    return [lists.get(id(v)) for v in given]


def _listed(values: object) -> Array:
    _require_short(values)
    return np.unique(read_numbers(values, "values"))


def _require_short(values: object) -> None:
    if isinstance(values, range) and len(values) > _MOST_VALUES:
        raise ProblemError(
            f"A range of values may hold {_MOST_VALUES:,} at most: let the variable be continuous."
        )


def read_constraints(constraints: ConstraintsLike, size: int) -> Constraints:
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable | None):
        constraints = [constraints]
    rows, lower, upper = [sparse.csr_matrix((0, size))], [np.empty(0)], [np.empty(0)]
    functions, limits, jacobians = [], [], []
    for constraint in () if constraints is None else constraints:
        if isinstance(constraint, dict) and constraint.get("type") in ("eq", "ineq"):
            top = 0.0 if constraint["type"] == "eq" else np.inf
            arguments, jacobian = tuple(constraint.get("args", ())), constraint.get("jac")
            jacobian = WithArguments(jacobian, arguments) if callable(jacobian) else None
            constraint = NonlinearConstraint(
                WithArguments(constraint["fun"], arguments), 0.0, top, jacobian
            )
        if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
            raise ProblemError(
                f"Constraints must be LinearConstraint or NonlinearConstraint, not {constraint!r}."
            )
        low, high = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
        if not np.all(low <= high):
            raise ProblemError("A constraint's limits are crossed or NaN: no design can meet it.")
        if isinstance(constraint, NonlinearConstraint):
            functions.append(constraint.fun)
            jacobians.append(constraint.jac if callable(constraint.jac) else None)
            limits.append(Limits(low, high, np.asarray(constraint.keep_feasible, bool)))
            continue
        matrix = sparse.csr_matrix(constraint.A, dtype=float)
        if matrix.shape[1] != size or not np.isfinite(matrix.data).all():
            raise ProblemError(f"A linear constraint needs {size} columns of finite numbers.")
        rows.append(matrix)
        lower.append(low)
        upper.append(high)
    stacked = sparse.vstack(rows, format="csr")
    return Constraints(stacked, np.hstack(lower), np.hstack(upper), functions, limits, jacobians)


def read_coordinates(
    coordinates: ArrayLike | None, shape: Sequence[int] | None, size: int
) -> Array | None:
    """Where each variable lies, one row each, if the user said."""
    if shape is not None:
        if np.prod(shape) != size:
            raise ProblemError(f"shape {tuple(shape)} does not hold the {size} variables.")
        return np.indices(tuple(shape), dtype=float).reshape(len(shape), -1).T
    if coordinates is None:
        return None
    points = read_numbers(coordinates, "coordinates")
    if np.shape(coordinates)[:1] != (size,):
        raise ProblemError(f"coordinates needs one row for each of the {size} variables.")
    return points.reshape(size, -1)


@dataclass(frozen=True)
class WithArguments:
    """Unlike a closure, this can be pickled for an executor."""

    function: Callable[..., Any]
    arguments: tuple[object, ...]

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.arguments)
