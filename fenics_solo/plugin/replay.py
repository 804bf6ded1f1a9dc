"""See that a replay of the tape is the user's model: it must give the value that was recorded."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyadjoint import AdjFloat, ReducedFunctional, stop_annotating
from pyadjoint.placeholder import Placeholder

from ..errors import ProblemError
from ..evaluation.reach import value_of
from ..types import Array
from .controls import flatten
from .stack import stack
from .tape import TapeView, is_foreign, is_plain_replay, solves

_SAME_VALUE = 1e-5  # relative: an iterative solver may stop a little elsewhere
_ROUND_OFF = 1e-14  # of the largest state, or of its square: a value below that is a zero


class Recording:
    """The functional's `value` at the `design`, as the script computed it."""

    def __init__(self, functional: ReducedFunctional, tape: TapeView) -> None:
        self._functional, self._tape = functional, tape
        self.value = float(functional.functional)
        self.design = flatten([variable.saved_output for variable in tape.controls])
        self._recorded = tape.snapshot()
        largest = max(
            (np.abs(flatten(it)).max() for it in _whole_functions(tape.dependent_variables)),
            default=0.0,
        )
        self._tolerance = _SAME_VALUE * abs(self.value) + _ROUND_OFF * min(largest, largest**2)
        self._settings = settings_of(tape)

    @classmethod
    def of(cls, functional: ReducedFunctional, tape: TapeView) -> Recording | None:
        """None unless the tape is as it was recorded, and the functional is its plain replay."""
        value = functional.functional
        plain = is_plain_replay(functional) and isinstance(value, float)
        if not (plain and tape.keeps_all_values and value.block_variable.saved_output is value):
            return None
        return None if _inputs_were_changed(tape) else cls(functional, tape)

    def verify(self) -> int:
        """For a run that does not begin with the recorded design. Returns the solves it took.

        That is none, unless a recorded solution does not meet its equation.
        """
        blocks = [block for block in self._tape.dependent_blocks() if not is_foreign(block)]
        with self._functional.marked_controls(), stop_annotating():
            doubted = not all(_is_balanced(block) for block in blocks if solves(block))
            self._tape.tape.reset_blocks()
            for block in blocks:
                if doubted or not solves(block):
                    block.recompute()
        self.compare(float(self._functional.functional.block_variable.saved_output))
        return int(doubted)

    def is_of(self, numbers: Array) -> bool:
        return np.array_equal(numbers, self.design) and settings_of(self._tape) == self._settings

    def compare(self, replayed: float) -> None:
        if abs(replayed - self.value) > self._tolerance:
            self._tape.restore(self._recorded)  # so that another attempt is refused too
            raise ProblemError(
                f"The script's functional is {self.value:.9g}, but a replay of its tape at the "
                f"same design gives {replayed:.9g}. A step is missing from the tape: a "
                "PointSource, a change through vector() or NumPy, annotate=False, or an object "
                "from dolfin in place of dolfin_adjoint. A BlackBoxFunctional runs every step. "
                "If the model is only noisy, set verify_resume=False."
            )


def settings_of(tape: TapeView) -> list[object]:
    """The tape's inputs, but for the controls and for first guesses that follow a solve."""
    return [
        value_of(variable.saved_output)
        for variable in tape.settings
        if not tape.depends(getattr(variable, "linked_bv", None))
    ]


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
        if recorded is not None and value_of(recorded) != value_of(variable.saved_output):
            return True
    # UFL numbers its coefficients as they are made, and a block's inputs come before its output.
    given = {*inputs, *tape.controls}
    for block in tape.tape.get_blocks():
        made = _whole_functions(block.get_outputs())
        used = [v.checkpoint for v in block.get_dependencies() if v in given]
        if made and any(it.count() > made[0].count() for it in used if hasattr(it, "ufl_shape")):
            return True
    return False
