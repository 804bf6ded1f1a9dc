"""Turn whatever a user's function returns into an `Outcome`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .history import Outcome
from .types import Array


@dataclass(frozen=True)
class Limits:
    """`lower <= c <= upper` for the values of one nonlinear constraint."""

    lower: Array
    upper: Array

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
