"""pyadjoint's constraints as functions of the variables, sorted into linear and learned."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from typing import Any

import dolfin
import numpy as np
from dolfin_adjoint import UFLEqualityConstraint, UFLInequalityConstraint
from fenics_adjoint.blocks import AssembleBlock
from pyadjoint import AdjFloat, ReducedFunctional, Tape
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, MergedConstraints

from ..errors import ProblemError
from ..space.linearity import AffineRows, find_affine_rows
from ..types import Array
from .controls import Field, flatten
from .tape import TapeView
from .variables import Variables

ufl = importlib.import_module(dolfin.inner.__module__.partition(".")[0])  # or ufl_legacy
_FORMS = (UFLEqualityConstraint, UFLInequalityConstraint)


class UserConstraint:
    """One constraint object, evaluated on the flat array of all controls."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint
        self.upper = 0.0 if isinstance(constraint, EqualityConstraint) else np.inf
        self.affine: AffineRows | None = None

    @property
    def name(self) -> str:
        return type(self.constraint).__name__

    def function(self, numbers: Array) -> Array:
        return flatten(self.constraint.function(numbers.copy()))

    def jacobian(self, numbers: Array) -> Array | None:
        try:
            rows = self.constraint.jacobian(numbers.copy())
        except NotImplementedError:
            return None
        return None if rows is None else flatten(rows).reshape(-1, numbers.size)

    def recognise(self, variables: Variables) -> None:
        """Find the linear rows. The attribute `linear = False` spares a constraint the probing."""
        if not variables.affine or getattr(self.constraint, "linear", None) is False:
            return
        expand = variables.expand

        def jacobian(x: Array) -> Array | None:
            rows = self.jacobian(expand(x))
            return None if rows is None else variables.pull_back(rows)

        self.affine = find_affine_rows(
            lambda x: self.function(expand(x)), jacobian, *variables.box()
        )

    @property
    def is_learned(self) -> bool:
        return self.affine is None or not self.affine.mask.all()

    def linear_rows_met(self, values: Array, tolerance: float) -> bool:
        if self.affine is None:
            return True
        linear, slack = values[self.affine.mask], tolerance * self.affine.scale
        return bool(np.all((linear >= -slack) & (linear <= self.upper + slack)))

    def learned(self, numbers: Array, check: bool) -> Array:
        """The rows that are not linear. With `check`, raises if one that seemed so is broken."""
        values = self.function(numbers)
        if check and not self.linear_rows_met(values, 1e-6):
            raise ProblemError(
                f"{self.name} seemed linear, but is not met where it should be. "
                "Give it the attribute linear = False, and it will be learned."
            )
        return values if self.affine is None else values[~self.affine.mask]


class FormConstraint(UserConstraint):
    """pyadjoint's own class sees only the first control, and the state as it was recorded."""

    def __init__(self, constraint: Constraint, variables: Variables, tape: TapeView) -> None:
        super().__init__(constraint)
        self.controls, self.tape = variables.controls, tape
        owners = [
            i
            for i, layout in enumerate(self.controls.layouts)
            if isinstance(layout, Field) and layout.space == constraint.V
        ]
        if not owners:
            raise ProblemError(f"The control of a {self.name} is not one of the functional's.")
        if len(owners) > 1:
            warnings.warn(
                f"A {self.name} does not record its control, and several share its space. "
                f"It is applied to control {owners[0]}.",
                stacklevel=2,
            )
        self.owner = owners[0]
        self.where = self.controls.slices[self.owner]
        self.others = [c for c in constraint.form.coefficients() if tape.varies(c)]

    def _form(self, numbers: Array) -> Any:
        self.constraint.update_control(numbers[self.where])
        current = {c: c.block_variable.saved_output for c in self.others}
        controls = self.controls
        for control, layout, where in zip(
            controls.controls, controls.layouts, controls.slices, strict=True
        ):
            if control.control in current:
                current[control.control] = layout.make(numbers[where])
        return ufl.replace(self.constraint.form, current) if current else self.constraint.form

    def function(self, numbers: Array) -> Array:
        return np.array([dolfin.assemble(self._form(numbers))])

    def jacobian(self, numbers: Array) -> Array | None:
        if not self.others:
            row = np.zeros((1, numbers.size))
            row[0, self.where] = flatten(self.constraint.jacobian(numbers[self.where]))
            return row
        return self._adjoint_gradient()[None] if self.tape.holds(numbers) else None

    def _adjoint_gradient(self) -> Array:
        """Differentiate on a copy of the tape that ends with this form."""
        controls = self.controls.controls
        block = AssembleBlock(
            ufl.replace(self.constraint.form, {self.constraint.u: controls[self.owner].control})
        )
        value = AdjFloat(0.0)
        block.add_output(value.block_variable)
        tape = Tape(blocks=[*self.tape.tape.get_blocks(), block])
        return flatten(ReducedFunctional(value, list(controls), tape=tape).derivative())


def wrap_constraints(given: object, variables: Variables, tape: TapeView) -> list[UserConstraint]:
    return [
        FormConstraint(c, variables, tape) if isinstance(c, _FORMS) else UserConstraint(c)
        for c in _each(given)
    ]


def _each(given: object) -> Iterator[Constraint]:
    if isinstance(given, MergedConstraints):
        yield from _each(given.constraints)
    elif isinstance(given, list | tuple):
        for constraint in given:
            yield from _each(constraint)
    elif isinstance(given, Constraint):
        yield given
    elif given is not None:
        raise ProblemError(
            f"Expected an InequalityConstraint or an EqualityConstraint, not {given!r}."
        )
