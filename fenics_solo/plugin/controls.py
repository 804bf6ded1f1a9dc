"""pyadjoint's controls as flat arrays, the same on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from pyadjoint import AdjFloat, Control, stop_annotating
from pyadjoint.enlisting import Enlist

from ..errors import ProblemError
from ..types import Array
from .described import LAGRANGE
from .stack import stack, ufl

_NODAL_FAMILIES = {*LAGRANGE, "Real", "Quadrature"}

ControlValue: TypeAlias = Any  # a Function, a Constant, an AdjFloat or an array
Design: TypeAlias = ControlValue | list[ControlValue]  # a list if the controls were one


def flatten(value: Any) -> Array:
    """The numbers in a Function, Constant, vector, number or array, or any nest of those."""
    if (numbers := stack.numbers_in(value)) is not None:
        return numbers
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return np.concatenate([[], *map(flatten, value)])
    return np.ravel(np.asarray(value, dtype=float))


class Plain:
    """A Constant, an AdjFloat or an array."""

    def __init__(self, example: ControlValue) -> None:
        self.example, self.size = example, flatten(example).size

    @property
    def measures(self) -> Array:
        return np.ones(self.size)

    def make(self, numbers: Array) -> ControlValue:
        if stack.is_constant(self.example):
            return stack.constant_like(self.example, numbers)
        if isinstance(self.example, np.ndarray):
            return numbers.reshape(self.example.shape).copy().view(type(self.example))
        return AdjFloat(numbers[0])

    def read(self, value: Any, name: str) -> Array:
        numbers = flatten(value)
        if numbers.size not in (1, self.size):
            raise ProblemError(
                f"{name} has {numbers.size} entries, but its control has {self.size}."
            )
        return np.broadcast_to(numbers, self.size).copy()


class Field(Plain):
    """A Function in any space."""

    def __init__(self, example: ControlValue) -> None:
        super().__init__(example)
        self.space, self.element = stack.space_of(example), stack.described(example.ufl_element())
        self.mesh = stack.mesh_of(self.space)

    def make(self, numbers: Array) -> ControlValue:
        return stack.function_in(self.space, numbers)

    def read(self, value: Any, name: str) -> Array:
        foreign = stack.is_function(value) and stack.space_of(value) != self.space
        several = stack.is_constant(value) and 1 < flatten(value).size != self.size
        if foreign or several or stack.is_expression(value):
            if value.ufl_shape != self.example.ufl_shape:
                raise ProblemError(f"{name} does not have the shape of its control.")
            value = stack.interpolated(value, self.space)
        return super().read(value, name)

    @cached_property
    def points(self) -> Array:
        """Where each coefficient sits."""
        return stack.dof_points(self.space)

    @cached_property
    def components(self) -> list[Array]:
        """The coefficients of each scalar component."""
        return stack.component_dofs(self.space)

    @cached_property
    def volumes(self) -> Array:
        """The integral of each basis function."""
        return stack.assembled(self.test * ufl.dx)

    @property
    def measures(self) -> Array:
        """The volumes, where those are sure to be positive."""
        return self.volumes if self.has_positive_basis else np.ones(self.size)

    @cached_property
    def test(self) -> Any:
        """A scalar test function: the sum of the components'."""
        test = stack.TestFunction(self.space)
        return sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test

    @property
    def families(self) -> set[str]:
        return {scalar.family for scalar in self.element.scalars}

    @property
    def is_nodal(self) -> bool:
        """Whether the coefficients are values at points."""
        return self.families <= _NODAL_FAMILIES

    @property
    def is_bounded_by_coefficients(self) -> bool:
        linear = all(it.degree <= 1 or it.family == "Quadrature" for it in self.element.scalars)
        return self.is_nodal and linear

    @property
    def has_positive_basis(self) -> bool:
        return self.is_bounded_by_coefficients and not self.families & {"Real", "Quadrature"}

    @property
    def is_spatial(self) -> bool:
        return self.is_nodal and "Real" not in self.families

    @property
    def is_scalar(self) -> bool:
        return self.is_spatial and len(self.components) == 1


class Controls:
    """All the controls of a functional, end to end."""

    def __init__(self, controls: Control | Sequence[Control]) -> None:
        self.controls = controls if isinstance(controls, Enlist) else Enlist(controls)
        with stop_annotating():
            values = [control.tape_value() for control in self.controls]
        for value in values:
            if not isinstance(value, stack.Function | stack.Constant | Real | np.ndarray):
                raise ProblemError(
                    f"A control must be a Function, Constant or AdjFloat, not {value!r}."
                )
        self.layouts = [Field(v) if stack.is_function(v) else Plain(v) for v in values]
        ends = np.cumsum([layout.size for layout in self.layouts])
        self.slices = [
            slice(end - it.size, end) for it, end in zip(self.layouts, ends, strict=True)
        ]
        self.start = flatten(values)

    def make(self, numbers: Array) -> list[ControlValue]:
        """Fresh objects, one for each control."""
        with stop_annotating():
            return [it.make(numbers[s]) for it, s in zip(self.layouts, self.slices, strict=True)]

    def read(self, design: object, name: str) -> Array:
        """Take what `solve()` returns, or a flat array."""
        parts = design if isinstance(design, list | tuple) else [design]
        if len(parts) == len(self.layouts) and not isinstance(design, np.ndarray):
            return flatten([it.read(p, name) for it, p in zip(self.layouts, parts, strict=True)])
        if (numbers := flatten(design)).size != self.start.size:
            raise ProblemError(f"{name} has {numbers.size} entries, not {self.start.size}.")
        return numbers
