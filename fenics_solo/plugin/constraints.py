"""pyadjoint's constraints as functions of the variables, sorted into linear and learned."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial

import dolfin
import dolfin_adjoint
import numpy as np
from dolfin_adjoint import UFLEqualityConstraint, UFLInequalityConstraint
from fenics_adjoint.blocks import AssembleBlock
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, MergedConstraints
from scipy import sparse

from ..errors import ProblemError
from ..space.linearity import FEW_COEFFICIENTS, AffineRows, Finder, Probes
from ..space.tracing import traced_matrix
from ..types import Array, Matrix
from .controls import Field, flatten
from .forms import ufl
from .script import Script, read_by
from .tape import TapeView
from .variables import Variables

_SUSPECT_REPEATS = 10
_FORMS = (UFLEqualityConstraint, UFLInequalityConstraint)


def _record_controls(kind: type) -> None:
    """pyadjoint's class forgets its control, so two in one space could not be told apart."""
    construct = kind.__init__  # type: ignore[misc]

    @functools.wraps(construct)
    def recording(self: Constraint, form: object, control: Control) -> None:
        construct(self, form, control)
        self._solo_control = control
        taped = (it for it in read_by(self.form) if isinstance(it, dolfin_adjoint.Function))
        self._solo_versions = [(it, it.block_variable) for it in taped]

    kind.__init__ = recording  # type: ignore[misc]


_record_controls(UFLInequalityConstraint.__mro__[1])


class UserConstraint:
    """One constraint object, evaluated on the flat array of all controls."""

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
        size, pull_back = variables.controls.start.size, variables.pull_back
        finders: list[Finder] = [
            lambda x: pull_back(self.jacobian(variables.expand(x))),
            *(partial(_multiple, probes, sums) for sums in variables.usual_sums()),
            lambda _: pull_back(traced_matrix(self.constraint.function, size)),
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

    def linear_rows_met(self, values: Array, tolerance: float) -> bool:
        if self.affine is None:
            return True
        linear, slack = values[self.affine.mask], tolerance * self.affine.scale
        return bool(np.all((linear >= -slack) & (linear <= self.upper + slack)))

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


class FormConstraint(UserConstraint):
    """pyadjoint's own class sees only the first control, and the state as it was recorded."""

    def __init__(
        self, constraint: Constraint, script: Script, variables: Variables, tape: TapeView
    ) -> None:
        super().__init__(constraint, script)
        self.controls, self.tape = variables.controls, tape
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


def wrap_constraints(
    given: object, script: Script, variables: Variables, tape: TapeView
) -> list[UserConstraint]:
    """A black box has no blocks, and leaves the script's objects as its constraints need them."""
    return [
        FormConstraint(c, script, variables, tape)
        if isinstance(c, _FORMS)
        else UserConstraint(c, script if tape.dependent_blocks() else None)
        for c in _each(given)
    ]


def _each(given: object) -> Iterator[Constraint]:
    if isinstance(given, MergedConstraints):
        yield from _each(given.constraints)
    elif isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        for constraint in given:
            yield from _each(constraint)
    elif isinstance(given, Constraint):
        yield given
    elif given is not None:
        raise ProblemError(
            f"Expected an InequalityConstraint or an EqualityConstraint, not {given!r}."
        )
