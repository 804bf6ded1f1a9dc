"""An objective and constraints that are given as functions of the design and the fields."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint

from ..errors import ProblemError
from ..fem.named_fields import read_arrays
from ..outcomes import OfFields
from ..twin.objective.tensors import FieldFunction, evaluate
from ..types import Array


class FieldConstraint(NonlinearConstraint):
    """The limit `lb <= f(x, fields) <= ub`, for `minimize` and `Optimizer` with a `mesh`.

    It reads the fields of the solve that has just run, so it costs no second solve, and the twin
    uses it as it is.

    Parameters
    ----------
    f
        Gets the flat design and a dict of the fields, all as PyTorch tensors, and returns a number
        or several.
    lb, ub
        The limits, each one number or one for each value. Equal ones make an equality.

    Raises
    ------
    ProblemError
        If `f` is no function.

    Examples
    --------
    >>> cool = FieldConstraint(lambda x, fields: fields["T"].max(), -np.inf, 80)
    """

    def __init__(self, f: FieldFunction, lb: ArrayLike = -np.inf, ub: ArrayLike = np.inf) -> None:
        if not callable(f):
            raise ProblemError(
                f"A FieldConstraint needs a function of x and the fields, not {f!r}."
            )
        super().__init__(OnTensors(f), lb, ub)


@dataclass(frozen=True)
class OnTensors(OfFields):
    function: FieldFunction

    def __call__(self, design: Array, fields: Any) -> Array:
        return evaluate(self.function, design, read_arrays(None, fields))
