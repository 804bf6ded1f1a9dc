"""pyadjoint's controls as flat arrays, the same on every rank."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import dolfin
import dolfin_adjoint
import numpy as np
from pyadjoint import AdjFloat, Control, stop_annotating
from pyadjoint.enlisting import Enlist

from ..errors import ProblemError
from ..types import Array

_NODAL_FAMILIES = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Real", "Quadrature"}

ControlValue: TypeAlias = dolfin.Function | dolfin.Constant | AdjFloat | np.ndarray
Design: TypeAlias = ControlValue | list[ControlValue]  # a list if the controls were one


def gather(vector: dolfin.GenericVector) -> Array:
    """A DOLFIN vector's entries in global order."""
    comm = vector.mpi_comm()
    local = vector.get_local()
    return local if comm.size == 1 else np.concatenate(comm.allgather(local))


def flatten(value: Any) -> Array:
    """The numbers in a Function, Constant, vector, number or array, or any nest of those."""
    if isinstance(value, dolfin.Function):
        return gather(value.vector())
    if isinstance(value, dolfin.GenericVector):
        return gather(value)
    if isinstance(value, dolfin.Constant):
        return value.values()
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
        if isinstance(self.example, dolfin.Constant):
            shape = self.example.ufl_shape
            return dolfin_adjoint.Constant(numbers.reshape(shape) if shape else float(numbers[0]))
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

    example: dolfin.Function

    def __init__(self, example: dolfin.Function) -> None:
        super().__init__(example)
        self.space = example.function_space()
        self.comm = self.space.mesh().mpi_comm()

    def make(self, numbers: Array) -> ControlValue:
        function = dolfin_adjoint.Function(self.space)
        vector = function.vector()
        vector.set_local(np.ascontiguousarray(numbers[slice(*vector.local_range())]))
        vector.apply("insert")
        return function

    def read(self, value: Any, name: str) -> Array:
        foreign = isinstance(value, dolfin.Function) and value.function_space() != self.space
        several = isinstance(value, dolfin.Constant) and 1 < value.values().size != self.size
        if foreign or several or isinstance(value, dolfin.function.expression.BaseExpression):
            if value.ufl_shape != self.example.ufl_shape:
                raise ProblemError(f"{name} does not have the shape of its control.")
            value = dolfin.interpolate(value, self.space)
        return super().read(value, name)

    @cached_property
    def points(self) -> Array:
        """Where each coefficient sits."""
        local = self.space.tabulate_dof_coordinates().reshape(
            -1, self.space.mesh().geometry().dim()
        )
        return np.vstack(self.comm.allgather(local))

    @cached_property
    def components(self) -> list[Array]:
        """The coefficients of each scalar component."""
        owned = (np.asarray(part.dofmap().dofs(), dtype=int) for part in leaves(self.space))
        return [np.sort(np.concatenate(self.comm.allgather(dofs))) for dofs in owned]

    @cached_property
    def volumes(self) -> Array:
        """The integral of each basis function."""
        return gather(dolfin.assemble(self.test * dolfin.dx))

    @property
    def measures(self) -> Array:
        """The volumes, where those are sure to be positive."""
        return self.volumes if self.has_positive_basis else np.ones(self.size)

    @cached_property
    def test(self) -> Any:
        """A scalar test function: the sum of the components'."""
        test = dolfin.TestFunction(self.space)
        return sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test

    @property
    def families(self) -> set[str]:
        return {element.family() for element in self._elements()}

    @property
    def is_nodal(self) -> bool:
        """Whether the coefficients are values at points."""
        return self.families <= _NODAL_FAMILIES

    @property
    def is_bounded_by_coefficients(self) -> bool:
        linear = all(e.degree() <= 1 or e.family() == "Quadrature" for e in self._elements())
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

    def _elements(self) -> list[dolfin.FiniteElement]:
        return [part.ufl_element() for part in leaves(self.space)]


def leaves(space: dolfin.FunctionSpace) -> Iterator[dolfin.FunctionSpace]:
    if (count := space.num_sub_spaces()) < 2:  # DOLFIN cannot take the only part of a space
        yield space
    else:
        for i in range(count):
            yield from leaves(space.sub(i))


class Controls:
    """All the controls of a functional, end to end."""

    def __init__(self, controls: Control | Sequence[Control]) -> None:
        self.controls = controls if isinstance(controls, Enlist) else Enlist(controls)
        with stop_annotating():
            values = [control.tape_value() for control in self.controls]
        for value in values:
            if not isinstance(value, dolfin.Function | dolfin.Constant | Real | np.ndarray):
                raise ProblemError(
                    f"A control must be a Function, Constant or AdjFloat, not {value!r}."
                )
        self.layouts = [Field(v) if isinstance(v, dolfin.Function) else Plain(v) for v in values]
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
