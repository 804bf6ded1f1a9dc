"""A UFL functional that is evaluated and differentiated at given values of its coefficients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any

from ...types import Array
from ..controls import flatten
from ..stack import stack, ufl


class Functional:
    """It is compiled once, with private copies of the `inputs`, so the user's stay as they are."""

    def __init__(self, form: Any, inputs: Collection[Any]) -> None:
        self._copies = {thing: _copy(thing) for thing in form.coefficients() if thing in inputs}
        self._form = ufl.replace(form, self._copies)
        self._assembler = cache(self._compiled)

    def __call__(self, values: Mapping[Any, Any]) -> float:
        for thing, copy in self._copies.items():
            stack.write(copy, stack.local_values(values[thing]))
        return float(self._assembler(None)()[0])

    def derivative(self, function: Any) -> Array:
        """Differentiate by one of the inputs, at the values of the last call."""
        return self._assembler(function)()

    def _compiled(self, function: Any) -> Callable[[], Array]:
        if function is None:
            return stack.compiled(self._form)
        copy = self._copies[function]
        derived = ufl.derivative(self._form, copy, stack.TestFunction(stack.space_of(copy)))
        if ufl.algorithms.expand_derivatives(derived).empty():
            return lambda: 0 * flatten(copy)
        return stack.compiled(derived)


def _copy(thing: Any) -> Any:
    if stack.is_constant(thing):
        return stack.constant_like(thing, flatten(thing))
    return stack.function_in(stack.space_of(thing))
