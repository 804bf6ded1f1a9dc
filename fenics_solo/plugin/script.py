"""The script's own Functions and Constants, which a replay leaves as they were recorded.

A constraint may read them in any way: as a part of a mixed Function, through an Expression, or
from NumPy. So nothing is guessed. While it is evaluated, all of them hold what they would hold if
the script had been run at the design.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyadjoint.placeholder import Placeholder

from ..types import Array
from .controls import Controls
from .stack import stack
from .tape import TapeView


class Script:
    """`overwritten` depended on the design, until the script gave them a value that does not."""

    def __init__(self, tape: TapeView, controls: Controls) -> None:
        self._tape, self._controls = tape, controls
        self._sources: dict[int, Any] = {id(v.output): v for v in tape.controls}
        overwritten = {}
        for variable in tape.dependent_variables:
            thing = variable.output
            if tape.varies(thing):
                self._sources[id(thing)] = thing.block_variable
            elif id(thing) not in self._sources and is_writable(thing):
                overwritten[id(thing)] = thing
        self._sources |= {id(v.output): v for v in tape.inputs() if isinstance(v, Placeholder)}
        self.overwritten = list(overwritten.values())

    @contextmanager
    def at(self, numbers: Array) -> Iterator[None]:
        """While the tape's state is hidden, whatever follows from the controls is NaN."""
        tape = self._tape
        designs = dict(zip(tape.controls, self._controls.make(numbers), strict=True))

        def value(source: Any) -> Any:
            if source in designs:
                return designs[source]
            now = source.saved_output
            return math.nan if tape.is_hidden and self._is_outdated(source) else now

        with holding([(source.output, value(source)) for source in self._sources.values()]):
            yield

    def _is_outdated(self, source: Any) -> bool:
        return self._tape.depends(source) and not self._tape.is_state(source)


@contextmanager
def holding(pairs: Sequence[tuple[Any, Any]]) -> Iterator[None]:
    """Give each Function or Constant another's values, or one number, and then its own again."""
    pairs = [pair for pair in pairs if is_writable(pair[0])]
    saved = [(thing, stack.local_values(thing)) for thing, _ in pairs]
    try:
        for thing, value in pairs:
            stack.write(thing, value if isinstance(value, float) else stack.local_values(value))
        yield
    finally:
        for thing, values in saved:
            stack.write(thing, values)


def is_writable(thing: object) -> bool:
    return stack.is_constant(thing) or (stack.is_function(thing) and not stack.is_part(thing))
