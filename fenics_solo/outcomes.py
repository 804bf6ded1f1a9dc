"""Turn whatever a user's function returns into an `Outcome`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import ProblemError
from .history import Outcome
from .types import Array

MOST_COLUMNS = 64  # of fields: each adds about a hundred features
_LARGEST_FIELD = 1e100


@dataclass(frozen=True)
class Limits:
    """`lower <= c <= upper` for the values of one nonlinear constraint."""

    lower: Array
    upper: Array
    kept: Array | bool = False  # SciPy's keep_feasible

    def kept_by(self, values: ArrayLike) -> bool:
        c = np.ravel(np.asarray(values, dtype=float))
        met = (self.lower == self.upper) | ((self.lower <= c) & (c <= self.upper))
        return bool(np.all(met | ~np.asarray(self.kept)))

    def sides(self, count: int) -> tuple[Array, Array, Array, Array]:
        """List each finite limit as its row, its sign, its level and whether it is an equality.

        They are in the order of `split`, where a slack is sign * (c[row] - level).
        """
        lower, upper = np.broadcast_to(self.lower, count), np.broadcast_to(self.upper, count)
        levels, equal = np.r_[lower, upper, lower], lower == upper
        kept = np.flatnonzero(np.r_[~equal, ~equal, equal] & np.isfinite(levels))
        return (
            kept % count,
            np.where(kept // count == 1, -1.0, 1.0),
            levels[kept],
            kept // count == 2,
        )

    def split(self, values: ArrayLike) -> tuple[Array, Array]:
        """Return the slack of the inequalities and the residual of the equalities."""
        c = np.ravel(np.asarray(values, dtype=float))
        if not np.isfinite(c).all():
            raise ValueError("a constraint gave NaN or infinity")
        lower, upper = np.broadcast_to(self.lower, c.shape), np.broadcast_to(self.upper, c.shape)
        equal = lower == upper
        above, below = (c - lower)[~equal], (upper - c)[~equal]
        slack = np.concatenate([above, below])
        return slack[np.isfinite(slack)], (c - lower)[equal]


def levels_of(limits: Sequence[Limits], count: int) -> tuple[Array, Array] | None:
    """Give the sign and the level of each of an outcome's `count` constraint values.

    None if it cannot be told how many of them each constraint has.
    """
    sizes = [max(limit.lower.size, limit.upper.size) for limit in limits]
    each = [limit.sides(size)[0].size for limit, size in zip(limits, sizes, strict=True)]
    unsized = [k for k, size in enumerate(sizes) if size == 1 and each[k]]
    if len(unsized) == 1:
        sizes[unsized[0]] += max(count - sum(each), 0) // each[unsized[0]]
    sides = [limit.sides(size) for limit, size in zip(limits, sizes, strict=True)]
    if not sides or sum(rows.size for rows, *_ in sides) != count:
        return None
    _, signs, levels, equal = map(np.concatenate, zip(*sides, strict=True))
    order = np.argsort(equal, kind="stable")
    return signs[order], levels[order]


class OfFields:
    """Marks a function that takes a solve's fields after its design."""

    def __call__(self, design: Array, fields: Any) -> Array:
        raise NotImplementedError


def constraint_values(
    functions: Sequence[Callable[..., ArrayLike]], design: Array, fields: Any
) -> list[ArrayLike]:
    return [
        f(design.copy(), fields) if isinstance(f, OfFields) else f(design.copy()) for f in functions
    ]


def describe(error: BaseException) -> str:
    """One line for an exception. DOLFIN wraps its cause in a banner of asterisks."""
    lines = [line.strip("* ") for line in str(error).splitlines()]
    causes = [line for line in lines if line.startswith(("Error:", "Reason:"))]
    return f"{type(error).__name__}: {' '.join(' '.join(causes or lines).split())}"


def judge(
    value: Any, constraints: Sequence[ArrayLike] = (), limits: Sequence[Limits] = ()
) -> Outcome:
    """The outcome of an objective `value` and one array of values for each of `limits`."""
    if isinstance(value, BaseException):
        return Outcome(error=describe(value))
    try:
        if isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        number = float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError, RuntimeError):
        shown = " ".join(repr(value).split())[:60]
        return Outcome(error=f"the objective returned {shown}, which is not a real scalar")
    if not math.isfinite(number):
        return Outcome(error=f"the objective returned {'NaN' if math.isnan(number) else number}")
    if not limits:
        return Outcome(number)
    try:
        parts = [limit.split(c) for limit, c in zip(limits, constraints, strict=True)]
    except (TypeError, ValueError) as error:
        return Outcome(error=f"unusable constraint values: {error}")
    inequalities, equalities = map(np.concatenate, zip(*parts, strict=True))
    return Outcome(number, inequalities, equalities)


def usable_fields(outcome: Outcome) -> Array | None:
    """Entries whose squares are not finite count as zero, unless most are such."""
    if outcome.failed or (fields := outcome.fields) is None:
        return None
    usable = is_usable(fields)
    return fields if usable.all() else np.where(usable, fields, 0) if usable.mean() > 0.5 else None


def is_usable(values: Array) -> Array:
    return np.abs(values) < _LARGEST_FIELD


class FieldReader:
    """Takes the fields that a user gives for each design, and holds them to one shape."""

    def __init__(self, size: int) -> None:
        self._size, self._columns = size, 0

    def __call__(self, given: ArrayLike | None) -> Array | None:
        if given is None:
            return None
        try:
            if np.iscomplexobj(given):
                raise ValueError("they are complex: give real and imaginary parts as columns")
            fields = np.array(given, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise ProblemError(f"The fields must be an array of real numbers: {error}") from None
        if not np.isfinite(fields).any() and fields.size:
            return None
        # Rows may be laid out as a grid, such as (nx, ny, columns).
        if self._size not in (math.prod(fields.shape[:-1]), fields.size) or not fields.size:
            raise ProblemError(
                f"The fields need one row for each of the {self._size} variables, and a column "
                f"for each quantity, but their shape is {fields.shape}."
            )
        fields = fields.reshape(self._size, -1)
        if fields.shape[1] > MOST_COLUMNS:
            raise ProblemError(
                f"The fields have {fields.shape[1]} columns, and the limit is {MOST_COLUMNS}. "
                "Sum their squares over load cases or time steps."
            )
        self._columns = self._columns or fields.shape[1]
        if fields.shape[1] != self._columns:
            raise ProblemError(
                f"The fields had {self._columns} columns, and now have {fields.shape[1]}."
            )
        return fields
