"""pyadjoint's constraints as functions of the variables, sorted into linear and learned."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial, singledispatch
from typing import Any

import numpy as np
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, MergedConstraints
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..errors import ProblemError
from ..space.linearity import FEW_COEFFICIENTS, AffineRows, Finder, Probes
from ..space.tracing import is_traceable, traced_jacobian
from ..types import Array, Matrix
from .controls import Controls, flatten
from .from_scipy import restated
from .script import Script
from .tape import TapeView
from .variables import Variables

_SUSPECT_REPEATS = 10


class UserConstraint:
    """One constraint object, evaluated on the flat array of all controls.

    One on a UFL `form` also lists the coefficients that it is `given`.
    """

    form: Any = None
    given: Sequence[Any] = ()

    def __init__(self, constraint: Constraint, script: Script | None) -> None:
        self.constraint, self._at = constraint, nullcontext if script is None else script.at
        self.seems_constant: bytes | None = None  # its values, if all probes gave the same
        self._early: list[bytes] = []
        self.upper = 0.0 if isinstance(constraint, EqualityConstraint) else np.inf
        self.affine: AffineRows | None = None

    @property
    def name(self) -> str:
        return type(self.constraint).__name__

    def function(self, numbers: Array) -> Array:
        with self._at(numbers):
            return flatten(self.constraint.function(numbers.copy()))

    def jacobian(self, numbers: Array) -> Matrix | None:
        try:
            with self._at(numbers):
                rows = self.constraint.jacobian(numbers.copy())
        except NotImplementedError:
            return None
        if rows is None or sparse.issparse(rows):
            return rows
        return flatten(rows).reshape(-1, numbers.size)

    def recognise(self, variables: Variables, thorough: bool) -> None:
        """Find the linear rows. The attribute `linear = False` spares a constraint the probing."""
        if not variables.affine or getattr(self.constraint, "linear", None) is False:
            return
        lower, upper = variables.box()
        probes = Probes(lambda x: self.function(variables.expand(x)), lower, upper)
        self.seems_constant = probes.constant
        if not probes.straight.any():
            return
        pull_back = variables.pull_back
        finders: list[Finder] = [
            lambda x: pull_back(self.jacobian(variables.expand(x))),
            *(partial(_multiple, probes, sums) for sums in variables.usual_sums()),
            lambda x: pull_back(traced_jacobian(self.constraint.function, variables.expand(x))),
        ]
        if one_at_a_time := thorough or (lower < upper).sum() <= FEW_COEFFICIENTS:
            finders.append(probes.one_at_a_time)
        self.affine = probes.rows(finders)
        found = 0 if self.affine is None else self.affine.mask.sum()
        if found < probes.straight.sum() and not one_at_a_time:
            warnings.warn(
                f"{self.name} may be linear, but without a jacobian that fits it can only be "
                "learned, and designs that break it will be solved too.",
                stacklevel=2,
            )

    @property
    def is_learned(self) -> bool:
        return self.affine is None or not self.affine.mask.all()

    def differentiator(self, start: Array) -> Callable[[Array], Matrix | None] | None:
        """Find its Jacobian, if it depends on the design alone. The state must be hidden."""
        if getattr(self.constraint, "linear", None) is False or self.seems_constant is not None:
            return None
        with suppress(Exception):  # the user's code, which meets NaN where it reads the state
            if np.isfinite(self.function(start)).all():
                if self.jacobian(start) is not None:
                    return self.jacobian
                if is_traceable(self.constraint.function, start):
                    return partial(traced_jacobian, self.constraint.function)
        return None

    def learned_rows(self, rows: Array) -> Array:
        return rows if self.affine is None else rows[~self.affine.mask]

    def linear_rows_met(self, values: Array, tolerance: float) -> bool:
        if self.affine is None:
            return True
        linear, slack = values[self.affine.mask], tolerance * self.affine.scale
        return bool(np.all((linear >= -slack) & (linear <= self.upper + slack)))

    def require_fresh(self) -> None:
        """Refuse what its own kind can show to be outdated."""

    def watch(self, values: Array) -> None:
        """Warn of values that are the same after every solve."""
        if len(self._early) >= _SUSPECT_REPEATS or self.affine is not None:
            return
        self._early.append(values.tobytes())
        if self._early.count(self._early[0]) == _SUSPECT_REPEATS:
            warnings.warn(
                f"{self.name} has had the same value at {_SUSPECT_REPEATS} designs. See that it "
                "reads what each solve gives, and not a copy of an earlier one.",
                stacklevel=2,
            )

    def split(self, values: Array) -> tuple[Array, Array]:
        """The rows that are learned, and the levels of those taken for linear."""
        if self.affine is None:
            return values, np.empty(0)
        return values[~self.affine.mask], values[self.affine.mask] - self.affine.offset


def _multiple(probes: Probes, weights: Callable[[], Array], point: Array) -> Matrix:
    return probes.multiple_of(weights())


def wrap_constraints(
    given: object, script: Script, variables: Variables, tape: TapeView
) -> list[UserConstraint]:
    return [wrapped(it, script, variables, tape) for it in _each(given, variables.controls)]


@singledispatch
def wrapped(
    constraint: Any, script: Script, variables: Variables, tape: TapeView
) -> UserConstraint:
    """A black box has no blocks, and leaves the script's objects as its constraints need them."""
    return UserConstraint(constraint, script if tape.dependent_blocks() else None)


def _each(given: object, controls: Controls) -> Iterator[Constraint]:
    if isinstance(given, MergedConstraints):
        yield from _each(given.constraints, controls)
    elif isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        for constraint in given:
            yield from _each(constraint, controls)
    elif isinstance(given, LinearConstraint | NonlinearConstraint):
        yield from restated(given, controls)
    elif isinstance(given, Constraint):
        yield given
    elif given is not None:
        raise ProblemError(
            "Expected an InequalityConstraint, an EqualityConstraint or one of SciPy's, not "
            f"{given!r}."
        )
