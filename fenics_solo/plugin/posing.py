"""The problem as the user gives it to a solver."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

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
    problem, count = MinimizationProblem(functional), len(functional.controls)
    problem.constraints = constraints
    if bounds is not None:  # set afterwards, as pyadjoint refuses a Constant for a Function
        pairs = bound_pairs(bounds, count, (list, tuple))
        sides = all(isinstance(side, list | tuple) and len(side) == count for side in pairs[0])
        if len(pairs) < count and sides and not _fits_each(functional, count):
            pairs = list(zip(*pairs[0], strict=True))  # [lowers, uppers], as pyadjoint's minimize
        problem.bounds = pairs * (count // len(pairs))
    return problem


def _fits_each(functional: ReducedFunctional, count: int) -> bool:
    """Whether a list of `count` bounds might be one for each entry of every control."""
    if fits := all(flatten(c.tape_value()).size == count for c in functional.controls):
        warnings.warn(
            "These bounds could be for each control, or for each entry of all controls. They are "
            "read as the second. Write a list of tuples, one for each control, to be sure.",
            stacklevel=2,
        )
    return fits


def constraints_of(problem: OptimizationProblem) -> object:
    """A generator can be read only once, and the problem may be solved again."""
    if isinstance(given := problem.constraints, Iterator):
        problem.constraints = list(given)
    elif isinstance(members := getattr(given, "constraints", None), list):
        members[:] = [list(c) if isinstance(c, Iterator) else c for c in members]
    return problem.constraints
