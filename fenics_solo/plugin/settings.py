"""The tape's inputs that are no controls, and what a callback assigns to them."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

from pyadjoint.placeholder import Placeholder

from ..errors import ProblemError
from .script import is_writable
from .stack import stack
from .tape import TapeView

UNCHECKED = "_solo_unchecked"  # marks a value whose replay need not, or cannot, be checked again


def value_of(thing: Any) -> Any:
    """Return something to compare: for an Expression, its numbers by their names."""
    if isinstance(thing, Real):
        return float(thing)
    if is_writable(thing):
        return zlib.crc32(stack.local_values(thing).tobytes())
    attributes = getattr(thing, "_ad_attributes_dict", {})
    return {name: float(value) for name, value in attributes.items() if isinstance(value, Real)}


def settings_of(tape: TapeView) -> list[object]:
    """List their values, but for first guesses that follow a solve."""
    return [
        value_of(variable.saved_output)
        for variable in tape.settings
        if not tape.depends(getattr(variable, "linked_bv", None))
    ]


class Assignments:
    """A tape keeps copies of its inputs, and so would ignore `beta.assign(4)` in a callback."""

    def __init__(self, tape: TapeView) -> None:
        versions = defaultdict(list)
        used = (v for block in tape.tape.get_blocks() for v in block.get_dependencies())
        for variable in dict.fromkeys(used):
            versions[id(variable.output)].append(variable)
        solved = {id(variable.output) for variable in tape.dependent_variables}
        self._versions = [own for key, own in versions.items() if key not in solved]
        self._tape, self._inputs = tape, set(tape.inputs())

    @contextmanager
    def carried(self) -> Iterator[None]:
        """Put on the tape whatever is assigned within this block."""
        before = [value_of(own[0].output) for own in self._versions]
        try:
            yield
        finally:
            for own, old in zip(self._versions, before, strict=True):
                if (new := value_of(own[0].output)) != old:
                    vars(self._tape.controls[0])[UNCHECKED] = True
                    if isinstance(new, dict):
                        _set_parameters(own, {k: v for k, v in new.items() if v != old.get(k)})
                    else:
                        self._set_value(own)

    def _set_value(self, versions: list[Any]) -> None:
        variable, *others = versions
        if others or variable not in self._inputs:
            raise _ambiguous(stack.name_of(variable.output))
        if isinstance(variable, Placeholder):
            variable.linked_bv, variable = None, variable.block_variable
        variable.checkpoint = variable.output._ad_create_checkpoint()


def _set_parameters(versions: list[Any], changed: dict[str, float]) -> None:
    for name, value in changed.items():
        if len({variable.checkpoint.get(name) for variable in versions}) > 1:
            raise _ambiguous(f"the parameter {name} of an Expression")
        for variable in versions:
            variable.checkpoint[name] = value


def _ambiguous(name: str) -> ProblemError:
    return ProblemError(
        f"The callback has changed {name}, but the tape sets that itself, so a replay would undo "
        "the change. Use a Constant that the script never assigns to, or a Placeholder."
    )
