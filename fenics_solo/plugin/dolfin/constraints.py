"""dolfin-adjoint's constraints on UFL forms."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import dolfin
import dolfin_adjoint
import numpy as np
from dolfin_adjoint import UFLEqualityConstraint, UFLInequalityConstraint
from fenics_adjoint.blocks import AssembleBlock
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape
from pyadjoint.optimization.constraints import Constraint

from ...errors import ProblemError
from ...types import Array
from ..constraints import UserConstraint, wrapped
from ..controls import Field, flatten
from ..script import Script, is_writable
from ..stale import PRUNED, reused
from ..tape import TapeView
from ..variables import Variables
from .backend import ufl


def read_by(form: Any) -> Iterator[Any]:
    """A form's coefficients, and those that their Expressions and parts are made from."""
    waiting = list(form.coefficients())
    for thing in waiting:
        yield thing
        parent = (getattr(thing, "_ad_args", None) or [thing])[0]
        behind = [parent, *getattr(thing, "_ad_attributes_dict", {}).values()]
        waiting += [it for it in behind if all(it is not known for known in waiting)]


def _record_controls(kind: type) -> None:
    """pyadjoint's class forgets its control, so two in one space could not be told apart."""
    construct = kind.__init__  # type: ignore[misc]

    @functools.wraps(construct)
    def recording(self: Constraint, form: object, control: Control) -> None:
        construct(self, form, control)
        self._solo_control = control
        taped = (it for it in read_by(self.form) if isinstance(it, dolfin_adjoint.Function))
        # Newer tapes keep no copy of a value that no block has read.
        self._solo_versions = [
            (it, it.block_variable, flatten(it)) for it in taped if is_writable(it)
        ]

    kind.__init__ = recording  # type: ignore[misc]


_record_controls(UFLInequalityConstraint.__mro__[1])


class FormConstraint(UserConstraint):
    """pyadjoint's own class sees only the first control, and the state as it was recorded."""

    def __init__(
        self, constraint: Constraint, script: Script, variables: Variables, tape: TapeView
    ) -> None:
        super().__init__(constraint, script)
        self.controls, self.tape = variables.controls, tape
        self.given = [it for it in constraint.form.coefficients() if it is not constraint.u]
        self.form = constraint.form
        self.owner = self._owner()
        self.where = self.controls.slices[self.owner]
        read = list(read_by(constraint.form))
        self._reads_tape = any(map(tape.varies, read))
        # An Expression keeps a copy of a number, and pyadjoint cannot differentiate through it.
        self._parameters = [
            (thing, key, value)
            for thing in read
            for key, value in getattr(thing, "_ad_attributes_dict", {}).items()
            if tape.varies(value)
        ]

    def _owner(self) -> int:
        constraint, recorded = self.constraint, getattr(self.constraint, "_solo_control", None)
        controls, present = self.controls.controls, constraint.form.coefficients()
        owners = [
            i
            for i, layout in enumerate(self.controls.layouts)
            if isinstance(layout, Field)
            and layout.space == constraint.V
            and controls[i].control not in present
        ]
        if recorded is not None:
            same_function = [i for i in owners if controls[i].control is recorded.control]
            same_version = [
                i for i in owners if controls[i].block_variable is recorded.block_variable
            ]
            owners = same_version or same_function or owners
        if not owners:
            raise ProblemError(f"The control of a {self.name} is not one of the functional's.")
        if len(owners) > 1:
            raise ProblemError(
                f"A {self.name} could belong to any of the controls {owners}. Make it from one of "
                "them, after importing the solver from fenics_solo."
            )
        return owners[0]

    def function(self, numbers: Array) -> Array:
        self.constraint.update_control(numbers[self.where])
        for expression, key, value in self._parameters:
            if isinstance(value, AdjFloat):
                now = math.nan if self.tape.is_hidden else float(value.block_variable.saved_output)
                expression._ad_backend_setattr_(key, now)
        with self._at(numbers):
            return np.array([dolfin.assemble(self.constraint.form)])

    def jacobian(self, numbers: Array) -> Array | None:
        if self._reads_tape:
            usable = self.tape.holds(numbers) and not (self._parameters or self.tape.is_hidden)
            return self._adjoint_gradient()[None] if usable else None
        row = np.zeros((1, numbers.size))
        with self._at(numbers):
            row[0, self.where] = flatten(self.constraint.jacobian(numbers[self.where]))
        return row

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

    def require_fresh(self) -> None:
        tape = self.tape
        for thing, then, values in getattr(self.constraint, "_solo_versions", ()):
            now = thing.block_variable
            if now is not then and tape.is_state(then):
                values = values if then.checkpoint is None else flatten(then.saved_output)
                if not (values.any() and np.array_equal(values, flatten(now.saved_output))):
                    raise ProblemError(reused(self.name, thing))
        if not tape.looks_pruned():  # it may have been before this package was imported
            return
        inputs = set(tape.inputs())
        for thing in read_by(self.constraint.form):
            if _was_taped(thing) and not (
                tape.depends(thing.block_variable)
                or thing.block_variable in inputs
                or any(thing is it.output for it in tape.controls)
            ):
                raise ProblemError(
                    f"{self.name} reads {thing.name()}, whose step {PRUNED} If it is given "
                    "data, make it under stop_annotating()."
                )


def _was_taped(thing: Any) -> bool:
    """Older tapes save every result of a block, and newer ones date it."""
    variable = getattr(thing, "block_variable", None)
    if variable is None or not isinstance(thing, dolfin.Function):
        return False
    return variable.checkpoint is not None or getattr(variable, "creation_timestep", -1) >= 0


wrapped.register(UFLEqualityConstraint, FormConstraint)
wrapped.register(UFLInequalityConstraint, FormConstraint)
