"""See that a replay of the tape is the user's model: it must give the value that was recorded."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, stop_annotating
from pyadjoint.placeholder import Placeholder

from ..errors import ProblemError
from ..types import Array
from .controls import flatten
from .script import is_writable
from .settings import UNCHECKED, settings_of
from .stack import stack
from .tape import Snapshot, TapeView, is_foreign, is_plain_replay, solves

_SAME_VALUE = 1e-5  # relative: an iterative solver may stop a little elsewhere
_ROUND_OFF = 1e-14  # of the largest state, or of its square: a value below that is a zero
_RECORDED = "_solo_recorded"  # a control's first value, or None until that has been replaced


def _remember_recorded_controls() -> None:
    """A call of the functional leaves no trace of the design at which it was recorded."""
    create, update = Control.__init__, Control.update

    @functools.wraps(create)
    def creating(control: Control, *arguments: Any, **keywords: Any) -> None:
        create(control, *arguments, **keywords)
        vars(control.block_variable).setdefault(_RECORDED, None)

    @functools.wraps(update)
    def updating(control: Control, value: Any) -> None:
        if (known := vars(control.block_variable)).get(_RECORDED, False) is None:
            known[_RECORDED] = control.block_variable.checkpoint
        update(control, value)

    Control.__init__, Control.update = creating, updating


_remember_recorded_controls()


class Recording:
    """The functional's `value` at the `design`, as the script computed it.

    `recorded` is what the tape held then, as far as that is known.
    """

    def __init__(self, functional: ReducedFunctional, tape: TapeView, recorded: Snapshot) -> None:
        self._functional, self._tape, self._recorded = functional, tape, recorded
        self.value = float(functional.functional)
        with self._rewound():
            self.design = flatten([variable.saved_output for variable in tape.controls])
            self._settings = settings_of(tape)
            sizes = (np.abs(flatten(f)).max() for f in _whole_functions(tape.dependent_variables))
            largest = max(sizes, default=0.0)
        self._tolerance = _SAME_VALUE * abs(self.value) + _ROUND_OFF * min(largest, largest**2)

    @classmethod
    def of(cls, functional: ReducedFunctional, tape: TapeView) -> Recording | None:
        """None unless the functional is the tape's plain replay, and what was recorded is known."""
        value = functional.functional
        plain = is_plain_replay(functional) and isinstance(value, float) and tape.keeps_all_values
        if not plain or any(UNCHECKED in vars(v) for v in (value.block_variable, *tape.controls)):
            return None
        if value.block_variable.saved_output is value and not _inputs_were_changed(tape):
            return cls(functional, tape, tape.snapshot())
        recorded = _from_script(tape)
        return None if recorded is None else cls(functional, tape, recorded)

    @contextmanager
    def _rewound(self) -> Iterator[None]:
        tape = self._tape
        now = tape.snapshot([*tape.dependent_variables, *(v for v, _ in self._recorded)])
        links = [(v, v.linked_bv) for v in tape.inputs() if isinstance(v, Placeholder)]
        try:
            tape.restore(self._recorded)
            for placeholder, link in links:
                placeholder.linked_bv = link if tape.depends(link) else None
            yield
        finally:
            tape.restore(now)
            for placeholder, link in links:
                placeholder.linked_bv = link

    def verify(self) -> int:
        """For a run that does not begin with the recorded design. Returns the solves it took.

        That is none, unless the recorded solutions do not meet their equations or give the value.
        """
        blocks = [block for block in self._tape.dependent_blocks() if not is_foreign(block)]

        def replayed(solving: bool) -> float:
            self._tape.tape.reset_blocks()
            for block in blocks:
                if solving or not solves(block):
                    block.recompute()
            return float(self._functional.functional.block_variable.saved_output)

        with self._rewound(), self._functional.marked_controls(), stop_annotating():
            doubted = not all(_is_balanced(block) for block in blocks if solves(block))
            doubted = doubted or abs(replayed(False) - self.value) > self._tolerance
            value = replayed(True) if doubted else self.value
        self.compare(value)
        return int(doubted)

    def is_of(self, numbers: Array) -> bool:
        return np.array_equal(numbers, self.design) and settings_of(self._tape) == self._settings

    def compare(self, replayed: float) -> None:
        if abs(replayed - self.value) > self._tolerance:
            raise ProblemError(
                f"The script's functional is {self.value:.9g}, but a replay of its tape at the "
                f"same design gives {replayed:.9g}. A step is missing from the tape: a "
                "PointSource, a change through vector() or NumPy, annotate=False, or an object "
                "from dolfin in place of dolfin_adjoint. A BlackBoxFunctional runs every step. "
                "If the model is only noisy, set verify_resume=False."
            )
        vars(self._functional.functional.block_variable)[UNCHECKED] = True


def _from_script(tape: TapeView) -> Snapshot | None:
    """Rebuild the recording after a replay, which leaves the script's own objects as they were."""
    found: Snapshot = []
    for variable in (*tape.controls, *tape.settings):
        if (first := vars(variable).get(_RECORDED)) is not None:
            found.append((variable, first))
        elif not isinstance(variable, Placeholder) and _is_unlike_script(variable, tape):
            return None
    solved = (v for v in tape.dependent_variables[len(tape.controls) :] if is_writable(v.output))
    return found + [(v, v.output._ad_create_checkpoint()) for v in solved]


def _is_unlike_script(variable: Any, tape: TapeView) -> bool:
    """An object that the script used again says nothing. That is a doubt only for a control."""
    if variable.output.block_variable is not variable:
        return variable in tape.controls
    return not np.array_equal(flatten(variable.output), flatten(variable.saved_output))


def _is_balanced(block: Any) -> bool:
    try:
        return stack.is_balanced(block)
    except Exception:  # a kind of solve that cannot be told
        return True


def _whole_functions(variables: list[Any]) -> list[Any]:
    values = (v.saved_output for v in variables if stack.is_function(v.output))
    return [it for it in values if not stack.is_part(it)]


def _inputs_were_changed(tape: TapeView) -> bool:
    """By a Placeholder, or by `Control.update`, since the recording."""
    for variable in (inputs := tape.inputs()):
        recorded = (
            variable.block_variable.saved_output if isinstance(variable, Placeholder) else None
        )
        is_number = stack.is_constant(variable.output) or isinstance(variable.output, AdjFloat)
        if is_number and recorded is None:
            recorded = variable.output if variable.output.block_variable is variable else None
        if recorded is not None and not np.array_equal(
            flatten(recorded), flatten(variable.saved_output)
        ):
            return True
    # UFL numbers its coefficients as they are made, and a block's inputs come before its output.
    given = {*inputs, *tape.controls}
    for block in tape.tape.get_blocks():
        made = _whole_functions(block.get_outputs())
        used = [v.checkpoint for v in block.get_dependencies() if v in given]
        if made and any(it.count() > made[0].count() for it in used if hasattr(it, "ufl_shape")):
            return True
    return False
