"""Refuse, before any solve, a constraint that would be judged on values of another design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfin
import numpy as np

from ..errors import ProblemError
from ..types import Array
from .constraints import FormConstraint, UserConstraint
from .controls import flatten
from .script import Script, holding, read_by
from .tape import TapeView, fill

_EXTREMES = 1e9, -1e9, 0.5  # for every value on the tape: a limit that none of them trips is blind
_PRUNED = "is not on the tape. If optimize_tape() has taken it off, drop that call."


def require_fresh(
    constraint: UserConstraint, tape: TapeView, script: Script, start: Array, may_store: bool
) -> None:
    """`may_store` says that the functional has callbacks, which could leave values to be read."""
    name, pruned = constraint.name, tape.pruned_variables()
    for thing in script.overwritten if _reads(constraint, tape, start, script.overwritten) else ():
        if _reads(constraint, tape, start, [thing]):
            raise ProblemError(_reused(name, thing))
    if _reads(constraint, tape, start, [v.output for v in pruned], pruned):
        raise ProblemError(f"{name} reads the result of a step that {_PRUNED}")
    if isinstance(constraint, FormConstraint):
        _require_fresh_form(constraint, tape)
    elif constraint.seems_constant and not may_store and _is_blind(constraint, tape, start):
        raise ProblemError(
            f"{name} does not change with the design, nor with any value on the tape. It may read "
            "a copy that was made outside the tape, or a step that optimize_tape() took off. If "
            "it is just flat, give it the attribute linear = False."
        )


def _reused(name: str, thing: Any) -> str:
    return (
        f"{name} reads {thing.name()}, which the script used again for another value, so it is "
        "unclear which is meant. Give the constraint a Function of its own."
    )


def _require_fresh_form(constraint: FormConstraint, tape: TapeView) -> None:
    for thing, then in getattr(constraint.constraint, "_solo_versions", ()):
        now = thing.block_variable
        if now is not then and tape.is_state(then):
            values = flatten(then.saved_output)
            if not (values.any() and np.array_equal(values, flatten(now.saved_output))):
                raise ProblemError(_reused(constraint.name, thing))
    if not tape.looks_pruned():  # it may have been before this package was imported
        return
    inputs = set(tape.inputs())
    for thing in read_by(constraint.constraint.form):
        variable = getattr(thing, "block_variable", None)
        was_taped = (
            isinstance(thing, dolfin.Function) and variable and variable.checkpoint is not None
        )
        if was_taped and not (
            tape.depends(variable) or variable in inputs or _is_control(thing, tape)
        ):
            raise ProblemError(
                f"{constraint.name} reads {thing.name()}, whose step {_PRUNED} If it is given "
                "data, make it under stop_annotating()."
            )


def _is_control(thing: object, tape: TapeView) -> bool:
    return any(thing is variable.output for variable in tape.controls)


def _reads(
    constraint: UserConstraint,
    tape: TapeView,
    start: Array,
    things: Sequence[Any],
    variables: Sequence[Any] = (),
) -> bool:
    """Whether its values change with those of `things`, or with `variables` on the tape."""
    if not things:
        return False
    saved, found = [(variable, variable.checkpoint) for variable in variables], []
    try:
        for number in _EXTREMES[:2]:
            with tape.state_reused(), holding([(thing, number) for thing in things]):
                fill(variables, number)
                found.append(_values(constraint, start))
    finally:
        tape.restore(saved)
    return found[0] != found[1]


def _is_blind(constraint: UserConstraint, tape: TapeView, start: Array) -> bool:
    found = set()
    for number in _EXTREMES:
        with tape.state_hidden():
            fill(tape.dependent_variables()[len(tape.controls) :], number)
            found.add(_values(constraint, start + number))
    return found == {constraint.seems_constant}


def _values(constraint: UserConstraint, numbers: Array) -> bytes | None:
    try:
        with np.errstate(all="ignore"):
            return constraint.function(numbers).tobytes()
    except Exception:  # an answer too, to such values
        return None
