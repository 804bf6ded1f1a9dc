"""Refuse, before any solve, a constraint that would be judged on values of another design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..types import Array
from .constraints import UserConstraint
from .script import Script, holding
from .stack import stack
from .tape import TapeView, fill

_EXTREMES = 1e9, -1e9, 0.5  # for every value on the tape: a limit that none of them trips is blind
PRUNED = "is not on the tape. If optimize_tape() has taken it off, drop that call."


def require_fresh(
    constraint: UserConstraint, tape: TapeView, script: Script, start: Array, may_store: bool
) -> None:
    """`may_store` says that the functional has callbacks, which could leave values to be read."""
    name, pruned = constraint.name, tape.pruned_variables()
    for thing in script.overwritten if _reads(constraint, tape, start, script.overwritten) else ():
        if _reads(constraint, tape, start, [thing]):
            raise ProblemError(reused(name, thing))
    if _reads(constraint, tape, start, [v.output for v in pruned], pruned):
        raise ProblemError(f"{name} reads the result of a step that {PRUNED}")
    constraint.require_fresh()
    suspect = constraint.seems_constant and constraint.form is None and not may_store
    if suspect and _is_blind(constraint, tape, start):
        raise ProblemError(
            f"{name} does not change with the design, nor with any value on the tape. It may read "
            "a copy that was made outside the tape, or a step that optimize_tape() took off. If "
            "it is just flat, give it the attribute linear = False."
        )


def reused(name: str, thing: Any) -> str:
    return (
        f"{name} reads {stack.name_of(thing)}, which the script used again for another value, "
        "so it is unclear which is meant. Give the constraint a Function of its own."
    )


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
            fill(tape.dependent_variables[len(tape.controls) :], number)
            found.add(_values(constraint, start + number))
    return found == {constraint.seems_constant}


def _values(constraint: UserConstraint, numbers: Array) -> bytes | None:
    try:
        with np.errstate(all="ignore"):
            return constraint.function(numbers).tobytes()
    except Exception:  # an answer too, to such values
        return None
