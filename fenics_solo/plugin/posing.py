"""The problem as the user gives it to a solver."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from pyadjoint import ReducedFunctional
from pyadjoint.optimization.constraints import Constraint
from pyadjoint.optimization.optimization_problem import MinimizationProblem, OptimizationProblem

from ..errors import ProblemError
from ..space.bounds import bound_pairs
from .controls import flatten

ProblemLike: TypeAlias = OptimizationProblem | ReducedFunctional
ControlBounds: TypeAlias = Sequence[object] | None  # numbers, Constants, Functions, or pairs
ControlConstraints: TypeAlias = Constraint | Iterable[Constraint] | None


def as_problem(
    given: ProblemLike, bounds: ControlBounds, constraints: ControlConstraints
) -> OptimizationProblem:
    """Take a problem as it is, or wrap a bare reduced functional in one."""
    if isinstance(given, OptimizationProblem):
        if bounds is not None or constraints is not None:
            raise ProblemError(
                "Give bounds and constraints to the problem, not also to the solver."
            )
        return given
    functional = getattr(given, "rf", given)  # a ReducedFunctionalNumPy wraps the real one
    if not isinstance(functional, ReducedFunctional):
        raise ProblemError(f"Expected a MinimizationProblem or a ReducedFunctional, not {given!r}.")
    problem = MinimizationProblem(functional)
    problem.constraints = constraints
    if bounds is not None:  # set afterwards, as pyadjoint refuses a Constant for a Function
        problem.bounds = _for_each_control(bounds, functional)
    return problem


def _for_each_control(bounds: ControlBounds, functional: ReducedFunctional) -> list[Any]:
    sizes = [flatten(control.tape_value()).size for control in functional.controls]
    count, scalars = len(sizes), max(sizes) == 1 < len(sizes)
    pairs = bound_pairs(bounds, count, (list, tuple, np.ndarray) if scalars else (list, tuple))
    if len(pairs) == count:
        return pairs
    if set(sizes) == {count} and all(_is_long(side, count, list | tuple) for side in pairs[0]):
        warnings.warn(
            "These bounds could be for each control, or for each entry of all controls. They are "
            "read as the second. Write a list of tuples, one for each control, to be sure.",
            stacklevel=2,
        )

    def shared_out(side: Any) -> list[Any]:
        """[lowers, uppers] is how pyadjoint's `minimize` takes them, and flat arrays how SciPy."""
        if set(sizes) != {count} and _is_long(side, count, list | tuple | np.ndarray):
            return list(side)
        if _is_long(side, sum(sizes), np.ndarray):
            return np.split(side, np.cumsum(sizes)[:-1])
        return [side] * count

    return list(zip(*map(shared_out, pairs[0]), strict=True))


def _is_long(side: Any, length: int, kinds: Any) -> bool:
    return isinstance(side, kinds) and getattr(side, "ndim", 1) == 1 and len(side) == length


def constraints_of(problem: OptimizationProblem) -> object:
    """A generator can be read only once, and the problem may be solved again."""
    if isinstance(given := problem.constraints, Iterator):
        problem.constraints = list(given)
    elif isinstance(members := getattr(given, "constraints", None), list):
        members[:] = [list(c) if isinstance(c, Iterator) else c for c in members]
    return problem.constraints
